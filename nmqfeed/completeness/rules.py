"""What is missing, what was late, and can it still change?"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from nmqfeed.catalog.feed import Feed, cycle_of
from nmqfeed.completeness.radars import Radars, RadarUse, judge_radars
from nmqfeed.store.records import Series, Version, succession
from nmqfeed.util.times import iso

State = Literal["complete", "pending", "partial", "missing"]
Timeliness = Literal["on_time", "delayed", "late"]
Holdings = Mapping[str, Sequence[Version]]  # of one tile in one cycle, by field


class Timing(NamedTuple):
    """A live arrival that brought something new: a product's (or level's) first, or a revision."""

    product: str
    version: Version
    timeliness: Timeliness


@dataclass(frozen=True, slots=True)
class TileStatus:
    tile: str
    state: State
    final: bool
    deadline: float
    final_at: float
    expected: list[str]
    missing: list[str]
    overdue: list[str]  # missing, and past its own deadline
    missing_levels: dict[str, list[int]]
    revised: list[str]
    extra: list[str]  # came without being expected
    timings: list[Timing]
    versions: list[Version]
    covered: float | None
    radars: Radars

    @property
    def received(self) -> int:
        return len(self.expected) - len(self.missing)

    def products(self, timeliness: Timeliness) -> list[str]:
        return list({timing.product: None for timing in self.timings if timing.timeliness == timeliness})

    def to_json(self) -> dict[str, Any]:
        return {
            "tile": self.tile,
            "state": self.state,
            "final": self.final,
            "expected": len(self.expected),
            "received": self.received,
            "missing": self.missing,
            "late": self.products("late"),
            "delayed": self.products("delayed"),
            "revised": self.revised,
            "overdue": self.overdue,
            "missing_levels": self.missing_levels,
            "extra": self.extra,
            "deadline": iso(self.deadline),
            "final_at": iso(self.final_at),
            "covered": self.covered,
        } | self.radars.to_json()


@dataclass(frozen=True, slots=True)
class CycleStatus:
    feed: Feed
    time: int
    tiles: list[TileStatus]

    @property
    def state(self) -> State:
        states = {tile.state for tile in self.tiles}
        return states.pop() if len(states) == 1 else "pending" if "pending" in states else "partial"

    @property
    def final(self) -> bool:
        return all(tile.final for tile in self.tiles)

    def to_json(self) -> dict[str, Any]:
        summary = {"feed": self.feed.name, "time": iso(self.time), "state": self.state, "final": self.final}
        return summary | {"tiles": [tile.to_json() for tile in self.tiles]}


def cycles_of(feed: Feed, version: Version) -> Iterator[tuple[str, int]]:
    """Each field of a file with its cycle, which goes by that product's cadence."""
    for name in version.series.fields:
        yield name, cycle_of(version.valid_time, feed.cadences.get(name, feed.cadence))


def judge(
    feed: Feed,
    cycles: Iterable[int],
    versions: Iterable[Version],
    now: float,
    *,
    tiles: Sequence[str] | None = None,
    radar_use: Mapping[str, RadarUse] | None = None,
) -> list[CycleStatus]:
    """The picture at `now`: whatever arrived after it is not yet there."""
    held: defaultdict[tuple[int, str], defaultdict[str, list[Version]]] = defaultdict(lambda: defaultdict(list))
    for version in sorted(versions, key=lambda version: version.order):
        if version.arrived <= now and version.series.grid == feed.grid.name:
            for name, cycle in cycles_of(feed, version):
                held[cycle, version.series.tile][name].append(version)
    use = radar_use or {}
    return [
        CycleStatus(
            feed,
            cycle,
            [
                _judge_tile(feed, tile, cycle, held.get((cycle, tile), {}), now, use.get(tile))
                for tile in tiles or feed.tiles
            ],
        )
        for cycle in cycles
    ]


def by_product(versions: Iterable[Version]) -> list[list[Version]]:
    """The versions of each product, with the current one last."""
    products: defaultdict[tuple[Series, int], list[Version]] = defaultdict(list)
    for version in versions:
        products[version.series, version.valid_time].append(version)
    return [succession(own) if len(own) > 1 else own for own in products.values()]


def _revisions(versions: Sequence[Version]) -> list[Version]:
    """All but the first version of each file. The same product in another format is another file."""
    first = {(version.series, version.valid_time): version for version in reversed(versions)}
    return [version for version in versions if first[version.series, version.valid_time] is not version]


def _first_live(versions: Sequence[Version], levels: Sequence[int], now: float) -> list[Version]:
    """The live arrivals that first brought the product, or each of its levels."""
    first: dict[int | None, Version] = {}
    for _, _, version in sorted((v.live, v.order, v) for v in versions if v.live is not None and v.live <= now):
        if None in first or (len(first) >= len(levels) and all(level in first for level in levels)):
            break
        first.setdefault(version.series.level, version)
    return list(first.values())


def _judge_tile(feed: Feed, tile: str, cycle: int, held: Holdings, now: float, use: RadarUse | None) -> TileStatus:
    expected, grace = feed.due(cycle), feed.grace(tile)
    deadlines = {name: cycle + feed.deadline_for(tile, name) for name in expected}
    missing, missing_levels, revised, timings = [], {}, [], []
    for name in expected:
        versions = [version for version in held.get(name, ()) if feed.format in (None, version.series.format)]
        if not versions:
            missing.append(name)
            continue
        levels = {version.series.level for version in versions}
        if None not in levels and (lacking := [level for level in feed.grid.levels if level not in levels]):
            missing.append(name)
            missing_levels[name] = lacking
        if revisions := _revisions(versions):
            revised.append(name)
        for version in {v.id: v for v in (*_first_live(versions, feed.grid.levels, now), *revisions)}.values():
            if version.live is not None and version.live <= now:
                past = version.live - deadlines[name]
                timings.append(
                    Timing(name, version, "on_time" if past <= 0 else "delayed" if past <= grace else "late")
                )

    overdue = [name for name in missing if now >= deadlines[name]]
    nothing = len(missing) == len(expected) and not missing_levels
    state: State = (
        "complete" if not missing else "pending" if overdue != missing else "missing" if nothing else "partial"
    )
    everything = sorted({v.id: v for versions in held.values() for v in versions}.values(), key=lambda v: v.order)
    current = [versions[-1] for versions in by_product(everything)]
    deadline = max(deadlines.values())
    return TileStatus(
        tile,
        state,
        now >= deadline + grace,
        deadline,
        deadline + grace,
        expected,
        missing,
        overdue,
        missing_levels,
        revised,
        sorted(set(held) - set(expected)),
        timings,
        everything,
        _covered(feed, current),
        judge_radars(current, cycle, feed.grid.tiles[tile].canadian, use),
    )


def _covered(feed: Feed, current: Iterable[Version]) -> float | None:
    """The most that any product sees. Reflectivity goes first: rain estimates are filled in from gauges and models."""

    def is_reflectivity(version: Version) -> bool:
        return any(name in feed.products and feed.products[name].units == "dBZ" for name in version.series.fields)

    return max(((is_reflectivity(v), v.covered) for v in current if v.covered is not None), default=(False, None))[1]
