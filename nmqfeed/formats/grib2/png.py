"""The PNG inside a GRIB2 message, a strip at a time: a whole field can be 300 MB."""

import struct
from collections.abc import Iterator

import numpy as np
from zlib_ng import zlib_ng

from nmqfeed.catalog import Geometry
from nmqfeed.formats.grib2.png_filters import unfilter
from nmqfeed.formats.model import Array, BadFile, Reason, row_spans
from nmqfeed.formats.stream import Stream, ZlibError

_WIDTHS = {(8, 0): 1, (16, 0): 2, (8, 2): 3, (8, 6): 4}  # bytes for each cell, by bit depth and colour type


def _damaged(fault: object) -> BadFile:
    return BadFile(Reason.CORRUPT, f"the PNG in the GRIB2 message is damaged: {fault}")


def _chunks(stream: Stream, end: int) -> Iterator[tuple[bytes, bytes]]:
    """Each chunk's type with its data, which comes in parts if it is long."""
    if stream.read(8) != b"\x89PNG\r\n\x1a\n":
        raise _damaged("it lacks the PNG signature")
    kind = b""
    while kind != b"IEND":
        length, kind = struct.unpack(">I4s", stream.read(8))
        if stream.position + length + 4 > end:
            raise _damaged("a chunk runs past the data section")
        checksum = zlib_ng.crc32(kind)
        for part in stream.read_until(stream.position + length):
            checksum = zlib_ng.crc32(part, checksum)
            yield kind, part
        if int.from_bytes(stream.read(4)) != checksum:
            raise BadFile(Reason.BAD_CHECKSUM, "a checksum of the PNG in the GRIB2 message does not match")


def strips(stream: Stream, end: int, geometry: Geometry, bits: int) -> Iterator[tuple[int, Array]]:
    """(first row, unsigned cells) from north to south."""
    chunks = _chunks(stream, end)
    kind, description = next(chunks, (b"", b""))
    if kind != b"IHDR" or len(description) != 13:
        raise _damaged("it lacks its IHDR chunk")
    nx, ny, depth, colour, interlaced = struct.unpack(">IIBB2xB", description)
    if (nx, ny) != (geometry.nx, geometry.ny):
        raise _damaged(f"it is {nx} x {ny}, and the grid is {geometry.nx} x {geometry.ny}")
    if (depth, colour) not in _WIDTHS or interlaced:
        raise BadFile(Reason.UNSUPPORTED, f"GRIB2 with an interlaced or {depth}-bit PNG of colour type {colour}")
    width = _WIDTHS[depth, colour]
    if bits > 8 * width:
        raise _damaged(f"it has {8 * width} bits for each cell, and the header says {bits}")
    compressed = (data for kind, data in chunks if kind == b"IDAT")
    inflater = zlib_ng.decompressobj()

    def inflate(size: int) -> Iterator[bytes]:
        while size and not inflater.eof:
            more = inflater.unconsumed_tail or next(compressed, b"")
            try:
                data = inflater.decompress(more, size)
            except ZlibError as error:
                raise _damaged(error) from None
            if not (more or data or inflater.eof):
                raise _damaged("its data stops short")
            size -= len(data)
            yield data

    above = bytes(nx * width)
    for row, rows in row_spans(geometry, 2 * width):
        # Filters refer to the row above, so that one goes first, unfiltered.
        filtered = b"".join([b"\0", above, *inflate(rows * (nx * width + 1))])
        if len(filtered) != (rows + 1) * (nx * width + 1):
            raise _damaged("it has too few rows")
        try:
            raw = unfilter(np.frombuffer(filtered, "u1").reshape(rows + 1, -1), width)
        except ValueError as error:
            raise _damaged(error) from None
        above = raw[-1].tobytes()
        if width == 3:  # read four bytes, starting one early, and drop the first
            cells = np.ndarray((rows, nx), ">u4", raw, nx * 3 - 1, (nx * 3, 3)) & 0xFFFFFF
        else:
            cells = raw[1:].view(f">u{width}")
        yield row, cells
    if any(inflate(1)):
        raise _damaged("it has too many rows")
    for _ in chunks:
        pass
