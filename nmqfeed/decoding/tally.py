"""Count and bound a variable's cells, block by block.

Looking at every cell four times would cost as much as inflating it, and a mosaic is mostly special values.
So cells are first compared eight bytes at a time, and a 64-byte line of one special value is counted whole.
That leaves about an eighth of real data to be counted cell by cell.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nmqfeed.formats.cells import classify
from nmqfeed.formats.model import Array, Variable

_WORD = np.dtype("u8")
_WORDS_PER_LINE = 8
_LINE_BYTES = _WORDS_PER_LINE * _WORD.itemsize


class _Sifted(NamedTuple):
    uncovered: int  # the cells in whole lines of no coverage
    rest: Array  # the cells that are in no whole line of a special value, in the machine's byte order


class _Count(NamedTuple):
    valid: int
    uncovered: int
    bounds: tuple[int, int] | None = None  # of the valid cells, if there are any


class Tally:
    def __init__(self, variable: Variable, nz: int) -> None:
        self.variable = variable
        self.valid = 0
        self.uncovered = [0] * nz  # for each level
        self.low: int | None = None  # the least valid cell
        self.high: int | None = None
        self._codes = tuple(dict.fromkeys((*variable.no_coverage, *variable.no_echo)))  # distinct, no coverage first

    def add(self, level: int, cells: Array) -> None:
        if cells.strides[0] < 0:
            cells = cells[::-1]  # back in the order of memory, the rows can be joined without a copy
        sifted = self._sift(cells.reshape(-1))
        count = self._count_quickly(sifted.rest)
        if count is None:
            count = self._count_thoroughly(sifted.rest)
        self.valid += count.valid
        self.uncovered[level] += sifted.uncovered + count.uncovered
        if count.bounds:
            low, high = count.bounds
            self.low = low if self.low is None else min(low, self.low)
            self.high = high if self.high is None else max(high, self.high)

    def _sift(self, cells: Array) -> _Sifted:
        cells_per_line = _LINE_BYTES // cells.itemsize
        line_count = cells.size // cells_per_line
        words = cells[: line_count * cells_per_line].view(_WORD)
        tail = cells[line_count * cells_per_line :]

        uncovered_lines = 0
        mixed = np.ones(line_count, bool)
        for index, code in enumerate(self._codes):
            word_differs = words != _word_of(code, cells.dtype)
            line_differs = word_differs.view(_WORD) != 0  # the eight booleans of a line are themselves one word
            mixed &= line_differs
            if index < len(self.variable.no_coverage):
                uncovered_lines += line_count - int(np.count_nonzero(line_differs))

        mixed_lines = words.reshape(line_count, _WORDS_PER_LINE).compress(mixed, axis=0)
        mixed_cells = mixed_lines.view(cells.dtype).reshape(-1)
        rest = np.concatenate((mixed_cells, tail), dtype=cells.dtype.newbyteorder("="))
        return _Sifted(uncovered_lines * cells_per_line, rest)

    def _count_quickly(self, cells: Array) -> _Count | None:
        """Picking out the valid cells is slow, and only a new minimum needs it. None if there may be one."""
        counts = [int(np.count_nonzero(cells == code)) for code in self._codes]
        valid = cells.size - sum(counts)
        uncovered = sum(counts[: len(self.variable.no_coverage)])
        if valid == 0:
            return _Count(valid, uncovered)
        if self.low is None or any(code >= self.low for code in self._codes):
            return None
        if np.count_nonzero(cells >= self.low) != valid:
            return None
        return _Count(valid, uncovered, bounds=(self.low, int(cells.max())))

    def _count_thoroughly(self, cells: Array) -> _Count:
        masks = classify(self.variable, cells)
        valid_cells = cells[~masks.special]
        uncovered = int(np.count_nonzero(masks.no_coverage))
        if valid_cells.size == 0:
            return _Count(0, uncovered)
        return _Count(valid_cells.size, uncovered, bounds=(int(valid_cells.min()), int(valid_cells.max())))


@lru_cache(maxsize=64)
def _word_of(code: int, dtype: np.dtype[Any]) -> Any:
    """The cell, repeated to fill a word."""
    cells = np.array([code] * (_WORD.itemsize // dtype.itemsize), dtype)
    return cells.view(_WORD)[0]
