"""Announce each cycle, once, when it can no longer change."""

from typing import NamedTuple

from nmqfeed.catalog.feed import Feed
from nmqfeed.completeness.rules import CycleStatus
from nmqfeed.config import Config
from nmqfeed.ingest.announcer import Announcer, cycle_event
from nmqfeed.queries.cycles import judge_cycles
from nmqfeed.store.ledger import bookmarks, milestones, outbox
from nmqfeed.store.ledger.connection import Ledger

_CYCLES_AT_ONCE = 50  # so that catching up after an outage does not hold up commits


class DueFinals(NamedTuple):
    cycles: list[int]
    final_through: float  # every cycle up to this time is now final


def due_finals(feed: Feed, final_through: float, until: float) -> DueFinals:
    """The cycles after `final_through` that were final by `until`.

    Where products have different deadlines, a cycle can be final before an earlier one. The mark stops at the earlier.
    """
    reach = final_through + feed.horizon + _CYCLES_AT_ONCE * max(feed.cadences.values())
    cycles = []
    mark = final_through
    is_unbroken = True
    for cycle in feed.cycles(final_through + 0.001, min(until, reach)):
        if cycle + feed.final_after(cycle) > until:
            is_unbroken = False
            continue
        cycles.append(cycle)
        if is_unbroken:
            mark = cycle
    return DueFinals(cycles, mark)


def announce_finals(config: Config, ledger: Ledger, feed: Feed, until: float, now: float) -> list[CycleStatus]:
    """All that had reached the site by `until` must be in the ledger, or it would be announced as missing."""
    final_through = bookmarks.final_through(ledger, feed.name)
    if final_through is None:
        # A feed is answerable from when it is first configured.
        bookmarks.set_final_through(ledger, feed.name, now)
        return []
    if until <= final_through:
        return []
    due = due_finals(feed, final_through, until)
    times = [cycle for cycle in due.cycles if not milestones.passed(ledger, feed.name, cycle, "cycle_final")]
    if not times and due.final_through == final_through:
        return []
    with ledger.transaction():
        cycles = judge_cycles(ledger, feed, times, now)
        for cycle in cycles:
            milestones.first_time(ledger, feed.name, cycle.time, "cycle_final")
            Announcer(config, ledger).publish(cycle_event("cycle_final", cycle), now)
        bookmarks.set_final_through(ledger, feed.name, due.final_through)
    return cycles


def withdraw_early_finals(config: Config, ledger: Ledger, now: float) -> None:
    """Take back the finals that a clock that was ahead has declared, so that they are announced in their time.

    Call inside a transaction, while the events still have their false times.
    """
    for event in outbox.cycle_events_after(ledger, now):
        feed = config.feeds.get(event.body["feed"])
        if event.body["event"] == "cycle_final" and not _is_final(feed, event.valid_time, now):
            outbox.withdraw(ledger, event.id)

    first_run = min(bookmarks.first_run(ledger) or 0, now)
    for name, final_through in bookmarks.all_final_through(ledger).items():
        feed = config.feeds.get(name)
        surely_final = now - feed.horizon if feed else now
        bookmarks.set_final_through(ledger, name, min(final_through, max(surely_final, first_run)))
        for cycle in milestones.final_cycles(ledger, name, after=surely_final):
            if not _is_final(feed, cycle, now):
                milestones.forget_final(ledger, name, cycle)


def _is_final(feed: Feed | None, cycle: int, now: float) -> bool:
    """Of a feed that has since been removed or changed, a cycle counts as final once its time has come."""
    if feed is None or not feed.due(cycle):
        return cycle <= now
    return cycle + feed.final_after(cycle) <= now
