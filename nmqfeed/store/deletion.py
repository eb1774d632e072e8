"""Delete what retention names. The rows stay, so completeness outlives the files."""

import itertools
import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nmqfeed.config import Config
from nmqfeed.store import disks, staging
from nmqfeed.store.archive import Archive
from nmqfeed.store.errors import is_disk_full
from nmqfeed.store.ledger import files, seen
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.quarantine import Entry, Quarantine
from nmqfeed.store.records import Version
from nmqfeed.store.retention import Expiry

_BATCH = 100  # ingest waits while a batch is deleted


@contextmanager
def opened(config: Config) -> Iterator["Deleter"]:
    """This needs no room on the disk, unlike a committer: it is how room is made."""
    disks.require_mounts(config)
    with Ledger(config.data_dir, write=True, create=False) as ledger, staging.one_of_the_writers(config.data_dir):
        archive = Archive(config.layout.archive, ledger)
        archive.disk.confirm()
        yield Deleter(archive, Quarantine(config.layout.quarantine, ledger))


class Deleter:
    def __init__(self, archive: Archive, quarantine: Quarantine) -> None:
        self._archive, self._quarantine, self.ledger = archive, quarantine, archive.ledger

    def delete(
        self, expiries: Iterable[Expiry], now: float, charge: Callable[[], None] = lambda: None
    ) -> Iterator[list[Expiry]]:
        """Yields each batch once it is gone. `charge` writes what must be in the ledger by then."""
        remaining = iter(expiries)
        unrecorded: list[Expiry] = []
        no_room = None
        while batch := list(itertools.islice(remaining, _BATCH)):
            unrecorded += batch
            try:
                self._delete(unrecorded, now, charge)
            except sqlite3.OperationalError as error:
                if not is_disk_full(error):
                    raise
                no_room = error  # the files are gone; with the next ones there may be room to say so
                continue
            yield unrecorded
            unrecorded, no_room = [], None
        if no_room:
            raise no_room

    def _delete(self, batch: list[Expiry], now: float, charge: Callable[[], None]) -> None:
        ledger, archive = self.ledger, self._archive
        named = [expiry.item for expiry in batch if isinstance(expiry.item, Version)]
        entries = [expiry.item for expiry in batch if isinstance(expiry.item, Entry)]
        # The note is for `settle`, after a crash. On a full disk the files must go without it.
        with suppress(sqlite3.OperationalError), ledger.transaction():
            ledger.put("expiring", json.dumps([version.id for version in named]))
            charge()
        with archive.transaction():
            versions = list(self._as_they_are_now(named))
            # All files go before any row changes, so that a full disk gets room for the commit.
            for version in versions:
                archive.path(version).unlink(missing_ok=True)
                remove_empty_folders(archive.path(version).parent, archive.root)
            for entry in entries:
                self._quarantine.remove(entry, now)
            for version in versions:
                mark_gone(ledger, version, now)
            ledger.put("expiring", None)
            charge()

    def _as_they_are_now(self, named: list[Version]) -> Iterator[Version]:
        """Since it was named, a file may have moved to revisions/, or have expired and been brought back."""
        for version in named:
            fresh = files.by_id(self.ledger, version.id)
            if fresh and fresh.archived == version.archived:
                yield fresh


def settle(archive: Archive, now: float) -> None:
    """Record the deletions of a batch that a crash cut short."""
    if not archive.ledger.get("expiring"):
        return
    with archive.transaction():
        for key in json.loads(archive.ledger.get("expiring") or "[]"):
            version = files.by_id(archive.ledger, key)
            if version and not version.expired and not archive.path(version).exists():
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
