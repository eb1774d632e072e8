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
    """Cadences, deadlines and delays are in seconds. A deadline counts from the cycle's time."""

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
    default_deadlines: Mapping[str, float] = field(default_factory=dict)  # by product; any of the above comes first

    @cached_property
    def cadences(self) -> dict[str, int]:
        """For each product: the site's own, or else the slower of the feed's and the one that it is issued at."""
        cadences = {}
        for name, kind in self.products.items():
            usual = max(self.cadence, kind.cadence or 0)
            cadences[name] = self.product_cadences.get(name, usual)
        return cadences

    def cycles(self, start: float, end: float) -> list[int]:
        """The times, both ends included, at which any product is due."""
        cycles: set[int] = set()
        for cadence in set(self.cadences.values()):
            first = math.ceil(start / cadence) * cadence
            cycles.update(range(first, math.floor(end) + 1, cadence))
        return sorted(cycles)

    def nearest_cycle(self, time: int) -> int:
        """The cycle that a time belongs to; with several cadences, the nearest of those it could."""
        candidates = [cycle_of(time, cadence) for cadence in self.cadences.values()]
        return min(candidates, key=lambda cycle: abs(cycle - time))

    def due(self, cycle: int) -> list[str]:
        """The products that a cycle should bring."""
        return [name for name, cadence in self.cadences.items() if cycle % cadence == 0]

    def deadline_for(self, tile: str, product: str) -> float:
        """Seconds after the cycle's time. Where the tile and the product each have their own, the later counts."""
        own = (self.tile_deadlines.get(tile), self.product_deadlines.get(product))
        default = self.default_deadlines.get(product, self.deadline)
        return max((deadline for deadline in own if deadline is not None), default=default)

    def grace(self, tile: str) -> float:
        """How long past a deadline the tile stays provisional."""
        return self.canadian_delay if self.grid.tiles[tile].canadian else 0

    def final_after(self, cycle: int) -> float:
        """Seconds after its time at which a cycle's last tile is final."""
        return max(self._provisional_seconds[name] for name in self.due(cycle))

    @property
    def horizon(self) -> float:
        """The longest that any cycle stays provisional."""
        return max(self._provisional_seconds.values())

    @property
    def silence_limit(self) -> float:
        """After this long without an arrival, a whole cycle of some product is overdue."""
        return min(
            cadence + self.deadline_for(tile, name) for name, cadence in self.cadences.items() for tile in self.tiles
        )

    @cached_property
    def _provisional_seconds(self) -> dict[str, float]:
        """For each product, how long its slowest tile stays provisional."""
        seconds = {}
        for product in self.products:
            seconds[product] = max(self.deadline_for(tile, product) + self.grace(tile) for tile in self.tiles)
        return seconds
