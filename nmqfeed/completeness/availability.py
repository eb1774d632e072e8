"""The same rules as in `rules`, summed over a long period, on arrays: a month is over a million files."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmqfeed.catalog.feed import Feed, cycle_of
from nmqfeed.util.times import iso

Floats = NDArray[np.float64]
PERCENTILES = (50, 90, 99)


@dataclass(frozen=True)
class Availability:
    feed: str
    tile: str
    product: str
    cycles: int  # whose deadline has passed
    complete: int
    on_time: int
    delayed: int
    late: int
    latencies: list[float] | None  # at PERCENTILES, in seconds after the cycle's time
    outages: list[tuple[int, int, int]]  # first cycle, last cycle, number of cycles

    def to_json(self) -> dict[str, Any]:
        backfilled = self.complete - self.on_time - self.delayed - self.late
        judged = self.cycles - backfilled  # backfill is neither on time nor late
        return {
            "feed": self.feed,
            "tile": self.tile,
            "product": self.product,
            "cycles": self.cycles,
            "complete": self.complete,
            "on_time": self.on_time,
            "delayed": self.delayed,
            "late": self.late,
            "backfilled": backfilled,
            "complete_percent": round(100 * self.complete / self.cycles, 3) if self.cycles else None,
            "on_time_percent": round(100 * (self.on_time + self.delayed) / judged, 3) if judged else None,
            **{f"latency_p{p}": self.latencies and round(self.latencies[i], 1) for i, p in enumerate(PERCENTILES)},
            "outages": [{"from": iso(first), "to": iso(last), "cycles": count} for first, last, count in self.outages],
        }


def availability(
    feed: Feed, tile: str, product: str, held: Iterable[tuple[int | None, Floats]], start: float, end: float, now: float
) -> Availability:
    """`held` has, for each series, its level and a row of (valid time, arrival, live arrival or NaN) for each file."""
    cadence, deadline = feed.cadences[product], feed.deadline_for(tile, product)
    first = math.ceil(start / cadence) * cadence
    count = max(0, math.floor((min(end, now - deadline) - first) / cadence) + 1)
    earliest: dict[int | None, Floats] = {}
    for level, rows in held:
        slots = (cycle_of(rows[:, 0].astype(np.int64), cadence) - first) // cadence  # type: ignore[arg-type]
        inside: Any = (slots >= 0) & (slots < count)
        times = earliest.setdefault(level, np.full((2, count), np.inf))
        for column in (0, 1):
            moments = rows[inside, column + 1]
            np.minimum.at(times[column], slots[inside], np.where(moments <= now, moments, np.inf))  # type: ignore[index]
    whole = earliest.get(None, np.full((2, count), np.inf))
    if all(level in earliest for level in feed.grid.levels):
        whole = np.minimum(whole, np.max([earliest[level] for level in feed.grid.levels], axis=0))
    cycles = first + cadence * np.arange(count)
    present, latency = np.isfinite(whole[0]), (whole[1] - cycles)[np.isfinite(whole[1])]
    on_time, late = int((latency <= deadline).sum()), int((latency > deadline + feed.grace(tile)).sum())
    edges = np.flatnonzero(np.diff(present, prepend=True, append=True)).reshape(-1, 2).tolist()
    return Availability(
        feed.name,
        tile,
        product,
        count,
        int(present.sum()),
        on_time,
        latency.size - on_time - late,
        late,
        np.percentile(latency, PERCENTILES).tolist() if latency.size else None,
        [(first + cadence * begin, first + cadence * (stop - 1), stop - begin) for begin, stop in edges],
    )
