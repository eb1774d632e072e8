"""Decoded inputs, parked in a scratch file so that a national volume can be worked on a level at a time."""

import math
import os
import tempfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from nmqfeed.catalog import Catalog, fold
from nmqfeed.decoding.reader import StrPath, sound_products
from nmqfeed.decoding.report import Summary, summarize
from nmqfeed.formats.model import Array, Block, Header, Variable

_Stored = dict[tuple[int, int], tuple[int, np.dtype[Any]]]  # (variable, level) -> offset, type of cell


@dataclass(frozen=True, eq=False)
class Part:
    """One level of one variable of one tile."""

    source: str
    header: Header
    summary: Summary  # of all the variable's levels that were kept
    height: float | None
    dtype: np.dtype[Any]
    descriptor: int
    offset: int

    @property
    def variable(self) -> Variable:
        return self.summary.variable

    def rows(self, first: int, stop: int) -> Array:
        cells = np.empty((stop - first, self.header.geometry.nx), self.dtype)
        os.preadv(self.descriptor, [cells.data], self.offset + first * cells.strides[0])
        return cells


class Parts:
    """Every input is validated to its end before anything is made of it."""

    def __init__(self, catalog: Catalog, folder: Path | None = None) -> None:
        self._catalog = catalog
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._size = 0
        self._loaded: set[tuple[bytes, int, int]] = set()
        self.parts: list[Part] = []
        self.offered: dict[str, None] = {}  # every field of the inputs, wanted or not
        self.heights: set[float] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def load(self, path: StrPath, products: Collection[str] = (), height: float | None = None) -> None:
        """Keep only `products`, if any are named, and only the level at `height` of a volume."""
        found = sound_products(path, lambda header, blocks: self._park(header, blocks, products, height), self._catalog)
        if any(not guess_held for _, _, guess_held in (product.result for product in found)):
            found = sound_products(
                path, lambda header, blocks: self._park(header, blocks, products, None), self._catalog
            )
        for product in found:
            header, (stored, summaries, _) = product.header, product.result
            self.offered |= {variable.name: None for variable in header.variables}
            self.heights.update(header.heights or ())
            for (variable, level), (offset, dtype) in sorted(stored.items()):
                at = header.heights[level] if header.heights else None
                if (height is None or at in (None, height)) and (product.digest, variable, level) not in self._loaded:
                    self._loaded.add((product.digest, variable, level))
                    self.parts.append(
                        Part(os.fspath(path), header, summaries[variable], at, dtype, self._file.fileno(), offset)
                    )

    def _park(
        self, header: Header, blocks: Iterator[Block], products: Collection[str], height: float | None
    ) -> tuple[_Stored, list[Summary], bool]:
        grid = header.grid.name if header.grid else None
        wanted = {fold(self._catalog.product_name(word, grid)) for word in products}
        variables = {
            index for index, variable in enumerate(header.variables) if not wanted or fold(variable.name) in wanted
        }
        guess = header.heights or (math.nan,)  # netCDF gives its heights only after the cells
        levels = {index for index, at in enumerate(guess) if height in (None, at) or math.isnan(at)}
        stored: _Stored = {}

        def kept() -> Iterator[Block]:
            for block in blocks:
                if block.variable in variables and block.level in levels:
                    cells = np.ascontiguousarray(block.cells, block.cells.dtype.newbyteorder("="))
                    row_bytes = cells.shape[1] * cells.itemsize
                    if (key := (block.variable, block.level)) not in stored:
                        stored[key] = self._size, cells.dtype
                        self._size += header.geometry.ny * row_bytes
                    self._file.seek(stored[key][0] + block.row * row_bytes)
                    self._file.write(cells.data)
                    yield block._replace(cells=cells)

        summaries = summarize(header, kept())
        self._file.flush()
        return stored, summaries, all(index in levels for index, at in enumerate(header.heights or ()) if at == height)
