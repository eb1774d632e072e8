"""Check the feeds, products and period that a question names."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from nmqfeed.catalog import Catalog, fold, tile_name
from nmqfeed.catalog.feed import Feed
from nmqfeed.catalog.products import NMQ_PRODUCTS, STORM_SET
from nmqfeed.config.values import FORMAT_NAMES, not_among
from nmqfeed.queries.errors import BadQuestion
from nmqfeed.store import naming
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.selection import Selection
from nmqfeed.util.times import iso

if TYPE_CHECKING:
    pass


RECENT = 3600


def choose_feeds(feeds: dict[str, Feed], names: Sequence[str]) -> list[Feed]:
    for name in names:
        if name not in feeds:
            raise BadQuestion(not_among(name, "feed", feeds))
    return [feed for name, feed in feeds.items() if not names or name in names]


def checked_selection(
    ledger: Ledger,
    catalog: Catalog,
    grids: Sequence[str],
    tiles: Sequence[str],
    products: Sequence[str],
    formats: Sequence[str] = (),
) -> Selection:
    """Refuses a word that neither the catalogue nor the archive knows: an empty answer would hide the typing error."""
    held = files.all_series(ledger).values()
    places = [tile for grid in catalog.grids.values() for tile in grid.tiles] + [series.tile for series in held]
    names = [*NMQ_PRODUCTS, *(name for series in held for name in (series.product, *series.fields))]
    for what, words, allowed in (
        ("grid", grids, [*catalog.grids, naming.UNKNOWN_GRID]),
        ("tile", tiles, places),
        ("product", [word for word in products if not catalog.product(word) and fold(word) != STORM_SET], names),
        ("format", formats, FORMAT_NAMES),
    ):
        for word in words:
            if not tile_name(word, allowed):
                raise BadQuestion(not_among(word, what, dict.fromkeys(allowed)))
    return Selection(catalog, grids, tiles, products, formats)


def checked_period(start: float | None, end: float | None, now: float) -> tuple[float, float]:
    """Without an end, up to now; without a start, from an hour before the end."""
    end = max(now, start or 0) if end is None else end
    start = end - RECENT if start is None else start
    if end < start:
        raise BadQuestion(f"the range ends ({iso(end)}) before it starts ({iso(start)})")
    return start, end
