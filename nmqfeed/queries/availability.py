"""Gaps, availability and latency over a long period."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING

from nmqfeed.catalog.feed import Feed
from nmqfeed.completeness.report_row import ReportRow
from nmqfeed.queries.answers import Period, Report
from nmqfeed.queries.cycles import valid_times_of
from nmqfeed.queries.feeds import counts_for, series_of
from nmqfeed.store.ledger.connection import Ledger

if TYPE_CHECKING:
    from nmqfeed.completeness.availability import SeriesTimes

_TIMES = """SELECT valid_time, arrived, live FROM files INDEXED BY files_by_series
    WHERE series = ? AND valid_time BETWEEN ? AND ?"""


def availability_report(
    ledger: Ledger,
    feeds: Iterable[Feed],
    period: Period,
    now: float,
    *,
    tiles: Collection[str] | None = None,
    products: Collection[str] | None = None,
) -> Report:
    """A row for each feed, tile and product. With `tiles` or `products`, the files of the others are not read."""
    rows: list[ReportRow] = []
    for feed in feeds:
        wanted_products = _among(feed.products, products)
        for tile in _among(feed.tiles, tiles):
            rows += _rows_of_tile(ledger, feed, tile, products=wanted_products, period=period, now=now)
    return Report(period, rows)


def _among(names: Iterable[str], wanted: Collection[str] | None) -> list[str]:
    return [name for name in names if wanted is None or name in wanted]


def _rows_of_tile(
    ledger: Ledger, feed: Feed, tile: str, *, products: list[str], period: Period, now: float
) -> Iterator[ReportRow]:
    from nmqfeed.completeness.availability import availability  # it needs numpy, which the daemon does without

    valid_times = valid_times_of(period.start, period.end, max(feed.cadences.values()))
    held: defaultdict[str, list[SeriesTimes]] = defaultdict(list)
    for series_id, series in series_of(ledger, feed, tile).items():
        brought = _among(counts_for(feed, series), products)
        if brought:
            times = _read_times(ledger, series_id, series.level, valid_times)
            for product in brought:
                held[product].append(times)
    for product in products:
        yield availability(feed, tile, product, held=held[product], start=period.start, end=period.end, now=now)


def _read_times(ledger: Ledger, series_id: int, level: int | None, valid_times: Period) -> "SeriesTimes":
    import numpy as np

    from nmqfeed.completeness.availability import SeriesTimes

    rows = ledger.execute(_TIMES, series_id, valid_times.start, valid_times.end)
    valid_time, arrived, live = np.fromiter(rows, np.dtype((float, 3))).T  # NULL becomes NaN
    return SeriesTimes(level=level, valid_time=valid_time, arrived=arrived, live=live)
