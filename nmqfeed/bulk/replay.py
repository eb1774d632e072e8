"""`nmqfeed subscribers replay`: queue a period's events again, for one subscriber."""

import heapq
import itertools
from collections.abc import Iterator
from typing import Any

from nmqfeed.config import Config
from nmqfeed.ingest.announcer import Announcer, cycle_event, selection
from nmqfeed.queries.choices import RECENT
from nmqfeed.queries.cycles import cycles_in_range
from nmqfeed.queries.files import describe_file
from nmqfeed.store.ledger import files, outbox
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Version

_Event = tuple[float, dict[str, Any], Version | None]  # with the time that it is sorted by


def _milestones(ledger: Ledger, config: Config, start: float, end: float, now: float) -> Iterator[_Event]:
    first, last = ledger.execute(
        "SELECT (SELECT min(valid_time) FROM files), (SELECT max(valid_time) FROM files)"
    ).fetchone()
    if first is None:
        return
    span = max(start, first - RECENT), min(end, max(now, last))
    for cycle in cycles_in_range(ledger, list(config.feeds.values()), *span, now):
        after_its_files = cycle.time + cycle.feed.cadence * 0.9
        events = [cycle_event("tile_complete", cycle, tile.tile) for tile in cycle.tiles if tile.state == "complete"]
        events += [cycle_event("cycle_complete", cycle)] * (cycle.state == "complete")
        events += [cycle_event("cycle_final", cycle)] * cycle.final
        yield from ((after_its_files, body, None) for body in events)


def replay(ledger: Ledger, config: Config, name: str, start: float, end: float, now: float) -> int:
    """Each product is sent once, in its current version. Returns how many events were queued."""
    subscriber, announcer, count = config.subscribers[name], Announcer(config, ledger), 0
    kind = "file_archived" if "file_archived" in subscriber.events else "file_revised"
    versions = files.in_time_order(ledger, selection(config, subscriber).series(ledger), start, end)
    if kind == "file_revised":
        versions = (
            v
            for v in versions
            if len(files.between(ledger, [files.series_id(ledger, v.series)], v.valid_time, v.valid_time)) > 1
        )
    archived: Iterator[_Event] = ((v.valid_time, {"event": kind} | describe_file(v), v) for v in versions)
    of_cycles = any(not event.startswith("file_") for event in subscriber.events)
    events = heapq.merge(
        archived, _milestones(ledger, config, start, end, now) if of_cycles else (), key=lambda event: event[0]
    )
    wanted = ((body, version) for _, body, version in events if announcer.wants(subscriber, body, version))
    while batch := list(itertools.islice(wanted, 500)):
        with ledger.transaction():
            for body, version in batch:
                outbox.publish(
                    ledger, body | {"replay": True}, [name], now, file=version.id if version else None, replay=True
                )
        count += len(batch)
    return count
