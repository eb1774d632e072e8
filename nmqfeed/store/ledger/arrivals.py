"""The table `arrivals`, with a row for each time that something came, and `radar_use`, which is kept beside it."""

from dataclasses import asdict
from typing import Literal

from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Arrival, Outcome


def record_file(ledger: Ledger, file: int, arrival: Arrival, outcome: Outcome) -> bool:
    """False if this very arrival is there already, as after a crash."""
    is_news = _record(ledger, "file", file, arrival, outcome)
    if is_news:
        sql = """INSERT INTO radar_use SELECT grid, tile, valid_time, radar_list, ?
            FROM files JOIN series ON series.id = series WHERE files.id = ? AND radar_list NOT NULL
            ON CONFLICT (grid, tile, valid_time, radar_list) DO UPDATE SET arrived = min(arrived, excluded.arrived)"""
        ledger.execute(sql, arrival.time, file)
    return is_news


def record_refusal(ledger: Ledger, refusal: int, arrival: Arrival) -> bool:
    """False if this very arrival is there already, as after a crash."""
    return _record(ledger, "refusal", refusal, arrival, Outcome.QUARANTINED)


def _record(ledger: Ledger, column: Literal["file", "refusal"], key: int, arrival: Arrival, outcome: Outcome) -> bool:
    same = f"SELECT 1 FROM arrivals WHERE {column} = ? AND via = ? AND source = ? AND time = ? AND position = ?"
    if ledger.value(same, key, arrival.via, arrival.source, arrival.time, arrival.position):
        return False
    ledger.insert("arrivals", **{column: key}, outcome=outcome, **asdict(arrival))
    return True


def last_id(ledger: Ledger) -> int:
    return int(ledger.value("SELECT max(id) FROM arrivals") or 0)
