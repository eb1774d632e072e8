"""The sections `grids` and `feeds`, and how their names resolve against the catalogue."""

from collections.abc import Collection, Mapping

from pydantic import Field

from nmqfeed.catalog import Catalog, Geometry, Grid, ProductType, Tile, fold, tile_name
from nmqfeed.catalog.feed import Feed
from nmqfeed.catalog.grids import MRMS, NMQ_LEVELS
from nmqfeed.catalog.products import MOSAIC, NMQ_PRODUCTS, STORM_FIELDS, mrms_products
from nmqfeed.config.values import Cadence, Duration, Format, Name, Section, Several, not_among

_NMQ_SUITE = (MOSAIC.name, *STORM_FIELDS)
_DELAY_MARGIN = 900  # seconds by which a product may exceed its usual delay


class TileSettings(Section):
    nx: int = Field(gt=0)
    ny: int = Field(gt=0)
    nw_lat: float = Field(ge=-90, le=90)
    nw_lon: float = Field(ge=-180, lt=180)
    dlat: float = Field(0.01, gt=0)
    dlon: float = Field(0.01, gt=0)
    canadian: bool = False

    def resolve(self) -> Tile:
        geometry = Geometry(
            nx=self.nx, ny=self.ny, nw_lat=self.nw_lat, nw_lon=self.nw_lon, dlat=self.dlat, dlon=self.dlon
        )
        return Tile((geometry,), canadian=self.canadian)


class GridSettings(Section):
    tiles: dict[Name, TileSettings] = Field(min_length=1)
    levels: Several[int] = Field(list(NMQ_LEVELS), min_length=1)
    cadence: Cadence = 300

    def resolve(self, name: str) -> Grid:
        tiles = {key: tile.resolve() for key, tile in self.tiles.items()}
        return Grid(name=name, tiles=tiles, levels=tuple(self.levels), cadence=self.cadence)


class FeedSettings(Section):
    grid: str | None = None
    tiles: Several[str] | None = Field(default=None, min_length=1)
    products: Several[str] | None = Field(default=None, min_length=1)
    format: Format | None = None
    cadence: Cadence | None = None
    deadline: Duration = 600
    canadian_delay: Duration = 1800
    product_cadences: dict[str, Cadence] = Field(default_factory=dict)
    tile_deadlines: dict[str, Duration] = Field(default_factory=dict)
    product_deadlines: dict[str, Duration] = Field(default_factory=dict)

    def resolve(self, name: str, catalog: Catalog) -> Feed:
        """Raises ValueError, naming the key, for a grid, a tile or a product that does not exist."""
        key = f"feeds.{name}"
        grid = _find_grid(catalog, self.grid or name, key=f"{key}.grid")
        named_tiles = [_find_tile(word, grid.tiles, key=f"{key}.tiles") for word in self.tiles or grid.usual_tiles]
        tiles = tuple(dict.fromkeys(named_tiles))
        products = {}
        for word in self.products or grid.products or _NMQ_SUITE:
            kind = find_product(catalog, word, grid.name, key=f"{key}.products")
            products[kind.name] = kind

        def own_tile(word: str) -> str:
            return _find_tile(word, tiles, key=f"{key}.tile_deadlines")

        def own_product(word: str, setting: str) -> str:
            kind = catalog.product_meant(word, grid.name)
            if kind is None or kind.name not in products:
                raise ValueError(f"{key}.{setting}: {not_among(word, 'product of this feed', products)}")
            return kind.name

        product_cadences = {} if self.cadence else _faster_than_grid(products, grid)
        for word, cadence in self.product_cadences.items():
            product_cadences[own_product(word, "product_cadences")] = cadence

        return Feed(
            name=name,
            grid=grid,
            tiles=tiles,
            products=products,
            cadence=self.cadence or grid.cadence,
            deadline=self.deadline,
            canadian_delay=self.canadian_delay,
            format=self.format,
            product_cadences=product_cadences,
            tile_deadlines={own_tile(word): deadline for word, deadline in self.tile_deadlines.items()},
            product_deadlines={
                own_product(word, "product_deadlines"): deadline for word, deadline in self.product_deadlines.items()
            },
            default_deadlines={} if "deadline" in self.model_fields_set else _deadlines_from_delays(products),
        )


def _faster_than_grid(products: Mapping[str, ProductType], grid: Grid) -> dict[str, int]:
    """The catalogue's cadences are those on the MRMS domains. On any other grid, nothing outruns the grid's own."""
    if grid is not MRMS:
        return {}
    return {name: kind.cadence for name, kind in products.items() if kind.cadence and kind.cadence < grid.cadence}


def _deadlines_from_delays(products: Mapping[str, ProductType]) -> dict[str, float]:
    return {name: kind.delay + _DELAY_MARGIN for name, kind in products.items() if kind.delay}


def _find_grid(catalog: Catalog, word: str, key: str) -> Grid:
    by_name = {fold(name): grid for name, grid in catalog.grids.items()}
    if fold(word) not in by_name:
        raise ValueError(f"{key}: {not_among(word, 'grid', catalog.grids)}")
    return by_name[fold(word)]


def _find_tile(word: str, tiles: Collection[str], key: str) -> str:
    tile = tile_name(word, tiles)
    if not tile:
        raise ValueError(f"{key}: {not_among(word, 'tile', tiles)}")
    return tile


def find_product(catalog: Catalog, name: str, grid: str | None, key: str) -> ProductType:
    kind = catalog.product_meant(name, grid)
    if kind:
        return kind
    published = mrms_products() if grid == MRMS.name else NMQ_PRODUCTS
    known = [kind.name for kind in published.values()]
    raise ValueError(f"{key}: {not_among(name, 'product', known)}; declare any other under `aliases`")
