"""The one place where staged files enter the archive and the ledger."""

import errno
import os
import shutil
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from nmqfeed.config import Config
from nmqfeed.ingest.announcer import Announcer, Punctuality
from nmqfeed.ingest.task import Examined, Task
from nmqfeed.layout import ARCHIVE, QUARANTINE
from nmqfeed.store import deletion, disks, naming, staging
from nmqfeed.store.archive import Archive
from nmqfeed.store.ledger import seen
from nmqfeed.store.ledger.connection import NEEDS_REINDEX, Ledger, is_lost
from nmqfeed.store.quarantine import Quarantine
from nmqfeed.store.records import Accepted, Outcome, Staged, Via
from nmqfeed.util import durable
from nmqfeed.util.times import Clock


@dataclass(frozen=True)
class Committed:
    staged: Staged
    outcome: Outcome
    path: str  # below the data folder
    is_news: bool  # False if this very arrival had been recorded before
    punctuality: list[Punctuality] = field(default_factory=list)
    completed: list[dict[str, Any]] = field(default_factory=list)


class Committer:
    """For one thread at a time. Any number of processes may have one on the same data folder."""

    def __init__(self, config: Config, clock: Clock, *, notify_backfill: bool = False, sole: bool = False) -> None:
        self.config, self.clock, self._notify_backfill = config, clock, notify_backfill
        root = config.data_dir
        disks.require_mounts(config)
        with ExitStack() as stack:
            if not sole:
                stack.enter_context(staging.one_of_the_writers(root))
            ledger_was_lost = is_lost(root)
            self.ledger = stack.enter_context(Ledger(root, write=True))
            if self.ledger.is_exclusive:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(root))
            if ledger_was_lost:
                self.ledger.put(NEEDS_REINDEX, True)
            self.archive = Archive(config.layout.archive, self.ledger)
            self.quarantine = Quarantine(config.layout.quarantine, self.ledger)
            self._make_folders()
            self.staging = staging.Staging(config.layout.staging)
            stack.callback(self.staging.close)
            self._stack = stack.pop_all()

    def confirm_disks(self) -> None:
        self.ledger.confirm()
        self.archive.disk.confirm()

    def _make_folders(self) -> None:
        self.confirm_disks()
        for folder in self.config.layout.folders:
            durable.make_folders(folder)
        self.archive.disk.confirm()  # a new archive's place is noted

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def announcer(self) -> Announcer:
        return Announcer(self.config, self.ledger)

    def task(self, path: str, via: Via, **details: Any) -> Task:
        config = self.config
        budget = min(Task.budget, config.decode_timeout / 4)
        return Task(
            path,
            via,
            self.staging.new_folder(),
            config.catalog,
            config.max_file_size,
            self.clock(),
            budget=budget,
            **details,
        )

    def recover(self) -> list[Committed]:
        """Finish what a crash or a full disk cut short, in this process or a dead one."""
        self.confirm_disks()
        done = self._finish_own() + [self._apply(staged) for staged in self.staging.abandoned()]
        deletion.settle(self.archive, self.clock())
        return done

    def _finish_own(self) -> list[Committed]:
        if (staged := self.staging.intent) is None:
            return []
        committed = self._apply(staged)
        self.staging.end()
        shutil.rmtree(Path(staged.path).parent, ignore_errors=True)  # only its own task may hand it on for reuse
        return [committed]

    def commit(self, task: Task, examined: Examined, done: list[Committed]) -> None:
        """Results are appended to `done` one by one, so that an error with one piece does not hide the others."""
        self.confirm_disks()
        done += self._finish_own()
        for staged in examined.staged:
            if isinstance(staged.verdict, Accepted):
                self.archive.prepare(staged.verdict)
            else:
                self.quarantine.prepare(staged.verdict)
            self.staging.begin(staged)
            done.append(self._apply(staged, (task, examined) if staged is examined.staged[-1] else None))
            self.staging.end()
        if not examined.staged:
            self._remember(task, examined)

    def _remember(self, task: Task, examined: Examined) -> None:
        if examined.seen and not task.arrival:
            seen.put(self.ledger, task.via, task.path, examined.seen)

    def _apply(self, staged: Staged, finishes: tuple[Task, Examined] | None = None) -> Committed:
        now, added = self.clock(), None
        with self.archive.transaction():
            if isinstance(staged.verdict, Accepted):
                added = self.archive.add(staged, now)
                announce = staged.arrival.live is not None or self._notify_backfill
                news = self.announcer.added(added, max(now, staged.arrival.time)) if announce else ([], [])
                committed = Committed(
                    staged, added.outcome, f"{ARCHIVE}/{naming.path(added.version)}", added.is_news, *news
                )
            else:
                path, is_news = self.quarantine.add(staged, now)
                committed = Committed(staged, Outcome.QUARANTINED, f"{QUARANTINE}/{path}", is_news)
            if finishes:
                self._remember(*finishes)
        if added and added.versions > 1:
            with self.archive.transaction():
                self.archive.tidy(added.version)
        return committed
