"""Turn commits and passing deadlines into events, in the ledger transaction that causes them."""

import json
from typing import Any, NamedTuple

from nmqfeed.catalog import tile_name
from nmqfeed.catalog.feed import Feed
from nmqfeed.completeness.rules import CycleStatus, Timeliness, cycles_of
from nmqfeed.config import Config
from nmqfeed.config.subscribers import Subscriber
from nmqfeed.queries.cycles import judge_cycles
from nmqfeed.queries.feeds import counts_for
from nmqfeed.queries.files import describe_file
from nmqfeed.store.archive import Added
from nmqfeed.store.ledger import outbox
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Outcome, Version
from nmqfeed.store.selection import Selection
from nmqfeed.util.times import iso, parse_time

_FINALS_AT_ONCE = 50


class Punctuality(NamedTuple):
    feed: str
    latency: float | None  # None for a revision, which would hide how soon products first come
    timeliness: Timeliness


def selection(config: Config, subscriber: Subscriber) -> Selection:
    lists = (subscriber.grids, subscriber.tiles, subscriber.products, subscriber.formats)
    return Selection(config.catalog, *(words or () for words in lists))


def cycle_event(name: str, cycle: CycleStatus, tile: str | None = None) -> dict[str, Any]:
    body = {"event": name, "feed": cycle.feed.name, "grid": cycle.feed.grid.name, "time": iso(cycle.time)}
    if tile:
        return body | {"tile": tile, "state": "complete"}
    return body | {"state": cycle.state, "tiles": {tile.tile: tile.state for tile in cycle.tiles}}


class Announcer:
    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config, self._ledger = config, ledger

    def wants(self, subscriber: Subscriber, body: dict[str, Any], version: Version | None) -> bool:
        chosen = selection(self._config, subscriber)
        if version:
            feeds = [name for name, feed in self._config.feeds.items() if counts_for(feed, version.series)]
            matches = chosen.has(version.series)
        else:
            feeds, matches = [body["feed"]], chosen.has_place(body["grid"], body.get("tile"))
        in_feed = not subscriber.feeds or any(tile_name(word, feeds) for word in subscriber.feeds)
        return body["event"] in subscriber.events and matches and in_feed

    def _publish(self, body: dict[str, Any], now: float, version: Version | None = None) -> dict[str, Any]:
        names = [name for name, subscriber in self._config.subscribers.items() if self.wants(subscriber, body, version)]
        outbox.publish(self._ledger, body, names, now, file=version.id if version else None, replay=False)
        return body

    def added(self, added: Added, now: float) -> tuple[list[Punctuality], list[dict[str, Any]]]:
        """How punctual the file was in each feed that expects it, and the tiles and cycles that it completes."""
        if added.promoted:  # an earlier version that is processed late must not replace the current one downstream
            name = "file_archived" if added.outcome == Outcome.ARCHIVED else "file_revised"
            self._publish({"event": name} | describe_file(added.promoted), now, added.promoted)
        version, ledger = added.version, self._ledger
        punctuality, completed = [], []
        for feed in self._config.feeds.values() if added.promoted or added.first_live else ():
            fields = counts_for(feed, version.series)
            for time in {cycle for name, cycle in cycles_of(feed, version) if name in fields}:
                (cycle,) = judge_cycles(ledger, feed, [time], now, tiles=[version.series.tile], dropouts=False)
                (tile,) = cycle.tiles
                own = {timing.timeliness for timing in tile.timings if timing.version.id == version.id}
                if own and added.first_live and version.live:
                    latency = None if added.outcome == Outcome.REVISED else version.live - time
                    punctuality.append(
                        Punctuality(feed.name, latency, max(own, key=("on_time", "delayed", "late").index))
                    )
                if tile.state == "complete" and outbox.first_time(ledger, feed.name, time, "tile_complete", tile.tile):
                    completed.append(self._publish(cycle_event("tile_complete", cycle, tile.tile), now))
                    (cycle,) = judge_cycles(ledger, feed, [time], now, dropouts=False)
                    if cycle.state == "complete" and outbox.first_time(ledger, feed.name, time, "cycle_complete"):
                        completed.append(self._publish(cycle_event("cycle_complete", cycle), now))
        return punctuality, completed

    def finalize(self, feed: Feed, until: float, now: float) -> list[CycleStatus]:
        """Announce, once each, the cycles that were final by `until`: all that had arrived by then has been read."""
        ledger, key = self._ledger, f"final_through {feed.name}"
        if (through := ledger.get(key)) is None:
            ledger.put(key, through := now)  # a feed is answerable from when it is first configured
        if until <= through:
            return []
        final, unbroken = [], through
        waiting = False
        for time in feed.cycles(
            through + 1e-3, min(until, through + feed.horizon + _FINALS_AT_ONCE * max(feed.cadences.values()))
        ):
            if time + feed.final_after(time) > until:
                waiting = True  # with products on different deadlines, a later cycle can be final sooner
                continue
            if not waiting:
                unbroken = time
            if not outbox.passed(ledger, feed.name, time, "cycle_final"):
                final.append(time)
        if not final and unbroken == through:
            return []
        with ledger.transaction():
            cycles = judge_cycles(ledger, feed, final, now)
            for cycle in cycles:
                outbox.first_time(ledger, feed.name, cycle.time, "cycle_final")
                self._publish(cycle_event("cycle_final", cycle), now)
            ledger.put(key, unbroken)
        return cycles

    def reopen(self, now: float) -> None:
        """Take back the finals that a clock that was ahead has declared, so that they are announced in their time.

        Call inside a transaction, while the events still have their false times.
        """
        ledger, feeds = self._ledger, self._config.feeds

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
