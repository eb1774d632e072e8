"""How a feed and its tiles are doing at one moment, in the figures that alerts go by."""

from nmqfeed.catalog.feed import Feed, cycle_of
from nmqfeed.catalog.products import products_without_radar
from nmqfeed.completeness.radars import Radars
from nmqfeed.completeness.rules import TileStatus
from nmqfeed.queries import arrivals
from nmqfeed.queries.answers import FeedHealth, TileHealth
from nmqfeed.queries.choices import RECENT
from nmqfeed.queries.cycles import judge_tile
from nmqfeed.queries.feeds import counts_for, newest_valid_time, series_of
from nmqfeed.store.ledger import bookmarks, files
from nmqfeed.store.ledger.connection import Ledger

MOST_INCOMPLETE_CYCLES = 3


def answerable_since(ledger: Ledger, *, running_since: float, now: float) -> float:
    """The service's first run, before which nothing can be missing."""
    first_run: float = bookmarks.first_run(ledger) or now
    if first_run > now:  # dated by a clock that ran ahead; nothing would be owed until then
        return running_since
    return first_run


def feed_health(ledger: Ledger, feed: Feed, *, first_run: float, now: float) -> FeedHealth:
    return FeedHealth(
        feed=feed,
        silent_since=arrivals.last_arrival(ledger, feed, now) or first_run,
        latency_ratio=arrivals.latency_ratio(ledger, feed, now),
    )


def tile_health(ledger: Ledger, feed: Feed, tile: str, *, first_run: float, now: float) -> TileHealth:
    cycles = _LastCycles(ledger, feed, tile, first_run=first_run, now=now)
    newest = newest_valid_time(ledger, feed, now, tile)
    radar_cycle = _newest_radar_cycle(ledger, feed, tile, now)
    covered = None if radar_cycle is None else cycles.status(radar_cycle).covered
    radars = None
    if newest is not None:
        radars = _newest_radars(ledger, feed, tile, newest=newest, now=now)
    return TileHealth(
        completeness=cycles.completeness(grace=0),
        final_completeness=cycles.completeness(grace=feed.grace(tile)),
        incomplete_cycles=cycles.incomplete_in_a_row(),
        data_age=max(0, now - (newest or first_run)),
        covered=covered,
        radars=radars,
    )


def _newest_radar_cycle(ledger: Ledger, feed: Feed, tile: str, now: float) -> int | None:
    """Lightning is usually newer than any radar product, and would leave the coverage unknown."""
    of_radars = [
        series_id
        for series_id, series in series_of(ledger, feed, tile).items()
        if series.product not in products_without_radar()
    ]
    newest = files.latest(ledger, of_radars, now + feed.cadence, on_disk=False)
    if newest is None:
        return None
    cadence = min(feed.cadences[name] for name in counts_for(feed, newest.series))
    return cycle_of(newest.valid_time, cadence)


def _newest_radars(ledger: Ledger, feed: Feed, tile: str, *, newest: int, now: float) -> Radars | None:
    """Not every format lists the radars, so the newest list can be older than the newest data."""
    lists = files.radar_use(ledger, feed.grid.name, tile, start=newest - RECENT, end=newest, as_of=now)
    if not lists:
        return None
    listed_at, _ = lists[-1]
    return judge_tile(ledger, feed, tile, cycle=feed.nearest_cycle(listed_at), now=now).radars


class _LastCycles:
    """Of one tile. Each product is judged in its own cycles, since cadences and deadlines differ."""

    def __init__(self, ledger: Ledger, feed: Feed, tile: str, *, first_run: float, now: float) -> None:
        self._ledger = ledger
        self._feed = feed
        self._tile = tile
        self._first_run = first_run
        self._now = now
        self._judged: dict[int, TileStatus] = {}  # most products share their cycles

    def status(self, cycle: int) -> TileStatus:
        if cycle not in self._judged:
            status = judge_tile(self._ledger, self._feed, self._tile, cycle=cycle, now=self._now, dropouts=False)
            self._judged[cycle] = status
        return self._judged[cycle]

    def completeness(self, *, grace: float) -> float:
        return 1 - len(self._missing(grace=grace, cycles_back=0)) / len(self._feed.products)

    def incomplete_in_a_row(self) -> int:
        """Counted for each cadence apart: one missed hourly product is one cycle, though it shows for an hour."""
        cadences = self._feed.cadences
        always_incomplete = set(cadences.values())
        for cycles_back in range(MOST_INCOMPLETE_CYCLES):
            missing = self._missing(grace=self._feed.grace(self._tile), cycles_back=cycles_back)
            always_incomplete &= {cadences[name] for name in missing}
            if not always_incomplete:
                return cycles_back
        return MOST_INCOMPLETE_CYCLES

    def _missing(self, *, grace: float, cycles_back: int) -> list[str]:
        """The products that lack their last cycle past the deadline and `grace`, or one before it."""
        missing = []
        for name, cadence in self._feed.cadences.items():
            due_until = self._now - self._feed.deadline_for(self._tile, name) - grace
            cycle = (int(due_until // cadence) - cycles_back) * cadence
            if cycle >= self._first_run and name in self.status(cycle).missing:
                missing.append(name)
        return missing
