"""Choose series by the words that people use for tiles and products."""

from collections.abc import Sequence
from dataclasses import dataclass

from nmqfeed.catalog import Catalog, fold, tile_name
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Series


@dataclass(frozen=True)
class Selection:
    """An empty list lets everything through. A product matches a file's folder or any field that it holds."""

    catalog: Catalog
    grids: Sequence[str] = ()
    tiles: Sequence[str] = ()
    products: Sequence[str] = ()
    formats: Sequence[str] = ()

    def has_place(self, grid: str, tile: str | None) -> bool:
        return (not self.grids or fold(grid) in map(fold, self.grids)) and (
            not self.tiles or tile is None or any(tile_name(word, [tile]) for word in self.tiles)
        )

    def fields(self, series: Series) -> list[str]:
        """Which of the series' fields were asked for."""
        wanted = {fold(self.catalog.product_name(word, series.grid)) for word in self.products}
        whole = not wanted or fold(series.product) in wanted
        return [name for name in series.fields or (series.product,) if whole or fold(name) in wanted]

    def has(self, series: Series) -> bool:
        in_format = not self.formats or series.format in map(fold, self.formats)
        return in_format and self.has_place(series.grid, series.tile) and bool(self.fields(series))

    def series(self, ledger: Ledger) -> list[int]:
        return [key for key, series in files.all_series(ledger).items() if self.has(series)]
