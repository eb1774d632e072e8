"""The PNG inside a GRIB2 message, a strip at a time: a whole field can be 300 MB."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from zlib_ng import zlib_ng

from nmqfeed.catalog import Geometry
from nmqfeed.formats import binary
from nmqfeed.formats.binary import Chars4, UInt8, UInt32
from nmqfeed.formats.grib2.bits import whole_bytes
from nmqfeed.formats.grib2.png_filters import unfilter
from nmqfeed.formats.grib2.sections import Scaling, Sections
from nmqfeed.formats.model import BLOCK_BYTES, Array, BadFile, Reason
from nmqfeed.formats.stream import Stream, ZlibError

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_CRC_BYTES = 4
_NO_FILTER = b"\0"
_GREYSCALE = 0
_TRUECOLOUR = 2
_TRUECOLOUR_WITH_ALPHA = 6
# By bit depth and colour type.
_CELL_BITS = {(depth, _GREYSCALE): depth for depth in (1, 2, 4, 8, 16)} | {
    (8, _TRUECOLOUR): 24,
    (8, _TRUECOLOUR_WITH_ALPHA): 32,
}
_MAX_ROW_BYTES = (1 << 28) - 64  # Pillow counts a row's bits in a C int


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


def strips(stream: Stream, sections: Sections, geometry: Geometry) -> Iterator[Array]:
    """Whole rows of unsigned cells, out of a PNG that has the grid's shape."""
    chunks = _chunks(stream, sections.data.stop)
    header = _image_header(chunks)
    if (header.width, header.height) != (geometry.nx, geometry.ny):
        raise _damaged(f"it is {header.width} x {header.height}, and the grid is {geometry.nx} x {geometry.ny}")
    yield from _strips(stream, chunks, header, sections.fields(Scaling).bits_per_value)


def runs(stream: Stream, sections: Sections, count: int) -> Iterator[Array]:
    """The cells that a bitmap marks. Their PNG can have any shape, and is usually one long row."""
    chunks = _chunks(stream, sections.data.stop)
    header = _image_header(chunks)
    if header.width * header.height != count or count == 0:
        raise _damaged(f"it is {header.width} x {header.height}, and there are {count:,} values")
    bits = sections.fields(Scaling).bits_per_value
    for strip in _strips(stream, chunks, header, bits):
        if int(strip.max()) >> bits:
            raise _damaged(f"a value has more than {bits} bits")
        yield strip.reshape(-1)


def _strips(stream: Stream, chunks: Iterator[_Chunk], header: ImageHeader, bits: int) -> Iterator[Array]:
    cell_bits = _cell_bits(header, bits)
    cell_bytes = whole_bytes(cell_bits)
    stream.check_size(header.width * header.height * cell_bytes)  # the cells can be wider than `bits` needs
    row_bytes = 1 + whole_bytes(header.width * cell_bits)  # each row starts with the number of its filter
    if row_bytes > _MAX_ROW_BYTES:
        raise BadFile(Reason.TOO_LARGE, f"the PNG in the GRIB2 message has rows of {header.width:,} cells")
    image = _ImageData(chunks)
    row_above = bytes(row_bytes - 1)
    # A strip is held both filtered and unfiltered, so it has half the rows of a usual block.
    rows_at_once = max(1, BLOCK_BYTES // (2 * header.width * cell_bytes))
    for row in range(0, header.height, rows_at_once):
        rows = min(rows_at_once, header.height - row)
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
        if cell_bits < 8:
            yield _parts_of_bytes(unfiltered[1:], cell_bits, header.width)
        else:
            yield _cells_below_first_row(unfiltered, cell_bytes)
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


def _cell_bits(image: ImageHeader, bits: int) -> int:
    """The size of a cell in the image, if that can hold the `bits` that the message states."""
    cell_bits = _CELL_BITS.get((image.bit_depth, image.colour_type))
    if cell_bits is None or image.interlace_method:
        raise BadFile(
            Reason.UNSUPPORTED,
            f"GRIB2 with an interlaced or {image.bit_depth}-bit PNG of colour type {image.colour_type}",
        )
    if bits > cell_bits:
        raise _damaged(f"it has {cell_bits} bits for each cell, and the header says {bits}")
    return cell_bits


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


def _parts_of_bytes(rows: Array, cell_bits: int, width: int) -> Array:
    """Cells of 1, 2 or 4 bits. The first is in the high bits, and a row is filled up to a whole byte."""
    shifts = np.arange(8 - cell_bits, -1, -cell_bits).astype("u1")
    cells: Array = (rows[:, :, np.newaxis] >> shifts) & ((1 << cell_bits) - 1)
    return np.ascontiguousarray(cells.reshape(len(rows), -1)[:, :width])


def _cells_below_first_row(unfiltered: Array, cell_bytes: int) -> Array:
    if cell_bytes != 3:
        return unfiltered[1:].view(f">u{cell_bytes}")
    # numpy has no 24-bit integer: read four bytes, starting one early, and drop the first.
    rows, row_bytes = unfiltered.shape
    overlapping: Array = np.ndarray(
        shape=(rows - 1, row_bytes // 3), dtype=">u4", buffer=unfiltered, offset=row_bytes - 1, strides=(row_bytes, 3)
    )
    return overlapping & 0xFFFFFF
