"""Gaps, availability and latency over a long period."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from nmqfeed.catalog.feed import Feed
from nmqfeed.queries.cycles import valid_times_of
from nmqfeed.queries.feeds import counts_for
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger

if TYPE_CHECKING:
    from nmqfeed.completeness.availability import Availability


def availability_report(ledger: Ledger, feed: Feed, start: float, end: float, now: float) -> Iterator["Availability"]:
    import numpy as np

    from nmqfeed.completeness.availability import availability

    sql = """SELECT valid_time, arrived, live FROM files INDEXED BY files_by_series
        WHERE series = ? AND valid_time BETWEEN ? AND ?"""
    span = valid_times_of(start, end, max(feed.cadences.values()))
    for tile in feed.tiles:
        held = defaultdict(list)
        for key, series in list(files.all_series(ledger).items()):
            if series.tile == tile and (names := counts_for(feed, series)):
                rows: Any = np.fromiter(ledger.execute(sql, key, *span), np.dtype((float, 3)))
                for name in names:
                    held[name].append((series.level, rows))
        for name in feed.products:
            yield availability(feed, tile, name, held[name], start, end, now)
