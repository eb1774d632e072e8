"""Decide which files have had their time, and delete them. Their rows stay, so completeness outlives them."""

import heapq
import json
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nmqfeed.config import Config
from nmqfeed.store import files, naming, quarantine, seen
from nmqfeed.store.archive import Archive
from nmqfeed.store.ledger import Ledger
from nmqfeed.store.quarantine import Entry, Quarantine
from nmqfeed.store.records import Series, Version
from nmqfeed.store.selection import Selection

_PAGE = 50  # rows held for each series at once


class Expiry(NamedTuple):
    item: Version | Entry
    rule: str  # the key that asks for it

    @property
    def path(self) -> str:
        return f"archive/{naming.path(self.item)}" if isinstance(self.item, Version) else f"quarantine/{self.item.path}"


def lifetime(config: Config, series: Series) -> float:
    """A file with several fields is kept as long as any of them is wanted, unless its own folder has a rule."""
    rules = config.retention
    by_field: dict[str, float | None] = {}
    for word, keep in rules.products.items():
        chosen = Selection(config.catalog, products=[word]).fields(series)
        if chosen and len(chosen) == len(series.fields or [""]):
            return keep or float("inf")
        by_field |= dict.fromkeys(chosen, keep)
    return max(by_field.get(name, rules.keep) or float("inf") for name in series.fields or [""])


def _oldest_first(ledger: Ledger, config: Config, series: int, start: float, end: float) -> Iterator[Version]:
    """The unpinned files of a series that were archived after `start` and no later than `end`."""
    pinned = config.retention.pinned
    where = f"""series = ? AND expired IS NULL AND archived BETWEEN ? AND ? AND (archived, files.id) > (?, ?)
        {"AND valid_time NOT BETWEEN ? AND ? " * len(pinned)} ORDER BY archived, files.id LIMIT {_PAGE}"""
    ends = [time for period in pinned for time in (period.start, period.end)]
    after = (start, 1 << 62)
    while page := list(files.select(ledger, where, series, after[0], end, *after, *ends, index="files_by_age")):
        yield from page
        after = page[-1].archived, page[-1].id


def plan(ledger: Ledger, config: Config, now: float) -> Iterator[Expiry]:
    """What to delete, lazily. It is the same whether or not the caller deletes as it goes."""
    rules, root = config.retention, config.data_dir / "archive"
    cutoffs = {key: max(-1, now - lifetime(config, series)) for key, series in files.all_series(ledger).items()}
    excess = {}
    if rules.max_size is not None:
        excess["max_size"] = ledger.get("archive_bytes") - rules.max_size
    if rules.min_free is not None and root.is_dir():
        excess["min_free"] = rules.min_free - shutil.disk_usage(root).free
    freed = 0
    for key, cutoff in cutoffs.items():
        for version in _oldest_first(ledger, config, key, -1, cutoff):
            freed += version.size
            yield Expiry(version, "keep")
    if excess and freed < max(excess.values()):
        rule = max(excess, key=excess.__getitem__)
        younger = (_oldest_first(ledger, config, key, cutoff, float("inf")) for key, cutoff in cutoffs.items())
        for version in heapq.merge(*younger, key=lambda version: (version.archived, version.valid_time, version.id)):
            yield Expiry(version, rule)
            if (freed := freed + version.size) >= excess[rule]:
                break
    held = quarantine.totals(ledger)[1]
    for entry in quarantine.entries(ledger):
        too_old = rules.quarantine is not None and entry.time <= now - rules.quarantine
        if not too_old and held <= rules.quarantine_max_size:
            break
        held -= entry.size
        yield Expiry(entry, "quarantine" if too_old else "quarantine_max_size")


def delete(archive: Archive, refused: Quarantine, expiries: Iterable[Expiry], now: float) -> None:
    """Files go before their rows change, so that a full disk gets room for the commit."""
    ledger, batch = archive.ledger, list(expiries)
    with suppress(sqlite3.OperationalError):  # for `settle`; on a full disk the files must go all the same
        ledger.put("expiring", json.dumps([item.id for item, _ in batch if isinstance(item, Version)]))
    with ledger.transaction():
        for item, _ in batch:
            if isinstance(item, Entry):
                refused.remove(item, now)
            elif (
                version := files.by_id(ledger, item.id)
            ) and version.archived == item.archived:  # it may have moved since
                archive.path(version).unlink(missing_ok=True)
                remove_empty_folders(archive.path(version).parent, archive.root)
                mark_gone(ledger, version, now)
        ledger.put("expiring", None)


def settle(archive: Archive, now: float) -> None:
    """Record the deletions of a batch that a crash cut short."""
    if pending := archive.ledger.get("expiring"):
        with archive.ledger.transaction():
            for key in json.loads(pending):
                if (
                    (version := files.by_id(archive.ledger, key))
                    and not version.expired
                    and not archive.path(version).exists()
                ):
                    mark_gone(archive.ledger, version, now)
            archive.ledger.put("expiring", None)


def mark_gone(ledger: Ledger, version: Version, now: float) -> None:
    ledger.execute("UPDATE files SET expired = ? WHERE id = ?", int(now), version.id)
    # An `ingest` of the same file is a request to have it back, and must not be skipped as done.
    seen.forget(ledger, "ingest", (arrival.source for arrival in files.arrivals(ledger, version)))


def remove_empty_folders(folder: Path, root: Path) -> None:
    with suppress(OSError):
        while folder != root:
            folder.rmdir()
            folder = folder.parent
