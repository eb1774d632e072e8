"""The one place where staged files enter the archive and the ledger.

A commit has three steps: write a note of intent in staging, put the file in its place and record it in one transaction,
and clear the note. Each can be repeated, so whoever finds a note that was left behind simply does the commit again.
"""

import errno
import os
import shutil
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from nmqfeed.config import Config
from nmqfeed.formats.model import BadFile
from nmqfeed.ingest.announcer import Announcer, CompletedCycle, News, Punctuality
from nmqfeed.ingest.task import Examined, RunSettings, Task, Watched
from nmqfeed.layout import ARCHIVE, QUARANTINE
from nmqfeed.store import deletion, disks, naming, staging
from nmqfeed.store.archive import Archive
from nmqfeed.store.ledger import seen
from nmqfeed.store.ledger.connection import NEEDS_REINDEX, Ledger, is_lost
from nmqfeed.store.ledger.seen import Seen
from nmqfeed.store.quarantine import Quarantine
from nmqfeed.store.records import Accepted, Arrival, Outcome, Staged, Via
from nmqfeed.util import durable
from nmqfeed.util.times import Clock

_MAX_TIME_BUDGET = 10  # seconds


@dataclass(frozen=True)
class Committed:
    staged: Staged
    outcome: Outcome
    path: str  # below the data folder
    is_news: bool  # False if this very arrival had been recorded before
    punctuality: list[Punctuality] = field(default_factory=list)
    completed: list[CompletedCycle] = field(default_factory=list)


class _Progress(NamedTuple):
    """How far an input file has been read. It is recorded together with the last piece that came from it."""

    via: Via
    path: str
    seen: Seen


class Committer:
    """For one thread at a time. Any number of processes may have one on the same data folder."""

    def __init__(self, config: Config, clock: Clock, *, notify_backfill: bool = False, sole: bool = False) -> None:
        """With `sole`, the caller already holds the lock that keeps all other writers out."""
        self.config = config
        self.clock = clock
        self._notify_backfill = notify_backfill
        disks.require_mounts(config)
        with ExitStack() as stack:
            if not sole:
                stack.enter_context(staging.one_of_the_writers(config.data_dir))
            self.ledger = _open_ledger(config.data_dir, stack)
            self.archive = Archive(config.layout.archive, self.ledger)
            self.quarantine = Quarantine(config.layout.quarantine, self.ledger)
            self._make_folders()
            self.staging = staging.Staging(config.layout.staging)
            stack.callback(self.staging.close)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def confirm_disks(self) -> None:
        """Raise unless the ledger and the archive are where they should be."""
        self.ledger.confirm()
        self.archive.disk.confirm()

    def _make_folders(self) -> None:
        self.confirm_disks()
        for folder in self.config.layout.folders:
            durable.make_folders(folder)
        self.archive.disk.confirm()  # a new archive's place is noted

    @property
    def announcer(self) -> Announcer:
        return Announcer(self.config, self.ledger)

    def task(
        self,
        path: str,
        via: Via,
        *,
        seen: Seen | None = None,
        watched: Watched | None = None,
        refusal: BadFile | None = None,
        arrival: Arrival | None = None,
    ) -> Task:
        """Pass its folder to `staging.discard` when it is over."""
        settings = RunSettings(
            catalog=self.config.catalog,
            max_file_size=self.config.max_file_size,
            time_budget=min(_MAX_TIME_BUDGET, self.config.decode_timeout / 4),
        )
        return Task(
            path=path,
            via=via,
            folder=self.staging.new_folder(),
            now=self.clock(),
            settings=settings,
            seen=seen,
            watched=watched,
            refusal=refusal,
            arrival=arrival,
        )

    def commit(self, task: Task, examined: Examined, done: list[Committed]) -> None:
        """Results are appended to `done` one by one, so that an error with one piece does not hide the others."""
        self.confirm_disks()
        done += self._finish_own_commit()
        progress = None
        if examined.seen and not task.arrival:  # a retry from the quarantine is of no input file
            progress = _Progress(task.via, task.path, examined.seen)
        for staged in examined.staged:
            self._prepare(staged)
            self.staging.begin(staged)
            is_last = staged is examined.staged[-1]
            done.append(self._apply(staged, progress if is_last else None))
            self.staging.end()
        if not examined.staged:
            self._record(progress)

    def recover(self) -> list[Committed]:
        """Finish what a crash or a full disk cut short, in this process or a dead one."""
        self.confirm_disks()
        done = self._finish_own_commit()
        for staged in self.staging.abandoned():
            done.append(self._apply(staged))
        deletion.record_interrupted(self.archive, self.clock())
        return done

    def _finish_own_commit(self) -> list[Committed]:
        staged = self.staging.intent
        if staged is None:
            return []
        committed = self._apply(staged)
        self.staging.end()
        # Removed and not discarded, since only its own task may hand the folder on for reuse.
        shutil.rmtree(Path(staged.path).parent, ignore_errors=True)
        return [committed]

    def _prepare(self, staged: Staged) -> None:
        """A folder that cannot be written fails here, before there is a note that would hold up all other files."""
        if isinstance(staged.verdict, Accepted):
            self.archive.prepare(staged.verdict)
        else:
            self.quarantine.prepare(staged.verdict)

    def _apply(self, staged: Staged, progress: _Progress | None = None) -> Committed:
        if isinstance(staged.verdict, Accepted):
            return self._add_to_archive(staged, progress)
        return self._add_to_quarantine(staged, progress)

    def _add_to_archive(self, staged: Staged, progress: _Progress | None) -> Committed:
        now = self.clock()
        news = News()
        with self.archive.transaction():
            added = self.archive.add(staged, now)
            if staged.arrival.live is not None or self._notify_backfill:
                news = self.announcer.added(added, max(now, staged.arrival.time))
            self._record(progress)
        if added.versions > 1:
            # Only now that the ledger knows of a new current version may the old one lose its former name.
            with self.archive.transaction():
                self.archive.tidy(added.version)
        return Committed(
            staged=staged,
            outcome=added.outcome,
            path=f"{ARCHIVE}/{naming.path(added.version)}",
            is_news=added.is_news,
            punctuality=news.punctuality,
            completed=news.completed,
        )

    def _add_to_quarantine(self, staged: Staged, progress: _Progress | None) -> Committed:
        with self.archive.transaction():
            path, is_news = self.quarantine.add(staged, self.clock())
            self._record(progress)
        return Committed(staged=staged, outcome=Outcome.QUARANTINED, path=f"{QUARANTINE}/{path}", is_news=is_news)

    def _record(self, progress: _Progress | None) -> None:
        if progress:
            seen.put(self.ledger, progress.via, progress.path, progress.seen)


def _open_ledger(data_dir: Path, stack: ExitStack) -> Ledger:
    was_lost = is_lost(data_dir)
    ledger = stack.enter_context(Ledger(data_dir, write=True))
    if ledger.is_exclusive:  # so it would lock out `expire`, which is what makes room
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(data_dir))
    if was_lost:
        ledger.put(NEEDS_REINDEX, True)
    return ledger
