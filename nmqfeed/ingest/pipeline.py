"""The daemon's ingest: take a file from the backlog, have a worker examine it, commit the result."""

import asyncio
import errno
import os
import stat
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ParamSpec, TypeVar

from nmqfeed.ingest import task as tasks
from nmqfeed.ingest.backlog import Backlog, Job
from nmqfeed.ingest.committer import Committed, Committer
from nmqfeed.ingest.listener import HealthReport, Listener
from nmqfeed.ingest.watcher import Watcher
from nmqfeed.ingest.writers import remove_if_finished
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.store.ledger import seen
from nmqfeed.store.records import Via
from nmqfeed.util import logs
from nmqfeed.workers.pool import WorkerDied, WorkerPool

P = ParamSpec("P")
T = TypeVar("T")

_INSIST_AFTER = 3  # seconds that a file may be put off because it keeps changing
_MAX_BACKOFF = 10
_MAX_HOLD = 3600  # how long a file that cannot be read keeps cycles from being declared final


class Pipeline:
    def __init__(
        self, committer: Committer, thread: ThreadPoolExecutor, health: HealthReport, listener: Listener
    ) -> None:
        self.committer, self.health, self.backlog = committer, health, Backlog()
        self._config, self._thread, self._listener = committer.config, thread, listener
        roots: list[tuple[Path, Via]] = [(self._config.layout.inbox, "hook")]
        roots += ((root, "watch") for root in dict.fromkeys(self._config.watch))
        self.watchers = [
            Watcher(root, via, self._config, self.backlog, health, committer.clock, self._forget) for root, via in roots
        ]
        self._failing: dict[str, str] = {}

    async def run(self) -> None:
        pool = WorkerPool(self._config.workers, self._config.decode_timeout, preload=tasks.PRELOAD)
        try:
            async with asyncio.TaskGroup() as group:
                for watcher in self.watchers:
                    group.create_task(watcher.run())
                for _ in range(pool.size + 1):  # one more, so that no worker idles during a commit
                    group.create_task(self._lane(pool))
        finally:
            self.backlog.close()
            pool.shutdown()

    async def in_store(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run in the one thread that writes to the archive and the ledger."""
        return await asyncio.wrap_future(self._thread.submit(function, *args, **kwargs))

    @property
    def waiting(self) -> int:
        return len(self.backlog.jobs) + sum(watcher.surplus for watcher in self.watchers)

    @property
    def complete_until(self) -> float:
        """All that had reached the site by this time is in the ledger."""
        given_up = time.monotonic() - _MAX_HOLD
        held = (job.modified for job in self.backlog.jobs.values() if not job.faults or job.first_fault > given_up)
        return min([*held, *(watcher.complete_until for watcher in self.watchers)])

    async def _forget(self, via: Via, paths: list[str]) -> None:
        def forget(batch: list[str]) -> None:
            with self.committer.ledger.transaction():
                seen.forget(self.committer.ledger, via, (path for path in batch if not os.path.lexists(path)))

        for start in range(0, len(paths), 1000):
            await self.in_store(forget, paths[start : start + 1000])

    async def _lane(self, pool: WorkerPool) -> None:
        while True:
            job, trouble = await self.backlog.take(), None
            try:
                # It may queue behind one task and then take as long itself, before the pool ends it.
                with self.health.step(f"taking in {job.path}", 2 * self._config.decode_timeout + 2):
                    retry_in = await self._handle(job, pool)
                job.faults = job.strikes = 0
            except WorkerDied as error:
                retry_in, trouble = self._strike(job, error)
            except STORE_FAULTS as error:
                vanished = not await asyncio.to_thread(_may_be_file, job.path)
                retry_in, trouble = (None, None) if vanished else self._back_off(job, describe(error))
                if vanished and job.faults:
                    logs.error("lost", f"{job.path} was deleted before it could be taken in", source=job.path)
            self._note(job, trouble)
            self.backlog.finish(job, retry_in)
            if trouble and len(self._failing) > 10:
                await asyncio.sleep(0.2)  # a full disk fails every file; do not spin through them

    def _strike(self, job: Job, error: WorkerDied) -> tuple[float, str | None]:
        self._listener.fault("worker")
        if job.condemned:  # even copying it fails, so the fault is not the file's
            job.condemned, job.strikes = None, 0
            return self._back_off(job, str(error))
        job.strikes += 1
        logs.warning("worker_lost", f"{error} on {job.path}, try {job.strikes} of {tasks.STRIKES}", source=job.path)
        if job.strikes >= tasks.STRIKES:
            job.condemned = tasks.condemn(error)
        return 0.1 * job.strikes, None

    def _back_off(self, job: Job, cause: str) -> tuple[float, str]:
        self._listener.fault("io")
        job.faults, job.first_fault = job.faults + 1, job.first_fault if job.faults else time.monotonic()
        return min(_MAX_BACKOFF, 0.25 * 2 ** min(job.faults, 10)), cause

    def _note(self, job: Job, trouble: str | None) -> None:
        if trouble:
            self._failing.setdefault(job.path, f"{job.path} cannot be taken in, and is kept for another try: {trouble}")
        elif self._failing.pop(job.path, None) is None:
            return
        self.health.report("ingest", next(iter(self._failing.values()), None))

    async def _handle(self, job: Job, pool: WorkerPool) -> float | None:
        """Returns when to look at the file again, if ever."""
        spool, committer, now = self._config.spool, self.committer, time.monotonic()
        signature = seen.signature(await asyncio.to_thread(os.stat, job.path))
        known = await self.in_store(self._recall, job)
        if known and known.signature == signature:
            return await self._clear_away(job, known)
        if job.unchanged[0] != signature:
            job.unchanged = signature, now
        task = committer.task(
            job.path,
            job.via,
            seen=known,
            settle=spool.settle,
            remote=spool.poll,
            unchanged=(signature, now - job.unchanged[1]),
            insist=job.put_off_since is not None and now - job.put_off_since > _INSIST_AFTER,
            condemned=job.condemned,
        )
        done: list[Committed] = []
        try:
            examined = await asyncio.wrap_future(pool.submit(tasks.examine, task))
            await self.in_store(committer.commit, task, examined, done)
        finally:
            self._thread.submit(committer.staging.discard, task.folder)  # behind the commit, even if we were cancelled
            for committed in done:
                self._listener.committed(committed)
        job.condemned = None
        if examined.staged:
            self._listener.decoded(examined.seconds)
            job.modified = committer.clock()
        job.put_off_since = None if examined.staged or task.insist else job.put_off_since or now
        if examined.retry_in is None and examined.seen:
            return await self._clear_away(job, examined.seen)
        return examined.retry_in

    def _recall(self, job: Job) -> seen.Seen | None:
        self.committer.confirm_disks()  # so that no worker decodes in vain, or writes into a bare mount point
        return seen.get(self.committer.ledger, job.via, job.path)

    async def _clear_away(self, job: Job, known: seen.Seen) -> float | None:
        spool = self._config.spool
        if job.via != "hook" and not (spool.remove and known.clean):
            return None
        subject = f"removing by {job.via}"
        try:
            removed = await asyncio.to_thread(remove_if_finished, job.path, known.signature, job.via, spool.poll)
        except FileNotFoundError:
            return None
        except OSError as error:
            # The product is safe in the archive, so this is no failure of ingest. The next scan tries again.
            cause = describe(OSError(error.errno, error.strerror, os.path.dirname(job.path)))
            self.health.report(subject, f"archived files cannot be removed from {cause}", fatal=False)
            return None
        if removed:
            await self._forget(job.via, [job.path])
            self.health.report(subject, None, fatal=False)
        return None


def _may_be_file(path: str) -> bool:
    try:
        return stat.S_ISREG(os.stat(path).st_mode)
    except OSError as error:
        return error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)
