"""The state of cycles: this fetches the facts from the ledger, and `completeness` judges them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from nmqfeed.catalog.feed import Feed
from nmqfeed.completeness import radars, rules
from nmqfeed.completeness.rules import CycleStatus, TileStatus
from nmqfeed.queries.answers import CyclePage, Period
from nmqfeed.queries.choices import RECENT, checked_period
from nmqfeed.queries.errors import BadQuestion
from nmqfeed.store.ledger import bookmarks, files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Version
from nmqfeed.util.times import iso

MAX_CYCLES = 200_000
_CYCLES_AT_ONCE = 100


def valid_times_of(first: float, last: float, cadence: int) -> Period:
    """Wide enough for every file of these cycles: `cycle_of` lets a file be a tenth of the cadence early."""
    return Period(first - cadence / 10, last + cadence * 0.9)


def shortest_cadence(feeds: Iterable[Feed]) -> int:
    return min((cadence for feed in feeds for cadence in feed.cadences.values()), default=RECENT)


def judge_cycles(
    ledger: Ledger,
    feed: Feed,
    cycles: Sequence[int],
    now: float,
    *,
    tiles: Sequence[str] | None = None,
    dropouts: bool = True,
) -> list[CycleStatus]:
    """`cycles` are in rising order. Finding `dropouts` among the radars means reading a day of lists for each tile."""
    if not cycles:
        return []
    tiles = tiles or feed.tiles
    versions = _versions_in(ledger, feed, tiles, cycles)
    radar_use = {}
    if dropouts and versions:
        since = cycles[0] - radars.LOOKBACK - feed.cadence
        for tile in tiles:
            lists = files.radar_use(ledger, feed.grid.name, tile, start=since, end=cycles[-1], as_of=now)
            radar_use[tile] = radars.RadarUse(lists)
    return rules.judge(feed, cycles, versions, now, tiles=tiles, radar_use=radar_use)


def judge_tile(ledger: Ledger, feed: Feed, tile: str, *, cycle: int, now: float, dropouts: bool = True) -> TileStatus:
    (judged,) = judge_cycles(ledger, feed, [cycle], now, tiles=[tile], dropouts=dropouts)
    return judged.tiles[0]


def recent_cycles(ledger: Ledger, feed: Feed, now: float) -> list[CycleStatus]:
    """The last hour, or back to a final cycle if that is longer. Nothing can be missing from before the first run."""
    first_run = bookmarks.first_run(ledger)
    if first_run is None:
        return []
    span = max(RECENT, feed.horizon + shortest_cadence([feed]))
    under_way_at_first_run = first_run // feed.cadence * feed.cadence
    start = max(now - span, under_way_at_first_run)
    cycles = judge_cycles(ledger, feed, feed.cycles(start, now), now)
    return [cycle for cycle in cycles if cycle.time >= first_run or any(tile.versions for tile in cycle.tiles)]


def cycles_in_range(
    ledger: Ledger, feeds: Sequence[Feed], start: float, end: float, now: float
) -> Iterator[CycleStatus]:
    """Every cycle from `start` to `end`, by time and then by feed, a few at a time."""
    step = _CYCLES_AT_ONCE * shortest_cadence(feeds)
    for first in range(math.ceil(start), int(end) + 1, step):
        last = min(first + step - 1, end)
        yield from _by_time(judge_cycles(ledger, feed, feed.cycles(first, last), now) for feed in feeds)


def cycle_statuses(
    ledger: Ledger, feeds: Sequence[Feed], *, start: float | None, end: float | None, now: float
) -> Iterable[CycleStatus]:
    """Without `start` and `end`, the recent ones."""
    if start is None and end is None:
        return _by_time(recent_cycles(ledger, feed, now) for feed in feeds)
    start, end = checked_period(start, end, now)
    count = sum((end - start) // shortest_cadence([feed]) for feed in feeds)
    if count > MAX_CYCLES:
        raise BadQuestion(
            f"{iso(start)} to {iso(end)} is {count:,.0f} cycles, and the limit is {MAX_CYCLES:,}:"
            " narrow the range, or use `nmqfeed report`"
        )
    return cycles_in_range(ledger, feeds, start, end, now)


def cycle_page(ledger: Ledger, feeds: Sequence[Feed], period: Period | None, *, now: float, limit: int) -> CyclePage:
    """The first `limit` cycles of the period, or else of the recent ones. Read them while the ledger is open."""
    if period is None:
        recent = _by_time(recent_cycles(ledger, feed, now) for feed in feeds)
        next_start = start_of_next_page([cycle.time for cycle in recent], limit)
        if next_start is None:
            return CyclePage(recent, next_period=None)
        return CyclePage([cycle for cycle in recent if cycle.time < next_start], Period(next_start, now))

    start, end = period
    past_the_page = start + (limit + 1) * shortest_cadence(feeds)
    times = sorted(time for feed in feeds for time in feed.cycles(start, min(end, past_the_page)))
    next_start = start_of_next_page(times, limit)
    if next_start is None:
        return CyclePage(cycles_in_range(ledger, feeds, start, end, now), next_period=None)
    return CyclePage(cycles_in_range(ledger, feeds, start, next_start - 1, now), Period(next_start, end))


def start_of_next_page(times: Sequence[int], limit: int) -> int | None:
    """A page starts at a time, so the feeds' cycles of one time stay together even if that exceeds the limit."""
    return next((time for time in times[limit:] if time > times[limit - 1]), None)


def _by_time(cycles_by_feed: Iterable[list[CycleStatus]]) -> list[CycleStatus]:
    cycles = [cycle for of_feed in cycles_by_feed for cycle in of_feed]
    return sorted(cycles, key=lambda cycle: cycle.time)


def _versions_in(ledger: Ledger, feed: Feed, tiles: Sequence[str], cycles: Sequence[int]) -> list[Version]:
    """Whatever these tiles hold, expected or not. The valid times that belong to a cycle depend on the cadence."""
    series_by_cadence: defaultdict[int, set[int]] = defaultdict(set)
    for series_id, series in files.all_series(ledger).items():
        if series.grid == feed.grid.name and series.tile in tiles:
            for name in series.fields:
                series_by_cadence[feed.cadences.get(name, feed.cadence)].add(series_id)

    by_id = {}  # a file whose fields have different cadences is found more than once
    for cadence, series_ids in series_by_cadence.items():
        start, end = valid_times_of(cycles[0], cycles[-1], cadence)
        for version in files.between(ledger, series_ids, start, end):
            by_id[version.id] = version
    return list(by_id.values())
