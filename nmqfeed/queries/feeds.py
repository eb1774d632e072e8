"""What belongs to a feed, and its newest data."""

from typing import TYPE_CHECKING

from nmqfeed.catalog.feed import Feed
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Series

if TYPE_CHECKING:
    pass


def counts_for(feed: Feed, series: Series) -> list[str]:
    """The feed's products that a series brings."""
    belongs = series.grid == feed.grid.name and series.tile in feed.tiles and feed.format in (None, series.format)
    return [name for name in series.fields if belongs and name in feed.products]


def newest_valid_time(ledger: Ledger, feed: Feed, now: float, tile: str | None = None) -> int | None:
    held = files.all_series(ledger).items()
    keys = [key for key, series in held if tile in (None, series.tile) and counts_for(feed, series)]
    version = files.latest(ledger, keys, now + feed.cadence, on_disk=False)
    return version.valid_time if version else None
