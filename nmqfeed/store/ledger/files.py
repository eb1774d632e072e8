"""The ledger's record of archived files and their arrivals."""

import json
from collections.abc import Collection, Iterator
from dataclasses import asdict
from functools import lru_cache
from typing import Any

from nmqfeed.store import naming
from nmqfeed.store.ledger.connection import Ledger, marks
from nmqfeed.store.records import Accepted, Arrival, Outcome, Series, Staged, Version
from nmqfeed.util.times import DAY

_SELECT = """SELECT files.id, series, valid_time, digest, arrived, position, live, radars, covered, gzipped, current,
    expired, archived, size, sha256, (SELECT min(created) FROM arrivals WHERE file = files.id)
    FROM files {index} LEFT JOIN radar_lists ON radar_lists.id = radar_list WHERE """


def all_series(ledger: Ledger) -> dict[int, Series]:
    known: dict[int, Series] = ledger.cache.setdefault("series", {})
    for key, *columns, fields, unexpected in ledger.execute("SELECT * FROM series WHERE id > ?", len(known)):
        grid, tile, product, format, level = columns
        known[key] = Series(grid, tile, product, format, level, tuple(json.loads(fields)), bool(unexpected))
    return known


def series_id(ledger: Ledger, series: Series) -> int:
    identity = series[:5]
    found = next((key for key, known in all_series(ledger).items() if known[:5] == identity), None)
    return found or ledger.insert("series", **series._asdict() | {"fields": json.dumps(series.fields)})


@lru_cache(maxsize=256)
def radar_list(text: str) -> tuple[str, ...]:
    return tuple(json.loads(text))


def select(ledger: Ledger, where: str, *parameters: object, index: str = "") -> Iterator[Version]:
    series = all_series(ledger)
    for row in ledger.execute(_SELECT.format(index=index and f"INDEXED BY {index}") + where, *parameters):
        key, kind, valid_time, digest, arrived, position, live, radars, covered, gzipped, current, *rest = row
        expired, archived, size, sha256, created = rest
        yield Version(
            key, series.get(kind) or all_series(ledger)[kind], valid_time, digest.hex(), arrived, position, live,
            radars and radar_list(radars), covered, bool(gzipped), bool(current), expired, archived, size, sha256.hex(),
            created,
        )  # fmt: skip


def by_id(ledger: Ledger, key: int) -> Version | None:
    return next(select(ledger, "files.id = ?", key), None)


def last_id(ledger: Ledger) -> int:
    return int(ledger.value("SELECT max(id) FROM files") or 0)


def between(ledger: Ledger, series: Collection[int], start: float, end: float) -> list[Version]:
    """Every version in these series with a valid time from `start` to `end`, inclusive."""
    where = f"series IN ({marks(list(series))}) AND valid_time BETWEEN ? AND ?"
    return list(select(ledger, where, *series, start, end, index="files_by_series"))


def names_in(ledger: Ledger, folder: str) -> set[str]:
    """The paths that the ledger has in this folder of the archive, and in those that go with it."""
    series_folder, day = naming.parse_folder(folder) or ("", 0)
    keys = [key for key, series in all_series(ledger).items() if naming.series_folder(series) == series_folder]
    return (
        {naming.path(version) for version in between(ledger, keys, day, day + DAY - 1) if not version.expired}
        if keys
        else set()
    )


def on_disk(ledger: Ledger, after: int = 0) -> Iterator[Version]:
    """Every file that has not expired, by ID."""
    while page := list(select(ledger, "files.id > ? AND expired IS NULL ORDER BY files.id LIMIT 1000", after)):
        yield from page
        after = page[-1].id


def in_time_order(
    ledger: Ledger,
    series: Collection[int],
    start: float,
    end: float,
    *,
    after: tuple[int, int] = (-1, 0),
    earlier: bool = False,
) -> Iterator[Version]:
    """The files on disk, by valid time and ID, read a page at a time so that no reader holds up the WAL."""
    where = f"""series IN ({marks(list(series))}) AND valid_time BETWEEN ? AND ? AND (valid_time, files.id) > (?, ?)
        AND expired IS NULL AND (current OR ?) ORDER BY valid_time, files.id LIMIT 1000"""
    index = (
        "files_by_time" if len(series) > 8 else "files_by_series"
    )  # a rare series would mean reading past all others
    while page := list(select(ledger, where, *series, max(start, after[0]), end, *after, earlier, index=index)):
        yield from page
        after = page[-1].valid_time, page[-1].id


def latest(ledger: Ledger, series: Collection[int], until: float, *, on_disk: bool = True) -> Version | None:
    where = "series = ? AND valid_time <= ? AND current AND (expired IS NULL OR NOT ?) ORDER BY valid_time DESC LIMIT 1"
    newest = (v for key in series for v in select(ledger, where, key, until, on_disk, index="files_by_series"))
    return max(newest, key=lambda version: version.valid_time, default=None)


def insert(ledger: Ledger, series: int, staged: Staged, now: float, *, current: bool = False) -> int:
    verdict, arrival = staged.verdict, staged.arrival
    assert isinstance(verdict, Accepted)
    radars = None
    if verdict.radars:
        text = json.dumps(sorted(set(verdict.radars)), separators=(",", ":"))
        radars = ledger.value("SELECT id FROM radar_lists WHERE radars = ?", text) or ledger.insert(
            "radar_lists", radars=text
        )
    return ledger.insert(
        "files",
        series=series,
        valid_time=verdict.valid_time,
        digest=bytes.fromhex(verdict.digest),
        arrived=arrival.time,
        position=arrival.position,
        live=arrival.live,
        radar_list=radars,
        covered=verdict.covered,
        gzipped=verdict.gzipped,
        current=current,
        archived=int(now),
        size=staged.size,
        sha256=bytes.fromhex(staged.sha256),
        statistics=json.dumps(verdict.statistics, separators=(",", ":")),
        warnings=json.dumps(verdict.warnings) if verdict.warnings else None,
    )


def record_arrival(ledger: Ledger, column: str, key: int, arrival: Arrival, outcome: Outcome) -> bool:
    """Add an arrival of a `file` or a `refusal`. False if it is there already, as after a crash."""
    same = f"SELECT 1 FROM arrivals WHERE {column} = ? AND via = ? AND source = ? AND time = ? AND position = ?"
    if ledger.value(same, key, arrival.via, arrival.source, arrival.time, arrival.position):
        return False
    ledger.insert("arrivals", **{column: key}, outcome=outcome, **asdict(arrival))
    if column == "file":
        ledger.execute(
            """INSERT INTO radar_use SELECT grid, tile, valid_time, radar_list, ?
            FROM files JOIN series ON series.id = series WHERE files.id = ? AND radar_list NOT NULL
            ON CONFLICT (grid, tile, valid_time, radar_list) DO UPDATE SET arrived = min(arrived, excluded.arrived)""",
            arrival.time,
            key,
        )
    return True


def arrivals(ledger: Ledger, version: Version) -> list[Arrival]:
    sql = """SELECT via, source, time, position, product_id, origin, created FROM arrivals
        WHERE file = ? ORDER BY time, position"""
    return [Arrival(*row) for row in ledger.execute(sql, version.id)]


def findings(ledger: Ledger, version: Version) -> tuple[dict[str, list[Any]], list[str]]:
    """The statistics of each field, and the warnings."""
    statistics, warnings = ledger.execute("SELECT statistics, warnings FROM files WHERE id = ?", version.id).fetchone()
    return json.loads(statistics), json.loads(warnings or "[]")


def radar_use(
    ledger: Ledger, grid: str, tile: str, start: float, end: float, as_of: float
) -> list[tuple[int, tuple[str, ...]]]:
    sql = """SELECT valid_time, radars FROM radar_use JOIN radar_lists ON id = radar_list
        WHERE grid = ? AND tile = ? AND valid_time BETWEEN ? AND ? AND arrived <= ? ORDER BY valid_time"""
    return [(time, radar_list(radars)) for time, radars in ledger.execute(sql, grid, tile, start, end, as_of)]
