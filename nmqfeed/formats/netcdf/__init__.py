"""NMQ netCDF: the 3-D mosaic or many 2-D fields, int16, north row first, in a classic or an HDF5 container."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from nmqfeed.catalog import Catalog
from nmqfeed.formats.model import BadFile, Block, Decoded, Header, Planes, Reason, row_spans, text
from nmqfeed.formats.netcdf import classic, nmq
from nmqfeed.formats.netcdf.classic import Declaration, Layout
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
    layout = classic.read_layout(stream)
    header, grids = nmq.interpret(layout, catalog)
    length = classic.length(layout, stream.position)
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
            elif header.heights and variable is nmq.height_variable(layout):
                nmq.set_heights(header, variable, np.frombuffer(stream.read(variable.size), variable.dtype))
        stream.skip_to(length)

    return Decoded(header, blocks())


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
            header, grids = nmq.interpret(layout, catalog)
            stream.check_size(2 * header.geometry.nx * header.geometry.ny * header.nz * len(grids))
            if header.heights and (height := nmq.height_variable(layout)):
                nmq.set_heights(header, height, dataset["Height"][:])
            yield header
            for index, grid in enumerate(grids):
                yield from _hdf5_blocks(dataset.variables[grid.name], index, header)

    blocks = header_then_blocks()
    return Decoded(next(blocks), blocks)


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


def write(planes: Planes, file: IO[bytes]) -> None:
    """As NSSL specifies it: no Conventions attribute and no coordinate variables, which would mislead its readers."""
    header = planes.header
    file.write(classic.encode_header(nmq.layout_of(header)))
    for index in range(len(header.variables)):
        for level in range(header.nz):
            file.write(np.ascontiguousarray(planes.plane(index, level), ">i2").data)
        if header.geometry.nx * header.geometry.ny * header.nz % 2:
            file.write(b"\x80\x01")  # the library pads with its fill value
    file.write(np.array(header.heights or (), ">f4").tobytes())
