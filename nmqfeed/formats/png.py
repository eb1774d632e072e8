"""The PNG inside a GRIB2 message, a strip at a time: a whole field can be 300 MB."""

import struct
from collections.abc import Iterator

import numpy as np
from zlib_ng import zlib_ng

from nmqfeed.catalog import Geometry
from nmqfeed.formats.model import Array, BadFile, Reason, row_spans
from nmqfeed.formats.stream import Stream, ZlibError

# (bit depth, colour type) -> Pillow's mode, bytes per cell
_MODES = {(8, 0): ("L", 1), (16, 0): ("I;16B", 2), (8, 2): ("RGB", 3), (8, 6): ("RGBA", 4)}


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


def _stored(data: bytes) -> bytes:
    """As the start of a zlib stream, uncompressed: the only form in which Pillow takes filtered rows."""
    parts: list[bytes | memoryview] = [b"\x78\x01"]
    for start in range(0, len(data), 0xFFFF):
        part = memoryview(data)[start : start + 0xFFFF]
        parts += struct.pack("<BHH", 0, len(part), len(part) ^ 0xFFFF), part
    return b"".join(parts)


def strips(stream: Stream, end: int, geometry: Geometry, bits: int) -> Iterator[tuple[int, Array]]:
    """(first row, unsigned cells) from north to south."""
    from PIL import Image

    chunks = _chunks(stream, end)
    kind, description = next(chunks, (b"", b""))
    if kind != b"IHDR" or len(description) != 13:
        raise _damaged("it lacks its IHDR chunk")
    nx, ny, depth, colour, interlaced = struct.unpack(">IIBB2xB", description)
    if (nx, ny) != (geometry.nx, geometry.ny):
        raise _damaged(f"it is {nx} x {ny}, and the grid is {geometry.nx} x {geometry.ny}")
    if (depth, colour) not in _MODES or interlaced:
        raise BadFile(Reason.UNSUPPORTED, f"GRIB2 with an interlaced or {depth}-bit PNG of colour type {colour}")
    mode, width = _MODES[depth, colour]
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

    above, image = bytes(nx * width), Image.new(mode, (0, 0))
    for row, rows in row_spans(geometry, 2 * width):
        # Pillow undoes the row filters. They refer to the row above, so that one goes first, unfiltered.
        filtered = b"".join([b"\0", above, *inflate(rows * (nx * width + 1))])
        if len(filtered) != (rows + 1) * (nx * width + 1):
            raise _damaged("it has too few rows")
        if image.height != rows + 1:
            image = Image.new(mode, (nx, rows + 1))
        try:
            image.frombytes(_stored(filtered), "zip", mode)
        except ValueError as error:
            raise _damaged(error) from None
        raw = image.tobytes()
        above = raw[-nx * width :]
        if width == 3:  # read four bytes, starting one early, and drop the first
            cells = np.ndarray((rows, nx), ">u4", raw, nx * 3 - 1, (nx * 3, 3)) & 0xFFFFFF
        else:
            cells = np.frombuffer(raw, f">u{width}", offset=nx * width).reshape(rows, nx)
        yield row, cells
    if any(inflate(1)):
        raise _damaged("it has too many rows")
    for _ in chunks:
        pass
