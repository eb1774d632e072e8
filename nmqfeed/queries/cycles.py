"""The state of cycles: this fetches the facts from the ledger, and `completeness` judges them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from nmqfeed.catalog.feed import Feed
from nmqfeed.completeness import radars, rules
from nmqfeed.completeness.rules import CycleStatus
from nmqfeed.queries.choices import RECENT, checked_period
from nmqfeed.queries.errors import BadQuestion
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.util.times import iso

if TYPE_CHECKING:
    pass


MAX_CYCLES = 200_000
_CHUNK = 100  # cycles judged at once


def valid_times_of(first: float, last: float, cadence: int) -> tuple[float, float]:
    """Wide enough for every file of these cycles."""
    return first - cadence / 10, last + cadence * 0.9


def judge_cycles(
    ledger: Ledger,
    feed: Feed,
    cycles: Sequence[int],
    now: float,
    *,
    tiles: Sequence[str] | None = None,
    dropouts: bool = True,
) -> list[CycleStatus]:
    if not cycles:
        return []
    tiles = tiles or feed.tiles
    by_cadence: defaultdict[int, set[int]] = defaultdict(set)
    for key, series in files.all_series(ledger).items():
        if series.grid == feed.grid.name and series.tile in tiles:
            for name in series.fields:
                by_cadence[feed.cadences.get(name, feed.cadence)].add(key)
    versions = {
        version.id: version
        for cadence, keys in by_cadence.items()
        for version in files.between(ledger, keys, *valid_times_of(cycles[0], cycles[-1], cadence))
    }
    use = {
        tile: radars.RadarUse(
            files.radar_use(ledger, feed.grid.name, tile, cycles[0] - radars.LOOKBACK - feed.cadence, cycles[-1], now)
        )
        for tile in (tiles if dropouts and versions else ())
    }
    return rules.judge(feed, cycles, versions.values(), now, tiles=tiles, radar_use=use)


def recent_cycles(ledger: Ledger, feed: Feed, now: float, *, span: float = RECENT) -> list[CycleStatus]:
    """The last hour, or back to a final cycle if that is longer. Nothing can be missing from before the first run."""
    first_run = ledger.get("first_run")
    if first_run is None:
        return []
    span = max(span, feed.horizon + min(feed.cadences.values()))
    under_way = first_run // feed.cadence * feed.cadence
    cycles = judge_cycles(ledger, feed, feed.cycles(max(now - span, under_way), now), now)
    return [cycle for cycle in cycles if cycle.time >= first_run or any(tile.versions for tile in cycle.tiles)]


def cycles_in_range(
    ledger: Ledger, feeds: Sequence[Feed], start: float, end: float, now: float
) -> Iterator[CycleStatus]:
    """Every cycle from `start` to `end`, by time and then by feed, a few at a time."""
    step = _CHUNK * min((min(feed.cadences.values()) for feed in feeds), default=RECENT)
    for first in range(math.ceil(start), int(end) + 1, step):
        chunk = (judge_cycles(ledger, feed, feed.cycles(first, min(first + step - 1, end)), now) for feed in feeds)
        yield from sorted((cycle for cycles in chunk for cycle in cycles), key=lambda cycle: cycle.time)


def cycle_statuses(
    ledger: Ledger, feeds: Sequence[Feed], start: float | None, end: float | None, now: float
) -> Iterator[CycleStatus]:
    if start is None and end is None:
        return iter(
            sorted(
                (cycle for feed in feeds for cycle in recent_cycles(ledger, feed, now)), key=lambda cycle: cycle.time
            )
        )
    start, end = checked_period(start, end, now)
    if (count := sum((end - start) // min(feed.cadences.values()) for feed in feeds)) > MAX_CYCLES:
        raise BadQuestion(
            f"{iso(start)} to {iso(end)} is {count:,.0f} cycles, and the limit is {MAX_CYCLES:,}:"
            " narrow the range, or use `nmqfeed report`"
        )
    return cycles_in_range(ledger, feeds, start, end, now)
