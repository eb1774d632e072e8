"""Which archived files make a picture."""

from dataclasses import dataclass
from pathlib import Path

from nmqfeed.catalog import fold, tile_name
from nmqfeed.catalog.feed import cycle_of
from nmqfeed.config import Config
from nmqfeed.config.values import not_among
from nmqfeed.queries.errors import BadQuestion, NotFound
from nmqfeed.store import naming
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.selection import Selection
from nmqfeed.util.times import iso

_DEFAULT_HEIGHT = 3000


@dataclass(frozen=True)
class Plan:
    paths: tuple[Path, ...]
    product: str
    height: float | None
    stitch: bool
    width: int
    key: str  # changes whenever the picture would


def plan(
    config: Config,
    now: float,
    *,
    grid: str | None,
    tile: str | None,
    product: str | None,
    height: float | None,
    time: float | None,
    width: int,
) -> Plan:
    """Without a tile, the whole grid; without a time, the newest; without a grid, the first feed's."""
    catalog = config.catalog
    name = tile_name(
        grid or next((feed.grid.name for feed in config.feeds.values()), "nmq"), [*catalog.grids, naming.UNKNOWN_GRID]
    )
    if name is None:
        raise BadQuestion(f"grid: {not_among(grid, 'grid', catalog.grids)}")
    known = catalog.grids.get(name)
    if known and tile and not tile_name(tile, known.tiles):
        raise BadQuestion(f"tile: {not_among(tile, 'tile', known.tiles)}")
    stitch = bool(known and known.stitched and not tile)
    tile = tile or (None if stitch or not known else next(iter(known.tiles)))
    product = product or (known.products[1] if known and known.products else "cref")
    kind = catalog.product(product, name)
    product = kind.name if kind else product
    if height is None and kind and kind.volume and known:
        height = min(known.levels, key=lambda level: abs(level - _DEFAULT_HEIGHT))
    if known and kind and kind.volume and height not in known.levels:
        raise BadQuestion(f"level: {not_among(f'{height:g}', 'level in metres', map(str, known.levels))}")
    feed = next((feed for feed in config.feeds.values() if feed.grid.name == name and product in feed.cadences), None)
    cadence = feed.cadences[product] if feed else (kind and kind.cadence) or (known.cadence if known else 1)
    with Ledger(config.data_dir, create=False) as ledger:
        series = files.all_series(ledger)
        keys = Selection(catalog, [name], [tile] if tile else (), [product]).series(ledger)
        keys = [
            key
            for key in keys
            if series[key].level in (None, height) and fold(product) in map(fold, series[key].fields)
        ]
        if time is None and (newest := files.latest(ledger, keys, now + cadence)):
            time = newest.valid_time
        cycle = cycle_of(int(time or 0), cadence)
        near = files.between(ledger, keys, cycle - cadence, cycle + cadence)
    held = [v for v in near if v.current and not v.expired and cycle_of(v.valid_time, cadence) == cycle]
    if not held:
        raise NotFound(f"the archive has no {product} on {name}" + (f" for {iso(cycle)}" if time is not None else ""))
    chosen = {
        version.series.tile: version
        for version in sorted(held, key=lambda version: (version.valid_time, version.order))
    }
    versions = list(chosen.values())[None if stitch else -1 :]
    key = naming.short_hash(repr((sorted(version.digest for version in versions), product, height, stitch, width)), 32)
    return Plan(tuple(config.layout.archive / naming.path(v) for v in versions), product, height, stitch, width, key)
