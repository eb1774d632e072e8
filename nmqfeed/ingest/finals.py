"""Announce each cycle, once, when it can no longer change."""

import json
from typing import NamedTuple

from nmqfeed.catalog.feed import Feed
from nmqfeed.completeness.rules import CycleStatus
from nmqfeed.config import Config
from nmqfeed.ingest.announcer import Announcer, cycle_event
from nmqfeed.queries.cycles import judge_cycles
from nmqfeed.store.ledger import outbox
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.util.times import parse_time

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
    key = f"final_through {feed.name}"
    final_through = ledger.get(key)
    if final_through is None:
        ledger.put(key, now)  # a feed is answerable from when it is first configured
        return []
    if until <= final_through:
        return []
    due = due_finals(feed, final_through, until)
    times = [cycle for cycle in due.cycles if not outbox.passed(ledger, feed.name, cycle, "cycle_final")]
    if not times and due.final_through == final_through:
        return []
    with ledger.transaction():
        cycles = judge_cycles(ledger, feed, times, now)
        for cycle in cycles:
            outbox.first_time(ledger, feed.name, cycle.time, "cycle_final")
            Announcer(config, ledger).publish(cycle_event("cycle_final", cycle), now)
        ledger.put(key, due.final_through)
    return cycles


def withdraw_early_finals(config: Config, ledger: Ledger, now: float) -> None:
    """Take back the finals that a clock that was ahead has declared, so that they are announced in their time.

    Call inside a transaction, while the events still have their false times.
    """
    feeds = config.feeds

    def is_final(name: str, cycle: int) -> bool:
        feed = feeds.get(name)
        return cycle + (feed.final_after(cycle) if feed and feed.due(cycle) else 0) <= now

    for key, text in ledger.execute("SELECT id, body FROM events WHERE time > ? AND file IS NULL", now).fetchall():
        body = json.loads(text)
        if body["event"] == "cycle_final" and not is_final(body["feed"], int(parse_time(body["time"], now))):
            ledger.execute("DELETE FROM outbox WHERE event = ?", key)
            ledger.execute("DELETE FROM events WHERE id = ?", key)
    for (key,) in ledger.execute("SELECT key FROM meta WHERE key LIKE 'final_through %'").fetchall():
        name = key.removeprefix("final_through ")
        all_final_until = now - feeds[name].horizon if name in feeds else now
        first_run = min(ledger.get("first_run") or 0, now)
        ledger.put(key, min(ledger.get(key), max(all_final_until, first_run)))
        finals = "FROM milestones WHERE feed = ? AND event = 'cycle_final'"
        for (cycle,) in ledger.execute(f"SELECT cycle {finals} AND cycle > ?", name, all_final_until).fetchall():
            if not is_final(name, cycle):
                ledger.execute(f"DELETE {finals} AND cycle = ?", name, cycle)
