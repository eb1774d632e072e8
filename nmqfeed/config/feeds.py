"""The sections `grids` and `feeds`, and how their names resolve against the catalogue."""

from pydantic import Field

from nmqfeed.catalog import Catalog, Geometry, Grid, ProductType, Tile, fold, tile_name
from nmqfeed.catalog.feed import Feed
from nmqfeed.catalog.grids import MRMS, NMQ_LEVELS
from nmqfeed.catalog.products import MOSAIC, NMQ_PRODUCTS, STORM_FIELDS, mrms_products
from nmqfeed.config.values import Cadence, Duration, Format, Name, Section, Several, not_among


class TileSettings(Section):
    nx: int = Field(gt=0)
    ny: int = Field(gt=0)
    nw_lat: float = Field(ge=-90, le=90)
    nw_lon: float = Field(ge=-180, lt=180)
    dlat: float = Field(0.01, gt=0)
    dlon: float = Field(0.01, gt=0)
    canadian: bool = False


class GridSettings(Section):
    tiles: dict[Name, TileSettings] = Field(min_length=1)
    levels: Several[int] = Field(list(NMQ_LEVELS), min_length=1)
    cadence: Cadence = 300

    def resolve(self, name: str) -> Grid:
        tiles = {
            key: Tile((Geometry(tile.nx, tile.ny, tile.nw_lat, tile.nw_lon, tile.dlat, tile.dlon),), tile.canadian)
            for key, tile in self.tiles.items()
        }
        return Grid(name, tiles, tuple(self.levels), self.cadence)


def find_product(catalog: Catalog, name: str, grid: str | None, key: str) -> ProductType:
    if kind := catalog.product(name, grid):
        return kind
    known = [kind.name for kind in mrms_products().values()] if grid == MRMS.name else list(NMQ_PRODUCTS)
    raise ValueError(f"{key}: {not_among(name, 'product', known)}; declare any other under `aliases`")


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
        grid = {fold(key): grid for key, grid in catalog.grids.items()}.get(fold(self.grid or name))
        if grid is None:
            raise ValueError(f"feeds.{name}.grid: {not_among(self.grid or name, 'grid', catalog.grids)}")

        def tile(text: str, key: str, among: list[str]) -> str:
            if found := tile_name(text, among):
                return found
            raise ValueError(f"feeds.{name}.{key}: {not_among(text, 'tile', among)}")

        tiles = list({tile(text, "tiles", list(grid.tiles)): None for text in self.tiles or grid.tiles})
        wanted = self.products or grid.products or (MOSAIC.name, *STORM_FIELDS)
        kinds = (find_product(catalog, text, grid.name, f"feeds.{name}.products") for text in wanted)
        products = {kind.name: kind for kind in kinds}

        def product(text: str, key: str) -> str:
            if (kind := catalog.product(text, grid.name)) and kind.name in products:
                return kind.name
            raise ValueError(f"feeds.{name}.{key}: {not_among(text, 'product of this feed', products)}")

        return Feed(
            name,
            grid,
            tuple(tiles),
            products,
            self.cadence or grid.cadence,
            self.deadline,
            self.canadian_delay,
            self.format,
            {product(text, "product_cadences"): value for text, value in self.product_cadences.items()},
            {tile(text, "tile_deadlines", tiles): value for text, value in self.tile_deadlines.items()},
            {product(text, "product_deadlines"): value for text, value in self.product_deadlines.items()},
        )
