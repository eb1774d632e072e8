"""The log of events, and for each subscriber the ones that it has yet to be given."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from nmqfeed.store.ledger import Ledger, marks
from nmqfeed.times import DAY

KEPT = 7 * DAY  # how long a client of the event stream may be away


class Event(NamedTuple):
    id: int
    time: float
    file: int | None
    body: dict[str, Any]

    @property
    def label(self) -> str:
        tile = f" tile {self.body['tile']}" if "tile" in self.body else ""
        return f"{self.body['event']} {self.body.get('path') or self.body['time'] + tile}"


def publish(
    ledger: Ledger, body: dict[str, Any], subscribers: Iterable[str], now: float, *, file: int | None, replay: bool
) -> None:
    key = ledger.insert("events", time=now, replay=replay, file=file, body=json.dumps(body))
    for subscriber in subscribers:
        ledger.insert("outbox", subscriber=subscriber, event=key)


def first_time(ledger: Ledger, feed: str, cycle: int, event: str, tile: str = "") -> bool:
    """True once for each milestone of a cycle."""
    return (
        ledger.execute("INSERT OR IGNORE INTO milestones VALUES (?, ?, ?, ?)", feed, cycle, event, tile).rowcount == 1
    )


def passed(ledger: Ledger, feed: str, cycle: int, event: str) -> bool:
    return bool(ledger.value("SELECT 1 FROM milestones WHERE feed = ? AND cycle = ? AND event = ?", feed, cycle, event))


def _events(ledger: Ledger, rest: str, *parameters: object) -> list[Event]:
    rows = ledger.execute(f"SELECT id, time, file, body FROM {rest}", *parameters)
    return [Event(key, time, file, json.loads(body)) for key, time, file, body in rows]


def after(ledger: Ledger, key: int, limit: int) -> list[Event]:
    return _events(ledger, "events WHERE id > ? AND NOT replay ORDER BY id LIMIT ?", key, limit)


def newest_id(ledger: Ledger) -> int:
    return int(ledger.value("SELECT seq FROM sqlite_sequence WHERE name = 'events'"))


def oldest_id(ledger: Ledger) -> int:
    return int(ledger.value("SELECT min(id) FROM events") or newest_id(ledger) + 1)


def next_for(ledger: Ledger, subscriber: str) -> Event | None:
    found = _events(ledger, "outbox JOIN events ON id = event WHERE subscriber = ? ORDER BY event LIMIT 1", subscriber)
    return found[0] if found else None


def delivered(ledger: Ledger, subscriber: str, event: int) -> None:
    ledger.execute("DELETE FROM outbox WHERE subscriber = ? AND event = ?", subscriber, event)


def backlog(ledger: Ledger, subscriber: str) -> int:
    return int(ledger.value("SELECT count(*) FROM outbox WHERE subscriber = ?", subscriber))


def prune(ledger: Ledger, subscribers: list[str], now: float, limit: int = 5000) -> bool:
    """Drop old events from the front of the log, but none that a subscriber still waits for. True if more may go."""
    waited_for = [event.id for name in subscribers if (event := next_for(ledger, name))]
    rows = ledger.execute("SELECT id, time FROM events ORDER BY id LIMIT ?", limit + 1).fetchall()
    if not rows:
        return False
    keep_from = min([*waited_for, next((key for key, time in rows if time > now - KEPT), rows[-1][0])])
    ledger.execute(
        f"DELETE FROM outbox WHERE event < ? AND subscriber NOT IN ({marks(subscribers)})", keep_from, *subscribers
    )
    return ledger.execute("DELETE FROM events WHERE id < ?", keep_from).rowcount == limit
