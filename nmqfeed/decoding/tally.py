"""Count and bound a variable's cells, block by block."""

from functools import reduce

import numpy as np

from nmqfeed.formats.cells import classify
from nmqfeed.formats.model import Array, Variable


class Tally:
    """Looking at every cell four times would cost as much as inflating it, and a mosaic is mostly special values.

    So cells are first compared eight bytes at a time, and a 64-byte line of one special value is counted whole.
    That leaves about an eighth of real data to be counted cell by cell.
    """

    def __init__(self, variable: Variable, nz: int) -> None:
        self.variable = variable
        self.valid = 0
        self.uncovered = [0] * nz
        self.low: int | None = None
        self.high: int | None = None
        self._codes = tuple(dict.fromkeys((*variable.no_coverage, *variable.no_echo)))
        self._top_code = max(self._codes, default=-1 << 62)
        self._dtype: object = None
        self._words: Array  # each code, repeated to fill eight bytes

    def add(self, level: int, cells: Array) -> None:
        cells = (cells[::-1] if cells.strides[0] < 0 else cells).reshape(-1)
        per_line = 64 // cells.itemsize
        lines = cells.size // per_line
        words, tail = cells[: lines * per_line].view("u8"), cells[lines * per_line :]
        if self._dtype is None or cells.dtype != self._dtype:
            self._dtype = cells.dtype
            self._words = np.array(self._codes, cells.dtype).repeat(per_line // 8).view("u8")
        others = [(words != word).view("u8") != 0 for word in self._words]
        for other in others[: len(self.variable.no_coverage)]:
            self.uncovered[level] += per_line * (lines - int(np.count_nonzero(other)))
        mixed = reduce(np.logical_and, others) if others else np.ones(lines, bool)
        kept = words.reshape(lines, 8).compress(mixed, axis=0).view(cells.dtype).reshape(-1)
        self._count(level, np.concatenate((kept, tail), dtype=cells.dtype.newbyteorder("=")))

    def _count(self, level: int, cells: Array) -> None:
        counts = [int(np.count_nonzero(cells == code)) for code in self._codes]
        valid, uncovered = cells.size - sum(counts), sum(counts[: len(self.variable.no_coverage)])
        if (
            valid
            and self.low is not None
            and self.low > self._top_code
            and np.count_nonzero(cells >= self.low) == valid
        ):
            self._bound(self.low, int(cells.max()))
        elif valid:  # picking out the valid cells is slow, and only a new minimum needs it
            no_echo, no_coverage = classify(self.variable, cells)
            values = cells[~(no_echo | no_coverage)]
            valid, uncovered = values.size, int(np.count_nonzero(no_coverage))
            if valid:
                self._bound(int(values.min()), int(values.max()))
        self.valid += valid
        self.uncovered[level] += uncovered

    def _bound(self, low: int, high: int) -> None:
        self.low = low if self.low is None else min(low, self.low)
        self.high = high if self.high is None else max(high, self.high)
