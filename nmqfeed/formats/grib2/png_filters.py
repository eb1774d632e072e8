"""Undo a PNG's row filters, which is most of the cost of GRIB2."""

import struct

import numpy as np

from nmqfeed.formats.model import Array

_PILLOW_MODES = {1: "L", 2: "I;16B", 3: "RGB", 4: "RGBA"}  # by bytes for each cell
_RUN = 10  # columns that are kept or left out together; the width of every MRMS grid is a multiple
_MAX_KEPT_SHARE = 0.7  # beyond this, leaving out the rest saves less than it costs
_ZLIB_HEADER = b"\x78\x01"
_STORED_BLOCK_HEADER = struct.Struct("<BHH")  # whether it is the last, its length, and the complement of that
_STORED_BLOCK_BYTES = 0xFFFF


def unfilter(rows: Array, cell_bytes: int) -> Array:
    """From rows of a filter byte and cells, to the cells' bytes. The first row must be unfiltered."""
    unfiltered = _without_quiet_columns(rows, cell_bytes)
    if unfiltered is None:
        return _by_pillow(rows, cell_bytes)
    return unfiltered


def _without_quiet_columns(rows: Array, cell_bytes: int) -> Array | None:
    """The short cut, or None where it does not pay or does not hold.

    Most of a mosaic is one value, where the first row is even and the rest is zeros. A filter looks only left and up,
    so once two such quiet columns come out alike, all that follow do. Those are left out, and copied in afterwards.
    """
    filters = rows[:, :1]
    cells = rows[:, 1:]
    run_bytes = _RUN * cell_bytes
    if cells.shape[1] % run_bytes:
        return None
    keep = _runs_to_keep(cells, cell_bytes)
    if keep.mean() > _MAX_KEPT_SHARE:
        return None

    run = np.dtype((np.void, run_bytes))
    kept_cells = cells.view(run).compress(keep, axis=1).view("u1")
    kept_runs = _by_pillow(np.hstack((filters, kept_cells)), cell_bytes).view(run)

    source = keep.cumsum() - 1  # for each run, the last kept one up to it
    to_be_copied = kept_runs.take(np.unique(source[~keep]), axis=1).view("u1").reshape(-1, run_bytes)
    has_settled = np.array_equal(to_be_copied[:, cell_bytes:], to_be_copied[:, :-cell_bytes])
    if not has_settled:
        return None
    whole: Array = kept_runs.take(source, axis=1).view("u1")
    return whole


def _runs_to_keep(cells: Array, cell_bytes: int) -> Array:
    """True for each run of columns that is not quiet, and for two more after it: one to settle, one to be copied."""
    first_row = cells[0]
    changes = np.bitwise_or.reduce(cells[1:], axis=0)
    changes[cell_bytes:] |= first_row[cell_bytes:] ^ first_row[:-cell_bytes]
    busy = changes.reshape(-1, _RUN * cell_bytes).any(axis=1)
    busy[0] = True
    return np.convolve(busy, np.ones(3, bool))[: len(busy)]


def _by_pillow(rows: Array, cell_bytes: int) -> Array:
    """Pillow takes filtered rows only as a zlib stream, so they are wrapped as the start of an uncompressed one."""
    from PIL import Image

    data = rows.reshape(-1).data
    parts: list[bytes | memoryview] = [_ZLIB_HEADER]
    for start in range(0, len(data), _STORED_BLOCK_BYTES):
        block = data[start : start + _STORED_BLOCK_BYTES]
        parts.append(_STORED_BLOCK_HEADER.pack(False, len(block), len(block) ^ 0xFFFF))
        parts.append(block)
    mode = _PILLOW_MODES[cell_bytes]
    height, row_bytes = rows.shape
    width = (row_bytes - 1) // cell_bytes
    image = Image.frombytes(mode, (width, height), b"".join(parts), "zip", mode)
    return np.frombuffer(image.tobytes(), "u1").reshape(height, -1)
