"""Put a staged product in the archive. Every step can be repeated, and none ever removes the only copy."""

import filecmp
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from nmqfeed.store import naming
from nmqfeed.store.disks import ArchiveDisk
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Accepted, Outcome, Staged, Version, succession
from nmqfeed.util import durable


@dataclass(frozen=True)
class Added:
    outcome: Outcome
    version: Version
    is_news: bool  # False if this very arrival had been recorded before
    first_live: bool  # this content had not come by the live feed until now
    promoted: Version | None  # the new current version, if that changed
    versions: int


def set_arrival(path: Path | str, arrived: float, live: bool) -> None:
    """The modification time is the arrival, and its last nanosecond says "live", so a lost ledger can be rebuilt."""
    os.utime(path, ns=(nanoseconds := round(arrived * 1e6) * 1000 + live, nanoseconds))


def get_arrival(status: os.stat_result) -> tuple[float, bool]:
    return status.st_mtime_ns // 1000 / 1e6, status.st_mtime_ns % 1000 == 1


def _same(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and (one.samefile(other) or filecmp.cmp(one, other, shallow=False))


class Archive:
    def __init__(self, root: Path, ledger: Ledger) -> None:
        self.root, self.ledger = root, ledger
        self.disk = ArchiveDisk(root, ledger)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """For every change to the archive. It is recorded only if the disk was there both before and after."""
        with self.ledger.transaction():
            self.disk.confirm()
            yield
            self.disk.confirm()

    def path(self, version: Version, current: bool | None = None) -> Path:
        return self.root / naming.path(version, current)

    def prepare(self, verdict: Accepted) -> None:
        """Fail now, while nothing is half done, if this product's folder cannot be written."""
        self.disk.confirm()
        folder = self.root / naming.folder(verdict.series, verdict.valid_time)
        durable.make_writable(folder)
        if (folder / naming.REVISIONS).exists():
            durable.make_writable(folder / naming.REVISIONS)

    def add(self, staged: Staged, now: float) -> Added:
        """Call inside a transaction, and `tidy` in another after it."""
        verdict, arrival, ledger = staged.verdict, staged.arrival, self.ledger
        assert isinstance(verdict, Accepted)
        series = files.series_id(ledger, verdict.series)
        before = files.between(ledger, [series], verdict.valid_time, verdict.valid_time)
        known = next((version for version in before if version.digest == verdict.digest), None)
        if known is None:
            key, outcome, keep = (
                files.insert(ledger, series, staged, now),
                Outcome.REVISED if before else Outcome.ARCHIVED,
                True,
            )
        else:
            # A lost file is put back. An expired one only on request, since it may still be lying in the spool.
            keep = arrival.via == "ingest" if known.expired else not self.path(known).exists()
            key, outcome = known.id, Outcome.ARCHIVED if keep and known.expired else Outcome.DUPLICATE
            self._amend(known, staged, now, keep)
        is_news = files.record_arrival(ledger, "file", key, arrival, outcome)

        versions = files.between(ledger, [series], verdict.valid_time, verdict.valid_time)
        old = next((version for version in before if version.current), None)
        new = succession(versions)[-1]
        this = next(version for version in versions if version.id == key)._replace(current=new.id == key)
        changed = old is None or old.id != new.id
        if old and changed and not old.expired and self.path(old).exists() and not self.path(old, False).exists():
            durable.link(self.path(old), self.path(old, False))
        if keep:
            set_arrival(staged.path, this.arrived, this.live is not None)
            self._put(Path(staged.path), this, versions)
        elif not this.expired and known and (known.arrived, known.live) != (this.arrived, this.live):
            demoted = self.path(known, False)
            set_arrival(demoted if demoted.exists() else self.path(known), this.arrived, this.live is not None)
        if changed:
            if new.id != key and not new.expired and self.path(new, False).exists():
                self._put(self.path(new, False), new._replace(current=True), versions)
            where = "series = ? AND valid_time = ?"
            ledger.execute(f"UPDATE files SET current = (id = ?) WHERE {where}", new.id, series, verdict.valid_time)
        first_live = is_news and arrival.live is not None and (known is None or known.live is None)
        promoted = new._replace(current=True) if changed or (outcome == Outcome.ARCHIVED and this.current) else None
        return Added(outcome, this, is_news, first_live, promoted, len(versions))

    def _amend(self, known: Version, staged: Staged, now: float, keep: bool) -> None:
        """A version dates from its first arrival, which need not be the first to be processed."""
        arrival = staged.arrival
        assert isinstance(staged.verdict, Accepted)
        arrived, position = min((known.arrived, known.position), (arrival.time, arrival.position))
        live = min((time for time in (known.live, arrival.live) if time is not None), default=None)
        self.ledger.execute(
            "UPDATE files SET arrived = ?, position = ?, live = ? WHERE id = ?", arrived, position, live, known.id
        )
        if keep:
            self.ledger.execute(
                "UPDATE files SET expired = NULL, archived = ?, gzipped = ?, size = ?, sha256 = ? WHERE id = ?",
                *(int(now), staged.verdict.gzipped, staged.size, bytes.fromhex(staged.sha256), known.id),
            )

    def _put(self, source: Path, version: Version, versions: list[Version]) -> None:
        target = self.path(version)
        if target.exists() and not _same(target, source) and not self._kept_elsewhere(target, versions):
            # The ledger does not know this file, perhaps because it was lost. `reindex` will take it in.
            durable.link(target, target.with_name(f"{target.name}.found-{target.stat().st_mtime_ns}"))
        durable.link(source, target)

    def _kept_elsewhere(self, path: Path, versions: list[Version]) -> bool:
        return any(path != (copy := self.path(version, False)) and _same(path, copy) for version in versions)

    def tidy(self, version: Version) -> None:
        """Remove the second names that a change of the current version leaves behind."""
        series = files.series_id(self.ledger, version.series)
        versions = files.between(self.ledger, [series], version.valid_time, version.valid_time)
        current = next(version for version in versions if version.current)
        for gzipped in (False, True):
            stale = self.path(current._replace(gzipped=gzipped))
            if self._kept_elsewhere(stale, [version for version in versions if not version.current]):
                stale.unlink()
        if _same(self.path(current), self.path(current, False)):
            self.path(current, False).unlink()
