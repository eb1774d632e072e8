"""NMQ netCDF: the 3-D mosaic or many 2-D fields, int16, north row first, in a classic or an HDF5 container."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nmqfeed.catalog import Catalog
from nmqfeed.formats import netcdf_classic, netcdf_nmq
from nmqfeed.formats.model import BadFile, Block, Decoded, Header, Incompatible, Planes, Reason, row_spans, text
from nmqfeed.formats.netcdf_classic import Declaration, Layout
from nmqfeed.formats.stream import Stream

_HDF5 = b"\x89HDF\r\n\x1a\n"
MARKS = {b"CDF": 0, _HDF5: 0}
_SLAB_BYTES = 1 << 24


def begins(head: bytes) -> bool:
    tag = 12 if head[3:4] == b"\5" else 8
    return head.startswith(_HDF5) or (
        head[:4] in (b"CDF\1", b"CDF\2", b"CDF\5") and head[4 : tag + 4].lstrip(b"\0") == b"\n"
    )


def resembles(head: bytes) -> bool:
    return any(mark.startswith(head[: len(mark)]) for mark in MARKS)


def is_padding(tail: bytes) -> bool:
    return not tail.strip(b"\0")  # the library rounds files that it made in memory up to whole blocks


def decode(stream: Stream, catalog: Catalog) -> Decoded:
    return (_decode_classic if stream.peek(1) == b"C" else _decode_hdf5)(stream, catalog)


def _decode_classic(stream: Stream, catalog: Catalog) -> Decoded:
    layout = netcdf_classic.read_layout(stream)
    header, grids = netcdf_nmq.interpret(layout, catalog)
    length = netcdf_classic.length(layout, stream.position)
    stream.promise(length)
    nx, indexes = header.geometry.nx, {grid.begin: index for index, grid in enumerate(grids)}

    def blocks() -> Iterator[Block]:
        for variable in layout.variables:
            stream.skip_to(variable.begin)
            if variable.begin in indexes:
                for level in range(header.nz):
                    for row, rows in row_spans(header.geometry, 2):
                        cells = np.frombuffer(stream.read(2 * nx * rows), ">i2").reshape(rows, nx)
                        yield Block(indexes[variable.begin], level, row, cells)
            elif header.heights and variable is netcdf_nmq.height_variable(layout):
                netcdf_nmq.set_heights(header, variable, np.frombuffer(stream.read(variable.size), variable.dtype))
        stream.skip_to(length)

    return header, blocks()


def _hdf5_length(stream: Stream) -> int:
    """The end-of-file address in the superblock."""
    head = stream.peek(64)
    if len(head) < 64:
        stream.read(64)
    at, width = {0: (24, head[13]), 1: (28, head[13])}.get(head[8], (12, head[9]))
    if not head.startswith(_HDF5) or head[8] > 3 or width not in (4, 8):
        raise BadFile(Reason.BAD_HEADER, "impossible HDF5 superblock")
    return int.from_bytes(head[at + 2 * width : at + 3 * width], "little")


@contextmanager
def _library_errors() -> Iterator[None]:
    """The netCDF library reports damage with many kinds of exception."""
    try:
        yield
    except (BadFile, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and (error.errno or 0) > 0:  # the system's fault, not the file's
            raise
        cause = getattr(error, "strerror", None) or error
        raise BadFile(Reason.CORRUPT, f"the netCDF library cannot read it ({text(str(cause).encode())})") from None


def _layout(dataset: Any) -> Layout:
    return Layout(
        {name: len(dimension) for name, dimension in dataset.dimensions.items()},
        dataset.__dict__,
        [Declaration(name, np.dtype(v.dtype), v.dimensions, v.__dict__) for name, v in dataset.variables.items()],
    )


def _decode_hdf5(stream: Stream, catalog: Catalog) -> Decoded:
    import netCDF4

    length = _hdf5_length(stream)
    stream.promise(length)

    def header_then_blocks() -> Iterator[Any]:
        with ExitStack() as stack:
            copy = stack.enter_context(tempfile.NamedTemporaryFile())  # HDF5 needs random access
            copy.writelines(stream.read_until(length))
            copy.flush()
            stack.enter_context(_library_errors())
            dataset = stack.enter_context(netCDF4.Dataset(copy.name))
            dataset.set_auto_maskandscale(False)
            layout = _layout(dataset)
            header, grids = netcdf_nmq.interpret(layout, catalog)
            stream.allow(2 * header.geometry.nx * header.geometry.ny * header.nz * len(grids))
            if header.heights and (height := netcdf_nmq.height_variable(layout)):
                netcdf_nmq.set_heights(header, height, dataset["Height"][:])
            yield header
            for index, grid in enumerate(grids):
                yield from _hdf5_blocks(dataset.variables[grid.name], index, header)

    blocks = header_then_blocks()
    return next(blocks), blocks


def _hdf5_blocks(variable: Any, index: int, header: Header) -> Iterator[Block]:
    """Read slabs of whole chunks, so that each chunk is inflated once and none has to be cached."""
    nx, ny = header.geometry.nx, header.geometry.ny
    chunk = variable.chunking()
    levels, rows = (1, 1) if chunk == "contiguous" else [1, *chunk][-3:-1]
    rows *= max(1, (1 << 20) // (2 * nx * rows * levels))
    variable.set_var_chunk_cache(0)
    while levels > 1 and 2 * nx * rows * levels > _SLAB_BYTES:  # inflate twice rather than hold too much
        levels = math.ceil(levels / 2)
    for first in range(0, header.nz, levels):
        for row in range(0, ny, rows):
            slab = (
                variable[first : first + levels, row : row + rows]
                if header.heights
                else variable[row : row + rows][None]
            )
            for level, cells in enumerate(slab, first):
                yield Block(index, level, row, cells)


def write(planes: Planes, path: Path) -> None:
    """As NSSL specifies it: no Conventions attribute and no coordinate variables, which would mislead its readers."""
    import netCDF4

    header, place, f32 = planes.header, planes.header.geometry, np.float32
    first, heights = header.variables[0], header.heights
    if heights and len(header.variables) > 1:
        raise Incompatible("a 3-D NMQ netCDF file holds one product")
    is_large = 2 * place.nx * place.ny * header.nz * len(header.variables) > 2**31 - 2**20
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET" if is_large else "NETCDF3_CLASSIC") as file:
        file.set_fill_off()
        for name, size in (("Ht", len(heights or ())), ("Lat", place.ny), ("Lon", place.nx)):
            if size:
                file.createDimension(name, size)
        # Attributes first: the library moves all data whenever the header grows behind a variable.
        attributes = {
            "TypeName": first.name if heights else None,
            "DataType": "LatLonHeightGrid" if heights else "LatLonGrid",
            "Time": np.int32(header.valid_time) if header.valid_time < 2**31 else float(header.valid_time),
            "FractionalTime": f32(0),
            "MissingData": f32(first.missing) if heights else None,
            "RangeFolded": f32(-1000 if heights else -99901),
            "Latitude": f32(place.nw_lat),
            "Longitude": f32(place.nw_lon),
            "Height": f32(heights[0] if heights else 0),
            "LatGridSpacing": f32(place.dlat),
            "LonGridSpacing": f32(place.dlon),
            "attributes": "" if heights else None,
            netcdf_nmq.DERIVED: next((variable.derived for variable in header.variables if variable.derived), None),
        }
        file.setncatts({name: value for name, value in attributes.items() if value is not None})
        for variable in header.variables:
            attributes = {
                "Units": variable.units,
                "TypeName": None if heights else variable.name,
                "MissingData": None if heights else f32(variable.missing),
                "Scale": None if variable.scale == 1 else f32(variable.scale),
                "attributes": None if heights else "",
                netcdf_nmq.DERIVED: variable.derived or None,
            }
            created = file.createVariable(variable_name(variable.name), "i2", tuple(file.dimensions))
            created.setncatts({name: value for name, value in attributes.items() if value is not None})
        if heights:
            file.createVariable("Height", "f4", ("Ht",)).setncatts({"Units": "Meters"})
            file["Height"][:] = heights
        for index, created in enumerate(list(file.variables.values())[: len(header.variables)]):
            for level in range(header.nz):
                created[level if heights else ...] = planes.plane(index, level)


def variable_name(product: str) -> str:
    """A name that netCDF and CF both allow."""
    name = "".join(c if c.isascii() and c.isalnum() else "_" for c in product.replace("_-", "_minus"))
    return name if name[:1].isalpha() else f"x{name}"
