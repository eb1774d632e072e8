"""Refused bytes, each with its reason in a JSON file beside it."""

import json
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from nmqfeed.store import naming
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Arrival, Outcome, Refused, Staged
from nmqfeed.util import durable
from nmqfeed.util.times import iso

NOTE_SUFFIX = ".reason.json"


@dataclass(frozen=True)
class Entry:
    id: int
    path: str  # below quarantine/
    time: float
    size: int
    note: dict[str, Any]

    @property
    def arrival(self) -> Arrival:
        return Arrival(**self.note["arrival"])

    def to_json(self) -> dict[str, Any]:
        return {"id": self.id, "path": self.path} | {key: value for key, value in self.note.items() if key != "arrival"}


def entries(ledger: Ledger, *, newest: int | None = None) -> Iterator[Entry]:
    """All, oldest first; or the `newest` few, newest first."""
    sql = "SELECT id, path, time, size, note FROM quarantine WHERE removed IS NULL ORDER BY time"
    for key, path, time, size, note in ledger.execute(sql + (f" DESC LIMIT {newest:d}" if newest else "")).fetchall():
        yield Entry(key, path, time, size, json.loads(note))


def totals(ledger: Ledger) -> tuple[int, int]:
    """Files and bytes."""
    count, size = ledger.execute("SELECT count(*), total(size) FROM quarantine WHERE removed IS NULL").fetchone()
    return count, int(size)


class Quarantine:
    """Call its methods inside a transaction."""

    def __init__(self, root: Path, ledger: Ledger) -> None:
        self.root, self.ledger = root, ledger

    def prepare(self, verdict: Refused) -> None:
        durable.make_writable(self.root / verdict.reason)

    def add(self, staged: Staged, now: float) -> tuple[str, bool]:
        """The entry's path, and whether this arrival is news. The same bytes from the same source share an entry."""
        verdict, arrival = staged.verdict, staged.arrival
        assert isinstance(verdict, Refused)
        name = re.sub(r"[^A-Za-z0-9._-]", "_", arrival.source.rpartition("/")[2])[-80:]
        path = f"{verdict.reason}/{naming.short_hash(arrival.source + staged.sha256, 12)}-{name}"
        note = {
            "reason": verdict.reason,
            "message": verdict.message,
            "source": arrival.source,
            "quarantined": iso(now),
            "size": staged.size,
            "sha256": staged.sha256 if verdict.copied else None,
            "arrival": asdict(arrival),
        }
        if verdict.copied:
            durable.link(Path(staged.path), self.root / path)
        draft = Path(staged.path + NOTE_SUFFIX)
        draft.unlink(missing_ok=True)
        draft.write_text(json.dumps(note, indent=2) + "\n")
        durable.sync(draft)
        durable.link(draft, self.root / (path + NOTE_SUFFIX))
        return path, self.record(path, note, now)

    def record(self, path: str, note: dict[str, Any], time: float) -> bool:
        self.ledger.execute(
            """INSERT INTO quarantine (path, time, size, note) VALUES (?, ?, ?, ?)
            ON CONFLICT (path) DO UPDATE SET time = excluded.time, note = excluded.note, removed = NULL""",
            *(path, time, note["size"] if note["sha256"] else 0, json.dumps(note)),
        )
        key = self.ledger.value("SELECT id FROM quarantine WHERE path = ?", path)
        return files.record_arrival(self.ledger, "refusal", key, Arrival(**note["arrival"]), Outcome.QUARANTINED)

    def remove(self, entry: Entry, now: float) -> None:
        (self.root / entry.path).unlink(missing_ok=True)
        (self.root / (entry.path + NOTE_SUFFIX)).unlink(missing_ok=True)
        self.ledger.execute("UPDATE quarantine SET removed = ? WHERE id = ?", int(now), entry.id)
