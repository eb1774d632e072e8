"""What a site expects to receive, and by when."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from nmqfeed.catalog.grids import Grid
from nmqfeed.catalog.products import ProductType


def cycle_of(valid_time: int, cadence: int) -> int:
    """Round down after adding a tenth of the cadence, since clocks and writers run a little early."""
    return (10 * valid_time + cadence) // (10 * cadence) * cadence


@dataclass(frozen=True)
class Feed:
    name: str
    grid: Grid
    tiles: tuple[str, ...]
    products: Mapping[str, ProductType]
    cadence: int
    deadline: float = 600
    canadian_delay: float = 1800
    format: str | None = None
    product_cadences: Mapping[str, int] = field(default_factory=dict)
    tile_deadlines: Mapping[str, float] = field(default_factory=dict)
    product_deadlines: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def cadences(self) -> dict[str, int]:
        return {
            name: self.product_cadences.get(name, max(self.cadence, kind.cadence or 0))
            for name, kind in self.products.items()
        }

    def cycles(self, start: float, end: float) -> list[int]:
        """The times, both ends included, at which any product is due."""
        due = (range(math.ceil(start / step) * step, math.floor(end) + 1, step) for step in set(self.cadences.values()))
        return sorted(set().union(*due))

    def nearest_cycle(self, time: int) -> int:
        """The cycle that a time belongs to; with several cadences, the nearest of those it could."""
        return min((cycle_of(time, cadence) for cadence in self.cadences.values()), key=lambda cycle: abs(cycle - time))

    def due(self, cycle: int) -> list[str]:
        return [name for name, cadence in self.cadences.items() if cycle % cadence == 0]

    def deadline_for(self, tile: str, product: str) -> float:
        """Seconds after the cycle's time. Where the tile and the product each have their own, the later counts."""
        own = (self.tile_deadlines.get(tile), self.product_deadlines.get(product))
        return max((deadline for deadline in own if deadline is not None), default=self.deadline)

    def grace(self, tile: str) -> float:
        """How long past a deadline the tile stays provisional."""
        return self.canadian_delay if self.grid.tiles[tile].canadian else 0

    def final_after(self, cycle: int) -> float:
        """Seconds after its time at which a cycle's last tile is final."""
        return max(self._provisional[name] for name in self.due(cycle))

    @property
    def horizon(self) -> float:
        """The longest that any cycle stays provisional."""
        return max(self._provisional.values())

    @property
    def silence_limit(self) -> float:
        """After this long without an arrival, a whole cycle of some product is overdue."""
        return min(
            cadence + self.deadline_for(tile, name) for name, cadence in self.cadences.items() for tile in self.tiles
        )

    @cached_property
    def _provisional(self) -> dict[str, float]:
        return {
            name: max(self.deadline_for(tile, name) + self.grace(tile) for tile in self.tiles) for name in self.products
        }
