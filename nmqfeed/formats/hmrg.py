"""HMRG binary, NSSL's native format: one variable, int16, south row first, in the writer's byte order."""

import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import IO, Any

import numpy as np

from nmqfeed.catalog import Catalog, Geometry
from nmqfeed.formats.model import (
    MAX_LEVELS,
    BadFile,
    Block,
    Decoded,
    Header,
    Incompatible,
    Planes,
    Reason,
    nmq_variable,
    row_spans,
    text,
)
from nmqfeed.formats.stream import Stream
from nmqfeed.util.times import to_datetime

MARKS = {b"LL  ": 36}

# The header is GRID, nz heights, FIELD, then four characters for each radar.
_GRID = {
    **dict.fromkeys(("year", "month", "day", "hour", "minute", "second", "nx", "ny", "nz"), "i"),
    "projection": "4s",
    **dict.fromkeys(("map_scale", "trulat1", "trulat2", "trulon", "nw_lon", "nw_lat"), "i"),
    **dict.fromkeys(("xy_scale", "dlon", "dlat", "dxy_scale"), "i"),
}
_FIELD = {
    "z_scale": "i",
    "reserved": "40s",
    "name": "20s",
    "unit": "6s",
    "var_scale": "i",
    "missing": "i",
    "nradars": "i",
}
_PROJECTIONS = {b"PS  ": "polar stereographic", b"LAMB": "Lambert conformal", b"MERC": "Mercator"}
_MAX_RADARS = 10_000
_DERIVED = b"derived locally by nmqfeed"  # written in the reserved words, the only room there is


def _byte_order(head: bytes) -> str | None:
    return next((o for o in "<>" if len(head) >= 4 and 1900 <= struct.unpack_from(o + "i", head)[0] <= 9999), None)


def begins(head: bytes) -> bool:
    if head[36:40] != b"LL  " or not (order := _byte_order(head)):
        return False
    return all(0 <= part <= 60 for part in struct.unpack_from(order + "5i", head, 4))


def resembles(head: bytes) -> bool:
    return head[36:40] == b"LL  " or _byte_order(head) is not None


def is_padding(tail: bytes) -> bool:
    return not tail  # the exact length is all that vouches for an uncompressed header


def _read(stream: Stream, order: str, table: dict[str, str]) -> dict[str, Any]:
    layout = struct.Struct(order + "".join(table.values()))
    return dict(zip(table, layout.unpack(stream.read(layout.size)), strict=True))


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise BadFile(Reason.BAD_HEADER, f"impossible HMRG header: {fault}")


def decode(stream: Stream, catalog: Catalog) -> Decoded:
    order = _byte_order(stream.peek(4))
    _require(order is not None, "the year is not plausible in either byte order")
    assert order
    grid = _read(stream, order, _GRID)
    if name := _PROJECTIONS.get(grid["projection"]):
        raise BadFile(Reason.UNSUPPORTED, f"HMRG on a {name} projection; only latitude/longitude grids are read")
    _require(text(grid["projection"]) == "LL", f"the projection is {text(grid['projection'])!r}")
    year, month, day, hour, minute, second, nx, ny, nz = list(grid.values())[:9]
    try:
        valid_time = int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError as error:
        raise BadFile(Reason.BAD_HEADER, f"impossible HMRG header: in the valid time, {error}") from None
    _require(0 < nz <= MAX_LEVELS, f"the grid size is {nx} x {ny} x {nz}")
    map_scale, dxy_scale = grid["map_scale"], grid["dxy_scale"]
    _require(map_scale > 0 and dxy_scale > 0, f"map_scale is {map_scale} and dxy_scale is {dxy_scale}")
    heights = struct.unpack(f"{order}{nz}i", stream.read(4 * nz))
    field = _read(stream, order, _FIELD)
    _require(0 <= field["nradars"] <= _MAX_RADARS, f"it lists {field['nradars']} radars")
    radars = tuple(text(stream.read(4)) for _ in range(field["nradars"]))

    derived = _DERIVED.decode() if field["reserved"].startswith(_DERIVED) else ""
    variable = nmq_variable(
        text(field["name"]), text(field["unit"]), field["var_scale"], field["missing"], catalog, derived
    )
    is_volume = nz > 1 or (variable.kind is not None and variable.kind.volume)
    header = Header(
        "hmrg",
        valid_time,
        Geometry(
            nx,
            ny,
            grid["nw_lat"] / map_scale,
            grid["nw_lon"] / map_scale,
            grid["dlat"] / dxy_scale,
            grid["dlon"] / dxy_scale,
        ),
        (variable,),
        heights=tuple(height / (field["z_scale"] or 1) for height in heights) if is_volume else None,
        radars=tuple(radar for radar in radars if radar.lower() not in ("", "none")) or None,
    ).locate(catalog, tolerance=min(1 / map_scale, 0.01) if map_scale < 1000 else 0.001)
    stream.promise(stream.position + 2 * nx * ny * nz)

    def blocks() -> Iterator[Block]:
        for level in range(nz):
            for south, rows in row_spans(header.geometry, 2):
                cells = np.frombuffer(stream.read(2 * nx * rows), order + "i2").reshape(rows, nx)
                yield Block(0, level, ny - south - rows, cells[::-1])

    return header, blocks()


def _scaled(values: list[float], scales: list[int]) -> tuple[int, list[int]]:
    """The first scale that makes whole numbers of all values (or the last), and those numbers."""
    scale = next((s for s in scales if all(abs(v * s - round(v * s)) < 1e-4 for v in values)), scales[-1])
    return scale, [round(value * scale) for value in values]


def write(planes: Planes, file: IO[bytes]) -> None:
    """Little-endian, with z_scale 1 and at least one radar entry, as NSSL's reader needs."""
    header, place = planes.header, planes.header.geometry
    (variable,) = header.variables
    name = variable.kind.header_names[0] if variable.kind and variable.kind.header_names else variable.name
    if variable.scale % 1 or variable.missing % 1:
        raise Incompatible(
            f"HMRG needs a whole scale and missing value; {name} has {variable.scale:g}, {variable.missing:g}"
        )
    heights = [round(height) for height in header.heights or [0]]
    radars = header.radars or ("none",)
    map_scale, corner = _scaled([place.nw_lon, place.nw_lat], [1000, 10_000, 1_000_000])
    dxy_scale, spacing = _scaled([place.dlon, place.dlat], [100_000, 10_000_000])
    grid: tuple[object, ...] = (
        *to_datetime(header.valid_time).timetuple()[:6],
        place.nx,
        place.ny,
        len(heights),
        b"LL  ",
    )
    grid += (map_scale, 0, 0, 0, *corner, 1000, *spacing, dxy_scale)
    field = (1, _DERIVED if variable.derived else b"", name.encode(), variable.units.replace(" ", "").encode())
    file.write(struct.pack("<" + "".join(_GRID.values()), *grid))
    file.write(struct.pack(f"<{len(heights)}i", *heights))
    file.write(
        struct.pack("<" + "".join(_FIELD.values()), *field, int(variable.scale), int(variable.missing), len(radars))
    )
    file.writelines(struct.pack("4s", radar.encode()) for radar in radars)
    for level in range(len(heights)):
        file.write(np.ascontiguousarray(planes.plane(0, level)[::-1], "<i2").data)
