"""What is missing, what was late, and can it still change?"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nmqfeed.catalog.feed import Feed, cycle_of
from nmqfeed.completeness.radars import Radars, RadarUse, judge_radars
from nmqfeed.completeness.versions import coverage, current_versions, first_live, lacking_levels, revisions
from nmqfeed.store.records import Version

State = Literal["complete", "pending", "partial", "missing"]
Timeliness = Literal["on_time", "delayed", "late"]
Holdings = Mapping[str, Sequence[Version]]  # of one tile in one cycle, by field, in the order of arrival


class Timing(NamedTuple):
    """A live arrival that brought something new: a product's (or level's) first, or a revision."""

    product: str
    version: Version
    timeliness: Timeliness


@dataclass(frozen=True, slots=True)
class TileStatus:
    tile: str
    state: State
    state_so_far: State  # without the awaited products
    final: bool
    deadline: float  # the last of its products' deadlines
    final_at: float
    expected: list[str]
    missing: list[str]
    overdue: list[str]  # missing, and past its own deadline
    awaited: list[str]  # missing, slower than the rest, and not yet overdue
    missing_levels: dict[str, list[int]]  # of the volumes that have come in part
    revised: list[str]
    extra: list[str]  # came without being expected
    timings: list[Timing]
    versions: list[Version]  # in the order of arrival
    covered: float | None
    radars: Radars

    @property
    def received(self) -> int:
        return len(self.expected) - len(self.missing)

    def products(self, timeliness: Timeliness) -> list[str]:
        names = (timing.product for timing in self.timings if timing.timeliness == timeliness)
        return list(dict.fromkeys(names))


@dataclass(frozen=True, slots=True)
class CycleStatus:
    feed: Feed
    time: int
    tiles: list[TileStatus]

    @property
    def state(self) -> State:
        return cycle_state(tile.state for tile in self.tiles)

    @property
    def state_so_far(self) -> State:
        return cycle_state(tile.state_so_far for tile in self.tiles)

    @property
    def final(self) -> bool:
        return all(tile.final for tile in self.tiles)


def timeliness_of(arrival: float, *, deadline: float, grace: float) -> Timeliness:
    past_deadline = arrival - deadline
    if past_deadline <= 0:
        return "on_time"
    if past_deadline <= grace:
        return "delayed"
    return "late"


def tile_state(*, missing: Collection[str], overdue: Collection[str], holds_any: bool) -> State:
    """`holds_any` is whether anything that is expected has come, if only one level of a volume."""
    if not missing:
        return "complete"
    if len(overdue) < len(missing):
        return "pending"
    return "partial" if holds_any else "missing"


def slow_products(deadlines: Mapping[str, float], usual_deadline: float) -> set[str]:
    """Those that are due later than is usual. The first of a cycle never are, so there is always something to judge."""
    limit = max(usual_deadline, min(deadlines.values()))
    return {name for name, deadline in deadlines.items() if deadline > limit}


def cycle_state(tile_states: Iterable[State]) -> State:
    states = set(tile_states)
    if len(states) == 1:
        return states.pop()
    return "pending" if "pending" in states else "partial"


def cycles_of(feed: Feed, version: Version) -> Iterator[tuple[str, int]]:
    """Each field of a file with its cycle, which goes by that product's cadence."""
    for name in version.series.fields:
        cadence = feed.cadences.get(name, feed.cadence)
        yield name, cycle_of(version.valid_time, cadence)


def judge(
    feed: Feed,
    cycles: Iterable[int],
    versions: Iterable[Version],
    now: float,
    *,
    tiles: Sequence[str],
    radar_use: Mapping[str, RadarUse],
) -> list[CycleStatus]:
    """The picture at `now`: whatever arrived after it is not yet there.

    Radars that have dropped out are looked for only on the tiles that are in `radar_use`.
    """
    holdings = _holdings_by_cycle_and_tile(feed, versions, now)
    tile_terms = [_terms_of(feed, tile) for tile in tiles]
    judged = []
    for cycle in cycles:
        statuses = []
        for terms in tile_terms:
            held = holdings.get((cycle, terms.tile), {})
            statuses.append(_judge_tile(feed, terms, cycle, held=held, now=now, radar_use=radar_use.get(terms.tile)))
        judged.append(CycleStatus(feed, cycle, statuses))
    return judged


class _Terms(NamedTuple):
    """What holds for a tile in every cycle, and so is worked out once."""

    tile: str
    deadlines: dict[str, float]  # by product, in seconds after a cycle's time
    usual_deadline: float  # of a product that has none of its own
    grace: float
    near_canada: bool


def _terms_of(feed: Feed, tile: str) -> _Terms:
    return _Terms(
        tile=tile,
        deadlines={name: feed.deadline_for(tile, name) for name in feed.products},
        usual_deadline=feed.tile_deadlines.get(tile, feed.deadline),
        grace=feed.grace(tile),
        near_canada=feed.grid.tiles[tile].canadian,
    )


def _holdings_by_cycle_and_tile(
    feed: Feed, versions: Iterable[Version], now: float
) -> Mapping[tuple[int, str], Holdings]:
    holdings: defaultdict[tuple[int, str], defaultdict[str, list[Version]]] = defaultdict(lambda: defaultdict(list))
    for version in sorted(versions, key=lambda version: version.order):
        if version.arrived <= now and version.series.grid == feed.grid.name:
            for name, cycle in cycles_of(feed, version):
                holdings[cycle, version.series.tile][name].append(version)
    return holdings


def _judge_tile(
    feed: Feed, terms: _Terms, cycle: int, *, held: Holdings, now: float, radar_use: RadarUse | None
) -> TileStatus:
    expected = feed.due(cycle)
    deadlines = {name: cycle + terms.deadlines[name] for name in expected}
    last_deadline = max(deadlines.values())
    final_at = last_deadline + terms.grace

    counted = _counted_holdings(feed, expected, held)
    missing_levels = _missing_levels(counted, feed.grid.levels)
    missing = [name for name in expected if name not in counted or name in missing_levels]
    overdue = [name for name in missing if now >= deadlines[name]]
    slow = slow_products(deadlines, cycle + terms.usual_deadline)
    awaited = [name for name in missing if name in slow and now < deadlines[name]]
    missing_so_far = [name for name in missing if name not in awaited]
    revised = {name: revisions(own) for name, own in counted.items()}

    versions = _distinct_versions(held)
    current = current_versions(versions)
    return TileStatus(
        tile=terms.tile,
        state=tile_state(missing=missing, overdue=overdue, holds_any=bool(counted)),
        state_so_far=tile_state(missing=missing_so_far, overdue=overdue, holds_any=bool(counted)),
        final=now >= final_at,
        deadline=last_deadline,
        final_at=final_at,
        expected=expected,
        missing=missing,
        overdue=overdue,
        awaited=awaited,
        missing_levels=missing_levels,
        revised=[name for name, own in revised.items() if own],
        extra=sorted(held.keys() - expected),
        timings=_timings(counted, revised, feed.grid.levels, deadlines=deadlines, grace=terms.grace, now=now),
        versions=versions,
        covered=coverage(feed, current),
        radars=judge_radars(current, cycle, near_canada=terms.near_canada, use=radar_use),
    )


def _counted_holdings(feed: Feed, expected: Iterable[str], held: Holdings) -> Holdings:
    """The expected products of which something has come. A feed that names a format counts no other."""
    counted = {}
    for name in expected:
        versions = held.get(name, ())
        if feed.format is not None:
            versions = [version for version in versions if version.series.format == feed.format]
        if versions:
            counted[name] = versions
    return counted


def _missing_levels(counted: Holdings, levels: Sequence[int]) -> dict[str, list[int]]:
    missing = {}
    for name, versions in counted.items():
        lacking = lacking_levels(versions, levels)
        if lacking:
            missing[name] = lacking
    return missing


def _timings(
    counted: Holdings,
    revised: Holdings,
    levels: Sequence[int],
    *,
    deadlines: Mapping[str, float],
    grace: float,
    now: float,
) -> list[Timing]:
    timings = []
    for name, versions in counted.items():
        news = first_live(versions, levels, now)
        for revision in revised[name]:
            if revision not in news:  # a revision of backfill can be the first to come live
                news.append(revision)
        for version in news:
            if version.live is not None and version.live <= now:
                timeliness = timeliness_of(version.live, deadline=deadlines[name], grace=grace)
                timings.append(Timing(name, version, timeliness))
    return timings


def _distinct_versions(held: Holdings) -> list[Version]:
    """In the order of arrival. A file with several fields is held under each of them."""
    by_id = {version.id: version for versions in held.values() for version in versions}
    return sorted(by_id.values(), key=lambda version: version.order)
