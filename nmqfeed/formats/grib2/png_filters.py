"""Undo a PNG's row filters, which is most of the cost of GRIB2."""

import struct

import numpy as np

from nmqfeed.formats.model import Array

_MODES = {1: "L", 2: "I;16B", 3: "RGB", 4: "RGBA"}  # Pillow's, by bytes for each cell
_RUN = 10  # columns that are kept or left out together; the width of every MRMS grid is a multiple


def unfilter(rows: Array, width: int) -> Array:
    """From rows of a filter byte and cells of `width` bytes, to the cells' bytes. The first row must be unfiltered.

    Most of a mosaic is one value, where the first row is even and the rest is zeros. A filter looks only left and up,
    so once two such quiet columns come out alike, all that follow do. Those are left out, and copied in afterwards.
    """
    filters, cells, size = rows[:, :1], rows[:, 1:], _RUN * width
    if cells.shape[1] % size:
        return _by_pillow(rows, width)
    changes = np.bitwise_or.reduce(cells[1:], axis=0)
    changes[width:] |= cells[0, width:] ^ cells[0, :-width]
    busy = changes.reshape(-1, size).any(axis=1)
    busy[0] = True
    keep = np.convolve(busy, np.ones(3, bool))[: len(busy)]  # and two more runs: one to settle, one to be copied
    if keep.mean() > 0.7:
        return _by_pillow(rows, width)
    run = np.dtype((np.void, size))
    kept = _by_pillow(np.hstack((filters, cells.view(run).compress(keep, axis=1).view("u1"))), width).view(run)
    source = keep.cumsum() - 1
    copied = kept.take(np.unique(source[~keep]), axis=1).view("u1").reshape(-1, size)
    if not np.array_equal(copied[:, width:], copied[:, :-width]):
        return _by_pillow(rows, width)
    whole: Array = kept.take(source, axis=1).view("u1")
    return whole


def _by_pillow(rows: Array, width: int) -> Array:
    """Pillow takes filtered rows only as a zlib stream, so they are wrapped as the start of an uncompressed one."""
    from PIL import Image

    data = rows.reshape(-1).data
    parts: list[bytes | memoryview] = [b"\x78\x01"]
    for start in range(0, len(data), 0xFFFF):
        part = data[start : start + 0xFFFF]
        parts += struct.pack("<BHH", 0, len(part), len(part) ^ 0xFFFF), part
    mode, size = _MODES[width], ((rows.shape[1] - 1) // width, len(rows))
    return np.frombuffer(Image.frombytes(mode, size, b"".join(parts), "zip", mode).tobytes(), "u1").reshape(
        len(rows), -1
    )
