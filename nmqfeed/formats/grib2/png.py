"""The PNG inside a GRIB2 message, a strip at a time: a whole field can be 300 MB."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from zlib_ng import zlib_ng

from nmqfeed.catalog import Geometry
from nmqfeed.formats import binary
from nmqfeed.formats.binary import Chars4, UInt8, UInt32
from nmqfeed.formats.grib2.png_filters import unfilter
from nmqfeed.formats.model import Array, BadFile, Block, Reason, row_spans
from nmqfeed.formats.stream import Stream, ZlibError

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_CRC_BYTES = 4
_NO_FILTER = b"\0"
_GREYSCALE = 0
_TRUECOLOUR = 2
_TRUECOLOUR_WITH_ALPHA = 6
# By bit depth and colour type.
_CELL_BYTES = {(8, _GREYSCALE): 1, (16, _GREYSCALE): 2, (8, _TRUECOLOUR): 3, (8, _TRUECOLOUR_WITH_ALPHA): 4}


class ChunkStart(NamedTuple):
    length: UInt32
    type: Chars4


class ImageHeader(NamedTuple):
    """The IHDR chunk."""

    width: UInt32
    height: UInt32
    bit_depth: UInt8
    colour_type: UInt8
    compression_method: UInt8
    filter_method: UInt8
    interlace_method: UInt8


class _Chunk(NamedTuple):
    type: bytes
    data: bytes


def blocks(stream: Stream, end: int, geometry: Geometry, bits: int) -> Iterator[Block]:
    """Unsigned cells from north to south, out of a PNG that must be over by the position `end`."""
    chunks = _chunks(stream, end)
    cell_bytes = _cell_bytes(_image_header(chunks), geometry, bits)
    stream.check_size(geometry.nx * geometry.ny * cell_bytes)  # the cells can be wider than `bits` needs
    image = _ImageData(chunks)
    row_bytes = 1 + geometry.nx * cell_bytes  # each row starts with the number of its filter
    row_above = bytes(geometry.nx * cell_bytes)
    # A strip is held both filtered and unfiltered, so it has half the rows of a usual block.
    for row, rows in row_spans(geometry, 2 * cell_bytes):
        # Filters refer to the row above, so that one goes first, unfiltered.
        strip = b"".join([_NO_FILTER, row_above, *image.inflate(rows * row_bytes)])
        if len(strip) != (rows + 1) * row_bytes:
            raise _damaged("it has too few rows")
        filtered = np.frombuffer(strip, "u1").reshape(rows + 1, row_bytes)
        try:
            unfiltered = unfilter(filtered, cell_bytes)
        except ValueError as error:
            raise _damaged(error) from None
        row_above = unfiltered[-1].tobytes()
        yield Block(variable=0, level=0, row=row, cells=_cells_below_first_row(unfiltered, cell_bytes))
    surplus = image.inflate(1)
    if any(surplus):
        raise _damaged("it has too many rows")
    for _ in chunks:
        pass  # the rest have checksums too


def _damaged(fault: object) -> BadFile:
    return BadFile(Reason.CORRUPT, f"the PNG in the GRIB2 message is damaged: {fault}")


def _chunks(stream: Stream, end: int) -> Iterator[_Chunk]:
    """A long chunk comes in several parts, and an empty one not at all."""
    signature = stream.read(len(_SIGNATURE))
    if signature != _SIGNATURE:
        raise _damaged("it lacks the PNG signature")
    while True:
        chunk = binary.read(ChunkStart, stream)
        data_end = stream.position + chunk.length
        if data_end + _CRC_BYTES > end:
            raise _damaged("a chunk runs past the data section")
        checksum = zlib_ng.crc32(chunk.type)
        for part in stream.read_until(data_end):
            checksum = zlib_ng.crc32(part, checksum)
            yield _Chunk(chunk.type, part)
        stated_checksum = int.from_bytes(stream.read(_CRC_BYTES))
        if stated_checksum != checksum:
            raise BadFile(Reason.BAD_CHECKSUM, "a checksum of the PNG in the GRIB2 message does not match")
        if chunk.type == b"IEND":
            return


def _image_header(chunks: Iterator[_Chunk]) -> ImageHeader:
    first = next(chunks, None)
    if first is None or first.type != b"IHDR" or len(first.data) != binary.layout(ImageHeader).size:
        raise _damaged("it lacks its IHDR chunk")
    return binary.unpack(ImageHeader, first.data)


def _cell_bytes(image: ImageHeader, geometry: Geometry, bits: int) -> int:
    """The size of a cell, if the image is the one that the message describes."""
    if (image.width, image.height) != (geometry.nx, geometry.ny):
        raise _damaged(f"it is {image.width} x {image.height}, and the grid is {geometry.nx} x {geometry.ny}")
    cell_bytes = _CELL_BYTES.get((image.bit_depth, image.colour_type))
    if cell_bytes is None or image.interlace_method:
        raise BadFile(
            Reason.UNSUPPORTED,
            f"GRIB2 with an interlaced or {image.bit_depth}-bit PNG of colour type {image.colour_type}",
        )
    if bits > 8 * cell_bytes:
        raise _damaged(f"it has {8 * cell_bytes} bits for each cell, and the header says {bits}")
    return cell_bytes


class _ImageData:
    """The zlib stream that runs through the IDAT chunks."""

    def __init__(self, chunks: Iterator[_Chunk]) -> None:
        self._compressed = (chunk.data for chunk in chunks if chunk.type == b"IDAT")
        self._inflater = zlib_ng.decompressobj()

    def inflate(self, size: int) -> list[bytes]:
        """The next `size` bytes, or fewer at the end. They stay in parts, to be copied only once."""
        parts = []
        while size and not self._inflater.eof:
            compressed = self._inflater.unconsumed_tail
            if not compressed:
                compressed = next(self._compressed, b"")
            try:
                part = self._inflater.decompress(compressed, size)
            except ZlibError as error:
                raise _damaged(error) from None
            if not (compressed or part or self._inflater.eof):
                raise _damaged("its data stops short")
            size -= len(part)
            parts.append(part)
        return parts


def _cells_below_first_row(unfiltered: Array, cell_bytes: int) -> Array:
    if cell_bytes != 3:
        return unfiltered[1:].view(f">u{cell_bytes}")
    # numpy has no 24-bit integer: read four bytes, starting one early, and drop the first.
    rows, row_bytes = unfiltered.shape
    overlapping: Array = np.ndarray(
        shape=(rows - 1, row_bytes // 3), dtype=">u4", buffer=unfiltered, offset=row_bytes - 1, strides=(row_bytes, 3)
    )
    return overlapping & 0xFFFFFF
