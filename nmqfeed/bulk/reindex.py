"""`nmqfeed reindex`: make the ledger agree with the archive, starting a new one if it is lost or damaged."""

import json
import os
import sqlite3
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

from nmqfeed.bulk import backfill, verify
from nmqfeed.bulk.runner import Progress, Runner
from nmqfeed.config import Config
from nmqfeed.ingest.committer import Committer
from nmqfeed.ingest.examine import identify
from nmqfeed.layout import LEDGER, LEDGER_SUFFIXES, Layout
from nmqfeed.store import deletion, disks, naming, quarantine, staging
from nmqfeed.store.archive import get_arrival
from nmqfeed.store.errors import DamagedLedger, describe
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import NEEDS_REINDEX, Ledger
from nmqfeed.store.records import Accepted, Arrival, Outcome, Staged, Version
from nmqfeed.util.times import Clock, stamp


def _set_aside_if_damaged(data_dir: Path, now: float) -> Path | None:
    if not (Layout(data_dir).ledger).exists():
        return None
    with suppress(DamagedLedger, sqlite3.DatabaseError), Ledger(data_dir, write=True) as ledger:
        if ledger.value("PRAGMA integrity_check(1)") == "ok":
            return None
    aside = data_dir / f"{LEDGER}.damaged-{stamp(now)}"
    for suffix in reversed(LEDGER_SUFFIXES):
        with suppress(FileNotFoundError):
            os.rename(f"{Layout(data_dir).ledger}{suffix}", f"{aside}{suffix}")
    return aside


def _adopt(committer: Committer, path: str, verdict: Accepted, sha256: str) -> bool:
    """Give a row to a file that lies where it should, without touching it."""
    ledger, relative = committer.ledger, os.path.relpath(path, committer.archive.root)
    status = os.stat(path)
    arrived, live = get_arrival(status)
    place = Version(0, verdict.series, verdict.valid_time, verdict.digest, 0, 0, None, gzipped=verdict.gzipped)
    current = relative == naming.path(place, True)
    if not current and relative != naming.path(place, False):
        return False
    with ledger.transaction():
        series = files.series_id(ledger, verdict.series)
        others = files.between(ledger, [series], verdict.valid_time, verdict.valid_time)
        if any(other.digest == verdict.digest or (current and other.current) for other in others):
            return False
        arrival = Arrival("watch" if live else "ingest", "(reindexed)", arrived, int(current))
        key = files.insert(
            ledger, series, Staged(path, sha256, status.st_size, verdict, arrival), status.st_ctime, current=current
        )
        files.record_arrival(ledger, "file", key, arrival, Outcome.ARCHIVED)
    return True


def _date_by_place(ledger: Ledger, last_known: int) -> None:
    """A copy of the archive can have new modification times. Where a file lies still tells which is current.

    Rows up to `last_known` were in the ledger before, and have their true arrivals.
    """
    out_of_order = ledger.execute(
        """SELECT newest.id, max(earlier.arrived), max(earlier.position) FROM files earlier
        JOIN files newest ON newest.series = earlier.series AND newest.valid_time = earlier.valid_time
        WHERE newest.current AND NOT earlier.current AND max(newest.id, earlier.id) > ?
        GROUP BY newest.id HAVING newest.arrived < max(earlier.arrived)""",
        last_known,
    ).fetchall()
    with ledger.transaction():
        for key, arrived, position in out_of_order:
            ledger.execute("UPDATE files SET arrived = ?, position = ? WHERE id = ?", arrived, position + 1, key)


def _adopt_quarantine(committer: Committer) -> None:
    root, known = committer.quarantine.root, {entry.path for entry in quarantine.entries(committer.ledger)}
    for note in root.glob(f"*/*{quarantine.NOTE_SUFFIX}"):
        if (path := str(note.relative_to(root)).removesuffix(quarantine.NOTE_SUFFIX)) not in known:
            with suppress(ValueError, KeyError, TypeError), committer.ledger.transaction():
                committer.quarantine.record(path, json.loads(note.read_bytes()), note.stat().st_mtime)


def reindex(config: Config, runner: Runner, progress: Progress, clock: Clock, *, new_disk: bool) -> Counter[str]:
    """With `new_disk`, an archive that lacks its files is taken as it is, instead of as not mounted."""
    tally = Counter[str]()

    def failed(path: str, cause: str | OSError) -> None:
        tally["failed"] += 1
        progress.say(f"{path}: left as it is: {cause}")

    disks.require_mounts(config)
    with staging.sole_writer(config.data_dir):
        if aside := _set_aside_if_damaged(config.data_dir, clock()):
            progress.say(f"the ledger is damaged; it is kept as {aside}")
        if new_disk:
            with Ledger(config.data_dir, write=True) as ledger:
                disks.ArchiveDisk(config.layout.archive, ledger).accept()
        with Committer(config, clock, sole=True) as committer:
            ledger, root = committer.ledger, committer.archive.root
            for version in files.on_disk(ledger):
                if not committer.archive.path(version).exists():
                    progress.say(f"{naming.path(version)}: missing; its history is kept")
                    with committer.archive.transaction():
                        deletion.mark_gone(ledger, version, clock())
                    tally["missing"] += 1
            misplaced = []
            last_known = files.last_id(ledger)
            unknown = (str(root / path) for path in verify.strays(ledger, root, failed, beside_writers=False))
            look = partial(identify, catalog=config.catalog, limit=config.max_file_size, now=clock())
            for path, found in runner.map(look, unknown):
                progress.advance()
                if found is None or isinstance(found, Exception):
                    failed(path, describe(found) if found else "it is not one sound product (see `nmqfeed inspect`)")
                elif _adopt(committer, path, *found):
                    tally["indexed"] += 1
                else:
                    misplaced.append(path)
            _date_by_place(ledger, last_known)
            _adopt_quarantine(committer)
            committer.recover()
            todo = (committer.task(path, "ingest") for path in misplaced if os.path.exists(path))
            for task, _ in backfill.take_in(committer, runner, todo, progress, tally):
                relative = os.path.relpath(task.path, root)
                if relative not in files.names_in(ledger, os.path.dirname(relative)):
                    os.unlink(task.path)  # its content now lies in the right place
                    deletion.remove_empty_folders(Path(task.path).parent, root)
            if ledger.get("first_run") is None and (first := ledger.value("SELECT min(live) FROM files")):
                ledger.put("first_run", first)
            ledger.put(NEEDS_REINDEX, None)
    return tally
