"""Which radars went into a tile, and which of the usual ones did not."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from nmqfeed.catalog.radars import CANADIAN_LAG, NETWORKS, network
from nmqfeed.store.records import Version
from nmqfeed.util.times import DAY, iso_or_none

LOOKBACK = DAY


class RadarUse:
    """A tile's radar lists over time."""

    def __init__(self, lists: Iterable[tuple[int, tuple[str, ...]]]) -> None:
        at: defaultdict[int, list[tuple[str, ...]]] = defaultdict(list)
        for time, radars in lists:
            at[time].append(radars)
        # Few distinct lists recur, so they are counted instead of single radars.
        self._times: defaultdict[tuple[str, ...], list[int]] = defaultdict(list)
        for time, found in sorted(at.items()):
            self._times[found[0] if len(found) == 1 else tuple(sorted(set().union(*found)))].append(time)

    def usual(self, cycle: int) -> set[str]:
        """The radars on at least half of the lists of the day before."""
        votes: Counter[str] = Counter()
        total = 0
        for radars, times in self._times.items():
            if count := bisect_left(times, cycle) - bisect_left(times, cycle - LOOKBACK):
                total += count
                for radar in radars:
                    votes[radar] += count
        return {radar for radar, count in votes.items() if 2 * count >= total}


@dataclass(frozen=True, slots=True)
class Radars:
    by_network: dict[str, list[str]] | None  # None where no file has a list
    dropped: list[str]
    canadian: Literal["present", "absent", "unknown"] | None
    canadian_valid_time: int | None

    def to_json(self) -> dict[str, Any]:
        return {
            "canadian": self.canadian,
            "canadian_valid_time": iso_or_none(self.canadian_valid_time),
            "radars": self.by_network and {name: len(radars) for name, radars in self.by_network.items()},
            "dropped_radars": self.dropped,
        }


def judge_radars(current: Iterable[Version], cycle: int, in_range: bool, use: RadarUse | None) -> Radars:
    listed = [version for version in current if version.radars]
    if not listed:
        return Radars(None, [], "unknown" if in_range else None, None)
    radars = set().union(*{version.radars or () for version in listed})
    by_network: dict[str, list[str]] = {name: [] for name in NETWORKS}
    for radar in sorted(radars):
        by_network[network(radar)].append(radar)
    valid_time = min(version.valid_time for version in listed)
    dropped = sorted(use.usual(min(cycle, valid_time)) - radars) if use else []
    if in_range and by_network["canadian"]:
        return Radars(by_network, dropped, "present", valid_time - CANADIAN_LAG)
    return Radars(by_network, dropped, "absent" if in_range else None, None)
