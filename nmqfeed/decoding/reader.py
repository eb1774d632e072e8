"""`nmqfeed.read`: a file as numpy arrays."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import TypeVar

import numpy as np

from nmqfeed.catalog import Catalog, fold
from nmqfeed.decoding.report import Summary, content_warnings, name_warnings, summarize
from nmqfeed.decoding.split import Consumer, Sound, split
from nmqfeed.formats.cells import classify
from nmqfeed.formats.coordinates import coordinates
from nmqfeed.formats.model import Array, BadFile, Block, Header, Incompatible, Reason, Variable
from nmqfeed.util.durable import open_regular
from nmqfeed.util.times import to_datetime

T = TypeVar("T")
StrPath = str | os.PathLike[str]


class Field:
    """One variable. Arrays are (lat, lon), or (height, lat, lon) for a 3-D product, with the north row first."""

    def __init__(self, variable: Variable, cells: Array) -> None:
        self.name, self.units = variable.name, variable.units
        self.derived = variable.derived or None  # how it was computed, if it was not received
        self._variable, self._cells = variable, cells

    @cached_property
    def values(self) -> Array:
        """float32 in `units`, NaN where there is no echo or no coverage."""
        values = np.empty(self._cells.shape, "f4")
        rows_in, rows_out = (array.reshape(-1, array.shape[-1]) for array in (self._cells, values))
        for first in range(0, len(rows_in), 64):
            cells, out = rows_in[first : first + 64], rows_out[first : first + 64]
            out[:] = (cells.astype("f8") + self._variable.offset) / self._variable.scale
            out[np.logical_or(*classify(self._variable, cells))] = np.nan
        return values

    @cached_property
    def no_echo(self) -> Array:
        """True where there is nothing to report."""
        return classify(self._variable, self._cells)[0]

    @cached_property
    def no_coverage(self) -> Array:
        """True where no radar looked."""
        return classify(self._variable, self._cells)[1]

    def __repr__(self) -> str:
        return f"<Field {self.name} [{self.units}] {' x '.join(map(str, self._cells.shape))}>"


@dataclass(frozen=True, eq=False)
class Product:
    """One decoded product. `product["cref"]` is one of its fields."""

    format: str
    valid_time: datetime
    grid: str | None
    tile: str | None
    fields: Mapping[str, Field]
    lat: Array = field(repr=False)  # of cell centres, north first
    lon: Array = field(repr=False)
    heights: Array | None = field(repr=False)  # metres above sea level; None for a 2-D product
    radars: tuple[str, ...] | None = field(repr=False)
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> Field:
        for known, found in self.fields.items():
            if fold(known) == fold(name):
                return found
        raise KeyError(f"{name!r} is not among this product's fields: {', '.join(self.fields)}")


def sound_products(path: StrPath, consume: Consumer[T], catalog: Catalog) -> list[Sound[T]]:
    """The distinct products in a file. What is refused beside them becomes a warning; alone, it is raised."""
    with open_regular(path) as descriptor:
        contents = [piece.content for piece in split(descriptor, consume, catalog)]
    refusals = [content for content in contents if isinstance(content, BadFile)]
    products = {content.digest: content for content in contents if isinstance(content, Sound)}
    if not products:
        first = refusals[0] if refusals else BadFile(Reason.EMPTY, "the file holds no product")
        raise BadFile(first.reason, f"{os.fspath(path)}: {first.message}")
    for product in products.values():
        product.header.warnings.extend(f"another part of the file was refused ({error})" for error in refusals)
    return list(products.values())


def _gather(header: Header, blocks: Iterator[Block]) -> tuple[dict[int, Array], list[Summary]]:
    arrays: dict[int, Array] = {}

    def keeping() -> Iterator[Block]:
        for block in blocks:
            if block.variable not in arrays:
                shape = (header.nz, header.geometry.ny, header.geometry.nx)
                arrays[block.variable] = np.empty(shape, block.cells.dtype.newbyteorder("="))
            arrays[block.variable][block.level, block.row : block.row + len(block.cells)] = block.cells
            yield block

    return arrays, summarize(header, keeping())


def read_all(path: StrPath) -> list[Product]:
    """Every distinct product in a file, in its order. Raises `BadFile` if there is none."""
    products, catalog = [], Catalog()
    for sound in sound_products(path, _gather, catalog):
        header, (arrays, summaries) = sound.header, sound.result
        fields = {
            variable.name: Field(variable, arrays[index] if header.heights else arrays[index][0])
            for index, variable in enumerate(header.variables)
        }
        warnings = (*content_warnings(header, summaries), *name_warnings(header, os.fspath(path), catalog))
        products.append(
            Product(
                header.format,
                to_datetime(header.valid_time),
                header.grid.name if header.grid else None,
                header.tile,
                fields,
                *coordinates(header),
                np.array(header.heights, float) if header.heights else None,
                header.radars,
                (*header.warnings, *warnings),
            )
        )
    return products


def read(path: StrPath) -> Product:
    """The product in an HMRG, NMQ netCDF or MRMS GRIB2 file, gzipped or not. Raises `BadFile` if it is not sound."""
    first, *others = read_all(path)
    if others:
        raise Incompatible(f"{os.fspath(path)} holds {len(others) + 1} different products: use nmqfeed.read_all")
    return first
