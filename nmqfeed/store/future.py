"""Bring back the times that were recorded while the clock was ahead."""

import statistics
from contextlib import suppress
from typing import NamedTuple

from nmqfeed.store.archive import Archive, set_arrival
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger

TOLERANCE = 60  # seconds; a time that is no further ahead is left to pass by itself


class _Shift(NamedTuple):
    """Takes a time to `start + (time - first) * scale`, which keeps the order of arrivals."""

    start: float
    first: float
    scale: float


def latest_record(ledger: Ledger) -> float:
    """The latest time that nmqfeed's clock has left in the ledger, found without a scan."""
    questions = (
        "SELECT max(value) FROM meta WHERE key = 'first_run' OR key LIKE 'final_through %'",
        "SELECT archived FROM files ORDER BY id DESC LIMIT 1",
        "SELECT time FROM arrivals ORDER BY id DESC LIMIT 1",
        "SELECT time FROM events ORDER BY id DESC LIMIT 1",
    )
    return float(max(ledger.value(sql) or 0 for sql in questions))


def time_by_the_data(ledger: Ledger) -> float:
    """A time that has surely passed, whatever this machine's clock says: a valid time of the last files."""
    rows = ledger.execute("SELECT valid_time FROM files ORDER BY id DESC LIMIT 25")
    return float(statistics.median_low([valid_time for (valid_time,) in rows] or [0]))


def pull_back(archive: Archive, now: float, step: float | None) -> None:
    """Call inside a transaction. `step` is how far the clock was set back, if that is known."""
    ledger = archive.ledger
    if shift := _shift_for_arrivals(ledger, now, step):
        _shift_arrivals(archive, now, shift)
    ledger.execute("UPDATE meta SET value = ?1 WHERE key = 'first_run' AND value > ?1", now)
    for table, column in (
        ("files", "archived"),
        ("files", "expired"),
        ("quarantine", "time"),
        ("quarantine", "removed"),
        ("events", "time"),
    ):
        ledger.execute(f"UPDATE {table} SET {column} = ?1 WHERE {column} > ?1", int(now))


def _shift_for_arrivals(ledger: Ledger, now: float, step: float | None) -> _Shift | None:
    sql = "SELECT min(id), min(time), max(time) FROM arrivals WHERE time > ?"
    first_id, first, last = ledger.execute(sql, now).fetchone()
    if first_id is None:
        return None
    step = max(step or 0, last - now)
    # None may come to lie before an arrival that it followed, or an earlier version would count as the later one.
    before = ledger.value("SELECT max(time) FROM arrivals WHERE id < ?", first_id) or 0
    start = max(first - step, before + 0.001)
    end = max(last - step, start + 0.001)
    return _Shift(start, first, scale=(end - start) / (last - first) if last > first else 1)


def _shift_arrivals(archive: Archive, now: float, shift: _Shift) -> None:
    ledger = archive.ledger
    moved = ledger.execute("SELECT id FROM files WHERE arrived > ?", now).fetchall()
    for table, column in (("files", "arrived"), ("files", "live"), ("arrivals", "time"), ("radar_use", "arrived")):
        sql = f"UPDATE {table} SET {column} = ? + ({column} - ?) * ? WHERE {column} > ?"
        ledger.execute(sql, shift.start, shift.first, shift.scale, now)
    for (key,) in moved:
        version = files.by_id(ledger, key)
        if version and not version.expired:
            with suppress(FileNotFoundError):
                set_arrival(archive.path(version), version.arrived, version.live is not None)
