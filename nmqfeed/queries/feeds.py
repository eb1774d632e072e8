"""What belongs to a feed, and its newest data."""

from nmqfeed.catalog.feed import Feed
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Series


def counts_for(feed: Feed, series: Series) -> list[str]:
    """The feed's products that a series brings."""
    if series.grid != feed.grid.name or series.tile not in feed.tiles:
        return []
    if feed.format is not None and series.format != feed.format:
        return []
    return [name for name in series.fields if name in feed.products]


def series_of(ledger: Ledger, feed: Feed, tile: str | None = None) -> dict[int, Series]:
    """By their IDs, the series that bring any of the feed's products: on this tile, or else on any."""
    return {
        series_id: series
        for series_id, series in files.all_series(ledger).items()
        if (tile is None or series.tile == tile) and counts_for(feed, series)
    }


def newest_valid_time(ledger: Ledger, feed: Feed, now: float, tile: str | None = None) -> int | None:
    """A file that has expired still counts. One that is more than a cycle ahead of the clock does not."""
    newest = files.latest(ledger, series_of(ledger, feed, tile), now + feed.cadence, on_disk=False)
    return newest.valid_time if newest else None
