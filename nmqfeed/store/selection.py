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
        """A tile of None stands for the whole grid."""
        if self.grids and fold(grid) not in map(fold, self.grids):
            return False
        if not self.tiles or tile is None:
            return True
        return any(tile_name(word, [tile]) for word in self.tiles)

    def fields(self, series: Series) -> list[str]:
        """Which of the series' fields were asked for."""
        wanted = {name for word in self.products for name in self.catalog.fields_meant(word, series.grid)}
        names = series.fields or (series.product,)  # a derived product has no fields that count as received
        if not wanted or fold(series.product) in wanted:
            return list(names)
        return [name for name in names if fold(name) in wanted]

    def has(self, series: Series) -> bool:
        if self.formats and series.format not in map(fold, self.formats):
            return False
        return self.has_place(series.grid, series.tile) and bool(self.fields(series))

    def series(self, ledger: Ledger) -> list[int]:
        """The IDs of those that are chosen."""
        return [key for key, series in files.all_series(ledger).items() if self.has(series)]
