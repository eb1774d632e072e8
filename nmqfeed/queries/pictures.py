"""Which archived files make a picture."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nmqfeed.catalog import Catalog, Grid, ProductType, fold, tile_name
from nmqfeed.catalog.feed import cycle_of
from nmqfeed.config import Config
from nmqfeed.config.values import not_among
from nmqfeed.queries.errors import BadQuestion, NotFound
from nmqfeed.store import naming
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Version
from nmqfeed.store.selection import Selection
from nmqfeed.util.times import iso

_DEFAULT_GRID = "nmq"
_DEFAULT_PRODUCT = "cref"
_DEFAULT_HEIGHT = 3000
_COMPOSITE_INDEX = 1  # a grid's products begin with the 3-D reflectivity, and then its composite
_KEY_LENGTH = 32


@dataclass(frozen=True)
class Plan:
    paths: tuple[Path, ...]
    product: str
    height: float | None
    stitch: bool
    width: int
    key: str  # changes whenever the picture would


class Subject(NamedTuple):
    """What a picture shows, with the defaults filled in."""

    grid: str
    tile: str | None  # None for any
    stitch: bool
    product: str
    height: float | None
    cadence: int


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
    """Without a time, the newest."""
    subject = choose_subject(config, grid=grid, tile=tile, product=product, height=height)
    with Ledger(config.data_dir, create=False) as ledger:
        held = _files_of_cycle(ledger, config.catalog, subject, time=time, now=now)
    versions = _newest_of_each_tile(held)
    if not subject.stitch:
        versions = versions[-1:]
    digests = sorted(version.digest for version in versions)
    identity = repr((digests, subject.product, subject.height, subject.stitch, width))
    return Plan(
        paths=tuple(config.layout.archive / naming.path(version) for version in versions),
        product=subject.product,
        height=subject.height,
        stitch=subject.stitch,
        width=width,
        key=naming.short_hash(identity, _KEY_LENGTH),
    )


def choose_subject(
    config: Config, *, grid: str | None, tile: str | None, product: str | None, height: float | None
) -> Subject:
    """Without a grid, the first feed's; without a tile, the whole grid; without a product, the composite."""
    grid_name = _grid_name(config, grid)
    known_grid = config.catalog.grids.get(grid_name)  # None for the files that lie on no known grid
    if known_grid:
        tile = _tile_of(known_grid, tile)
    product = product or _default_product(known_grid)
    kind = config.catalog.product_meant(product, grid_name)
    if kind:
        product = kind.name
    if known_grid and kind and kind.volume:
        height = _level_of(known_grid, height)
    return Subject(
        grid=grid_name,
        tile=tile or None,
        stitch=known_grid is not None and tile is None,
        product=product,
        height=height,
        cadence=_feed_cadence(config, grid_name, product) or _catalog_cadence(known_grid, kind),
    )


def _grid_name(config: Config, word: str | None) -> str:
    default = next((feed.grid.name for feed in config.feeds.values()), _DEFAULT_GRID)
    name = tile_name(word or default, [*config.catalog.grids, naming.UNKNOWN_GRID])
    if name is None:
        raise BadQuestion(f"grid: {not_among(word, 'grid', config.catalog.grids)}")
    return name


def _tile_of(grid: Grid, word: str | None) -> str | None:
    """None for all the tiles, stitched. A grid whose tiles do not join is shown by its first."""
    if not word:
        return None if grid.stitched else next(iter(grid.tiles))
    if not tile_name(word, grid.tiles):
        raise BadQuestion(f"tile: {not_among(word, 'tile', grid.tiles)}")
    return word


def _default_product(grid: Grid | None) -> str:
    return grid.products[_COMPOSITE_INDEX] if grid and grid.products else _DEFAULT_PRODUCT


def _level_of(grid: Grid, height: float | None) -> float:
    if height is None:
        return min(grid.levels, key=lambda level: abs(level - _DEFAULT_HEIGHT))
    if height not in grid.levels:
        raise BadQuestion(f"level: {not_among(f'{height:g}', 'level in metres', map(str, grid.levels))}")
    return height


def _feed_cadence(config: Config, grid_name: str, product: str) -> int | None:
    for feed in config.feeds.values():
        if feed.grid.name == grid_name and product in feed.cadences:
            return feed.cadences[product]
    return None


def _catalog_cadence(grid: Grid | None, kind: ProductType | None) -> int:
    if kind and kind.cadence:
        return kind.cadence
    return grid.cadence if grid else 1  # with no cadence to go by, each valid time is a cycle of its own


def _files_of_cycle(
    ledger: Ledger, catalog: Catalog, subject: Subject, *, time: float | None, now: float
) -> list[Version]:
    """The current files on the disk. Raises NotFound if there is none."""
    series_ids = _series_showing(ledger, catalog, subject)
    cadence = subject.cadence
    not_there = f"the archive has no {subject.product} on {subject.grid}"
    if time is None:
        newest = files.latest(ledger, series_ids, now + cadence)
        if newest is None:
            raise NotFound(not_there)
        time = newest.valid_time
    cycle = cycle_of(int(time), cadence)
    near = files.between(ledger, series_ids, cycle - cadence, cycle + cadence)
    on_disk = [version for version in near if version.current and not version.expired]
    held = [version for version in on_disk if cycle_of(version.valid_time, cadence) == cycle]
    if not held:
        raise NotFound(f"{not_there} for {iso(cycle)}")
    return held


def _series_showing(ledger: Ledger, catalog: Catalog, subject: Subject) -> list[int]:
    tiles = [subject.tile] if subject.tile else []
    selection = Selection(catalog, grids=[subject.grid], tiles=tiles, products=[subject.product])
    showing = []
    for series_id, series in files.all_series(ledger).items():
        # A selection also goes by the name of a set of fields, which is nothing that could be drawn.
        has_field = fold(subject.product) in map(fold, series.fields)
        if has_field and series.level in (None, subject.height) and selection.has(series):
            showing.append(series_id)
    return showing


def _newest_of_each_tile(versions: Iterable[Version]) -> list[Version]:
    oldest_first = sorted(versions, key=lambda version: (version.valid_time, version.order))
    by_tile = {version.series.tile: version for version in oldest_first}
    return list(by_tile.values())
