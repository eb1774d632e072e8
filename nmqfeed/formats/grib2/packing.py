"""Sections 5 to 7: how a message's values are packed into cells, and the cells themselves."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nmqfeed.catalog import Geometry
from nmqfeed.formats.grib2 import png
from nmqfeed.formats.grib2.errors import impossible, unsupported
from nmqfeed.formats.grib2.sections import MISSING_8, Bitmap, DataRepresentation, Scaling, Sections, signed
from nmqfeed.formats.model import Block, row_spans
from nmqfeed.formats.stream import Stream

# Given the stream at the data, where the data ends, the grid and the bits per value: blocks of unsigned cells.
Unpacker = Callable[[Stream, int, Geometry, int], Iterator[Block]]

# Both by the number of the data representation template.
_UNPACKERS: dict[int, Unpacker] = {41: png.blocks}
_UNSUPPORTED = {0: "simple", 2: "complex", 3: "complex with differencing", 4: "IEEE", 40: "JPEG 2000", 42: "CCSDS"}

_MAX_BINARY_SCALE = 60
_MAX_DECIMAL_SCALE = 20
_MAX_BITS = 32
_MAX_FLOAT32 = float(np.finfo(np.float32).max)


class Packing(NamedTuple):
    """value = (cell + offset) / scale"""

    template: int
    scale: float
    offset: float
    bits: int  # for each cell; 0 for a constant field, which has no data


def packing_of(sections: Sections) -> Packing:
    template = sections.fields(DataRepresentation).template
    if template not in _UNPACKERS:
        raise unsupported(f"{_UNSUPPORTED.get(template, 'another')} packing (template 5.{template})")
    if sections.fields(Bitmap).indicator != MISSING_8:
        raise unsupported("a bitmap")
    scaling = sections.fields(Scaling)
    reference = scaling.reference_value
    binary = signed(scaling.binary_scale_factor, 16)
    decimal = signed(scaling.decimal_scale_factor, 16)
    bits = scaling.bits_per_value
    if bits > _MAX_BITS or not _is_plausible(reference, binary, decimal):
        raise impossible(f"reference {reference:g}, scale factors {binary} and {decimal}, {bits} bits")
    if bits == 0 or not sections.data:
        return _constant(template, reference, decimal)
    return Packing(template, scale=10.0**decimal / 2.0**binary, offset=reference / 2.0**binary, bits=bits)


def _is_plausible(reference: float, binary: int, decimal: int) -> bool:
    """Whether the value of every cell fits a float32, scaled or not."""
    if abs(binary) > _MAX_BINARY_SCALE or abs(decimal) > _MAX_DECIMAL_SCALE:
        return False
    largest = abs(reference) + 2.0 ** (_MAX_BITS + binary)
    return largest * 10.0 ** abs(decimal) < _MAX_FLOAT32  # false of NaN too


def _constant(template: int, reference: float, decimal: int) -> Packing:
    """NCEP's library and ecCodes both write the constant itself, unscaled, as the reference."""
    scale = 10.0 ** max(decimal, 0)
    offset = float(str(np.float32(reference * scale)))  # by its shortest decimal, so that 0.1f is 0.1
    return Packing(template, scale=scale, offset=offset, bits=0)


def unpack(stream: Stream, data_end: int, geometry: Geometry, packing: Packing) -> Iterator[Block]:
    if packing.bits == 0:
        return _zeros(geometry)
    unpacker = _UNPACKERS[packing.template]
    return unpacker(stream, data_end, geometry, packing.bits)


def _zeros(geometry: Geometry) -> Iterator[Block]:
    for row, rows in row_spans(geometry, cell_bytes=1):
        yield Block(variable=0, level=0, row=row, cells=np.zeros((rows, geometry.nx), "u1"))
