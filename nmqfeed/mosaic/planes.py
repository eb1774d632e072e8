"""Sets of planes to write, other than a mosaic."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from nmqfeed.formats.model import Array, Header, Planes


@dataclass(frozen=True)
class Arrays:
    """Planes that are in memory: for each variable, (level, row, column)."""

    header: Header
    cells: Sequence[Array]

    def plane(self, variable: int, level: int) -> Array:
        plane: Array = self.cells[variable][level]
        return plane

    def absent(self, variable: int, level: int) -> Array | None:
        return None


class Picked:
    """Chosen variables of other planes, as one set."""

    def __init__(self, planes: Planes, picks: Sequence[int]) -> None:
        self._planes, self._picks = planes, picks
        self.header = replace(planes.header, variables=tuple(planes.header.variables[index] for index in picks))

    def plane(self, variable: int, level: int) -> Array:
        return self._planes.plane(self._picks[variable], level)

    def absent(self, variable: int, level: int) -> Array | None:
        return self._planes.absent(self._picks[variable], level)
