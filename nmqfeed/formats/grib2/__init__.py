"""MRMS GRIB2: one field or level in each message, on a latitude/longitude grid, packed as a PNG."""

import math
import struct
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

import numpy as np

from nmqfeed.catalog import Catalog, Geometry, ProductType
from nmqfeed.catalog.products import mrms_products
from nmqfeed.formats.grib2 import png
from nmqfeed.formats.model import BadFile, Block, Decoded, Header, Reason, Variable, row_spans
from nmqfeed.formats.stream import Stream

MARKS = {b"GRIB": 0}

_MRMS_DISCIPLINE, _NSSL = 209, 161
_GRIDS = {1: "rotated", 10: "Mercator", 20: "polar stereographic", 30: "Lambert conformal", 40: "Gaussian"}
_PACKINGS = {0: "simple", 2: "complex", 3: "complex with differencing", 4: "IEEE", 40: "JPEG 2000", 42: "CCSDS"}


def begins(head: bytes) -> bool:
    return head[:4] == b"GRIB" and head[7:11] == b"\2\0\0\0"


def resembles(head: bytes) -> bool:
    return b"GRIB".startswith(head[:4]) and head[7:8] != b"\1"


def is_padding(tail: bytes) -> bool:
    return not tail.strip(b"\0\r\n\3")  # NOAAPort ends a product with CR CR LF ETX


def _signed(value: int, bits: int) -> int:
    """GRIB has a sign bit, not two's complement."""
    return (1 << bits - 1) - value if value >> bits - 1 else value


def _impossible(fault: str) -> BadFile:
    return BadFile(Reason.BAD_HEADER, f"impossible GRIB2 header: {fault}")


def _unsupported(what: str) -> BadFile:
    return BadFile(Reason.UNSUPPORTED, f"GRIB2 with {what}; only MRMS's PNG-packed latitude/longitude grids are read")


def _unpack(sections: dict[int, bytes], number: int, octet: int, layout: str) -> tuple[Any, ...]:
    """Fields from an octet on, numbered as in WMO's tables."""
    try:
        return struct.unpack_from(">" + layout, sections[number], octet - 1)
    except (KeyError, struct.error):
        raise _impossible(f"section {number} is missing or too short") from None


def _sections(stream: Stream, end: int) -> tuple[dict[int, bytes], int]:
    """The sections before the data, and where the data ends."""
    sections: dict[int, bytes] = {}
    while True:
        start = stream.position
        length, number = struct.unpack(">IB", head := stream.read(5))
        if not max(sections, default=0) < number <= 7 or not 5 <= length <= end - 4 - start:
            raise _impossible(f"a section numbered {number} of {length:,} bytes")
        if number == 7:
            return sections, start + length
        sections[number] = head + stream.read(min(length - 5, 256))
        stream.skip_to(start + length)


def _geometry(sections: dict[int, bytes]) -> Geometry:
    points, template = _unpack(sections, 3, 7, "I2xH")
    if template != 0:
        raise _unsupported(f"grid template 3.{template} ({_GRIDS.get(template, 'not latitude/longitude')})")
    nx, ny, angle, parts, north, west, south, east, dlon, dlat, scanning = _unpack(sections, 3, 31, "6Ix4IB")
    if scanning:
        raise _unsupported(f"scanning mode {scanning:#04x} (not north to south and west to east)")
    per_degree = parts / angle if 0 < angle < 2**32 - 1 and 0 < parts < 2**32 - 1 else 1e6
    north, west, south, east, dlat, dlon = (_signed(v, 32) / per_degree for v in (north, west, south, east, dlat, dlon))
    geometry = Geometry(nx, ny, north, west, dlat, dlon)
    if points != nx * ny or abs(geometry.south - south) > dlat or abs((geometry.east - east + 180) % 360 - 180) > dlon:
        raise _impossible("the grid's size, spacing and corners disagree")
    return geometry


def _variable(sections: dict[int, bytes], discipline: int, has_data: bool, catalog: Catalog) -> tuple[Variable, int]:
    """The variable and its bits per cell, which are 0 for a constant field."""
    (template,) = _unpack(sections, 5, 10, "H")
    if template != 41:
        raise _unsupported(f"{_PACKINGS.get(template, 'another')} packing (template 5.{template})")
    if _unpack(sections, 6, 6, "B") != (255,):
        raise _unsupported("a bitmap")
    reference, binary, decimal, bits = _unpack(sections, 5, 12, "fHHB")
    binary, decimal = _signed(binary, 16), _signed(decimal, 16)
    if not math.isfinite(reference) or abs(binary) > 60 or abs(decimal) > 20 or bits > 32:
        raise _impossible(f"reference {reference:g}, scale factors {binary} and {decimal}, {bits} bits")
    scale, offset = 10.0**decimal / 2.0**binary, reference / 2.0**binary
    if not (bits and has_data):  # NCEP's library and ecCodes both write the constant itself, unscaled, as the reference
        scale = 10.0 ** max(decimal, 0)
        offset, bits = float(str(np.float32(reference * scale))), 0

    category, number = _unpack(sections, 4, 10, "BB")
    numbers = discipline, category, number
    name = "grib2_{}_{}_{}".format(*numbers)
    kind = catalog.product(name) or mrms_products().get(numbers)
    rules = kind or ProductType(name)

    def cells(values: Iterable[float]) -> tuple[int, ...]:
        nearest = (round(value * scale - offset) for value in values)
        return tuple(cell for cell in nearest if 0 <= cell < 1 << max(bits, 8) and cell + offset < 0)

    no_echo = cells(rules.no_echo)
    no_coverage = tuple(cell for cell in cells(rules.no_coverage) if cell not in no_echo)
    floor = math.ceil(-offset) if rules.amount and offset < 0 else None
    missing = (*rules.no_coverage, rules.missing)[0]
    return Variable(rules.name, rules.units, scale, no_echo, no_coverage, missing, kind, offset, floor), bits


def decode(stream: Stream, catalog: Catalog) -> Decoded:
    discipline, edition, end = struct.unpack(">6xBBQ", stream.read(16))
    if edition != 2:
        raise _impossible(f"edition {edition}")
    stream.promise(end)
    sections, data_end = _sections(stream, end)
    geometry = _geometry(sections)
    variable, bits = _variable(sections, discipline, data_end > stream.position, catalog)
    centre, year, month, day, hour, minute, second = _unpack(sections, 1, 6, "H5xH5B")
    if discipline != _MRMS_DISCIPLINE and centre != _NSSL:
        raise BadFile(Reason.LOOKALIKE, f"this is GRIB2 from centre {centre} in discipline {discipline}, not MRMS")
    if data_end != end - 4:
        raise _unsupported("several fields in one message")
    try:
        valid_time = int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError as error:
        raise _impossible(f"in the valid time, {error}") from None
    if (template := _unpack(sections, 4, 8, "H")[0]) > 15:
        raise _unsupported(f"product template 4.{template}")
    lead, factor, value = _unpack(sections, 4, 19, "IxBI")
    level = _signed(value, 32) / 10.0 ** _signed(factor, 8) if factor != 255 else 0
    # Every 2-D product carries 0 or 500 m, so an unknown parameter anywhere else must be one level of a volume.
    is_level = variable.kind.volume if variable.kind else level not in (0, 500)
    header = Header("grib2", valid_time, geometry, (variable,), (level,) if is_level else None).locate(catalog, 0.001)
    if lead:
        header.warnings.append("the message has a forecast time; it is filed under its reference time")
    stream.check_size(geometry.nx * geometry.ny * max(1, bits // 8))

    def blocks() -> Iterator[Block]:
        if bits:
            for row, cells in png.strips(stream, data_end, geometry, bits):
                yield Block(0, 0, row, cells)
        else:  # a constant field has no picture
            for row, rows in row_spans(geometry, 1):
                yield Block(0, 0, row, np.zeros((rows, geometry.nx), "u1"))
        stream.skip_to(data_end)
        if stream.read(4) != b"7777":
            raise BadFile(Reason.CORRUPT, "the GRIB2 message does not end with 7777")

    return Decoded(header, blocks())
