"""Turn commits into events, in the ledger transaction that causes them, and say which subscribers are owed each."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nmqfeed.catalog import tile_name
from nmqfeed.catalog.feed import Feed
from nmqfeed.completeness.rules import CycleStatus, TileStatus, Timeliness, cycles_of
from nmqfeed.config import Config
from nmqfeed.config.subscribers import Subscriber
from nmqfeed.queries.cycles import judge_cycles
from nmqfeed.queries.feeds import counts_for
from nmqfeed.queries.files import file_json
from nmqfeed.store.archive import Added
from nmqfeed.store.ledger import milestones, outbox
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Outcome, Version
from nmqfeed.store.selection import Selection
from nmqfeed.util.times import iso

EventBody = dict[str, Any]  # the JSON that subscribers and the event stream are given
_BEST_TO_WORST: tuple[Timeliness, ...] = ("on_time", "delayed", "late")


class Punctuality(NamedTuple):
    feed: str
    latency: float | None  # None for a revision, which would hide how soon products first come
    timeliness: Timeliness


class CompletedCycle(NamedTuple):
    feed: str
    time: int


@dataclass(frozen=True)
class News:
    """What one file means for the feeds that expect it."""

    punctuality: list[Punctuality] = field(default_factory=list)
    completed: list[CompletedCycle] = field(default_factory=list)


def selection(config: Config, subscriber: Subscriber) -> Selection:
    return Selection(
        config.catalog,
        grids=subscriber.grids or (),
        tiles=subscriber.tiles or (),
        products=subscriber.products or (),
        formats=subscriber.formats or (),
    )


def cycle_event(name: str, cycle: CycleStatus, tile: str | None = None) -> EventBody:
    body = {"event": name, "feed": cycle.feed.name, "grid": cycle.feed.grid.name, "time": iso(cycle.time)}
    if tile:
        return body | {"tile": tile, "state": "complete"}
    return body | {"state": cycle.state, "tiles": {tile.tile: tile.state for tile in cycle.tiles}}


class Announcer:
    """Call its methods inside a transaction."""

    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config = config
        self._ledger = ledger

    def wants(self, subscriber: Subscriber, body: EventBody, version: Version | None) -> bool:
        """`version` is the event's file, or None for the event of a tile or a cycle."""
        if body["event"] not in subscriber.events:
            return False
        chosen = selection(self._config, subscriber)
        if version:
            feeds = [name for name, feed in self._config.feeds.items() if counts_for(feed, version.series)]
            passes_filters = chosen.has(version.series)
        else:
            feeds = [body["feed"]]
            passes_filters = chosen.has_place(body["grid"], body.get("tile"))
        is_of_its_feeds = not subscriber.feeds or any(tile_name(word, feeds) for word in subscriber.feeds)
        return passes_filters and is_of_its_feeds

    def publish(self, body: EventBody, now: float, version: Version | None = None) -> None:
        owed = [name for name, subscriber in self._config.subscribers.items() if self.wants(subscriber, body, version)]
        outbox.publish(self._ledger, body, owed, now, file=version.id if version else None, replay=False)

    def added(self, added: Added, now: float) -> News:
        """Announce a file that has been added to the archive, and the tiles and cycles that it completes."""
        # Only a new current version is announced: an earlier one that is processed late must not replace it downstream.
        if added.promoted:
            name = "file_archived" if added.outcome == Outcome.ARCHIVED else "file_revised"
            self.publish({"event": name} | file_json(added.promoted), now, added.promoted)
        news = News()
        if not added.promoted and not added.first_live:
            return news
        tile = added.version.series.tile
        for feed in self._config.feeds.values():
            for time in _cycles_served(feed, added.version):
                (cycle,) = judge_cycles(self._ledger, feed, [time], now, tiles=[tile], dropouts=False)
                if punctuality := _punctuality(added, feed, time, cycle.tiles[0]):
                    news.punctuality.append(punctuality)
                if self._announce_if_complete(cycle, now):
                    news.completed.append(CompletedCycle(feed.name, time))
        return news

    def _announce_if_complete(self, of_one_tile: CycleStatus, now: float) -> bool:
        """Announce the tile if it has just become complete, and then its cycle. True if the cycle was announced."""
        feed, time = of_one_tile.feed, of_one_tile.time
        (tile,) = of_one_tile.tiles
        if tile.state != "complete":
            return False
        is_first_time = milestones.first_time(self._ledger, feed.name, time, "tile_complete", tile.tile)
        if not is_first_time:
            return False
        self.publish(cycle_event("tile_complete", of_one_tile, tile.tile), now)

        (cycle,) = judge_cycles(self._ledger, feed, [time], now, dropouts=False)
        if cycle.state != "complete":
            return False
        is_first_time = milestones.first_time(self._ledger, feed.name, time, "cycle_complete")
        if is_first_time:
            self.publish(cycle_event("cycle_complete", cycle), now)
        return is_first_time


def _cycles_served(feed: Feed, version: Version) -> set[int]:
    """Usually one, but a file's fields can have different cadences."""
    products = counts_for(feed, version.series)
    return {cycle for name, cycle in cycles_of(feed, version) if name in products}


def _punctuality(added: Added, feed: Feed, cycle: int, tile: TileStatus) -> Punctuality | None:
    """None if the file brought nothing new by the live feed. Of several fields, the least punctual counts."""
    version = added.version
    marks = [timing.timeliness for timing in tile.timings if timing.version.id == version.id]
    if not marks or not added.first_live or version.live is None:
        return None
    latency = None if added.outcome == Outcome.REVISED else version.live - cycle
    return Punctuality(feed.name, latency, timeliness=max(marks, key=_BEST_TO_WORST.index))
