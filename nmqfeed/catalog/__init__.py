"""Grids, tiles, levels, products and radar networks, as data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache

from nmqfeed.catalog.grids import MRMS, MRMS_TILES, NMQ, Geometry, Grid, Tile
from nmqfeed.catalog.products import NMQ_PRODUCTS, ProductType, mrms_products

__all__ = ["Catalog", "Geometry", "Grid", "ProductType", "Tile", "fold", "tile_name"]


def fold(name: str) -> str:
    """Names match whatever their case, and a blank is an underscore."""
    return name.strip().lower().replace(" ", "_")


def tile_name(text: str, known: Iterable[str]) -> str | None:
    """The known tile that `6`, `tile6` or `conus` means."""
    spellings = (fold(text), fold(text).removeprefix("tile").lstrip("_0"))
    return next((tile for tile in known if fold(tile) in spellings), None)


@cache
def _nmq_names() -> dict[str, ProductType]:
    return {fold(name): kind for kind in NMQ_PRODUCTS.values() for name in (kind.name, *kind.header_names)}


@cache
def _mrms_names() -> dict[str, ProductType]:
    return {fold(kind.name): kind for kind in mrms_products().values()}


@dataclass(frozen=True)
class Catalog:
    """What NSSL has published, and what a site adds."""

    site_grids: tuple[Grid, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # header name -> product

    @property
    def grids(self) -> dict[str, Grid]:
        return {grid.name: grid for grid in (NMQ, MRMS_TILES, MRMS, *self.site_grids)}

    def locate(self, geometry: Geometry, tolerance: float) -> tuple[Grid, str, Geometry] | None:
        """The grid and tile of a header's geometry, and that tile's exact geometry."""
        for grid in self.grids.values():
            for name, tile in grid.tiles.items():
                for known in tile.geometries:
                    if known.matches(geometry, tolerance):
                        return grid, name, known
        return None

    def product(self, name: str, grid: str | None = None) -> ProductType | None:
        """The product that a header or a person means. VIL, SHI and POSH are in both tables, so `grid` picks."""
        site = {fold(key): product for alias, product in self.aliases.items() for key in (product, alias)}
        key = fold(site.get(fold(name), name))
        tables = (_mrms_names, _nmq_names) if grid == MRMS.name else (_nmq_names, _mrms_names)
        known = tables[0]().get(key) or tables[1]().get(key)
        return known or (ProductType(site[key], site[key]) if key in site else None)

    def product_name(self, word: str, grid: str | None = None) -> str:
        """The name of the product that a word means, or the word itself if it means none."""
        return kind.name if (kind := self.product(word, grid)) else word
