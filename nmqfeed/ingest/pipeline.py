"""The daemon's ingest: take a file from the backlog, have a worker examine it, commit the result."""

import asyncio
import errno
import os
import stat
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar

from nmqfeed.ingest.backlog import Backlog, Job
from nmqfeed.ingest.committer import Committed, Committer
from nmqfeed.ingest.dispatch import examine_in_worker
from nmqfeed.ingest.listener import HealthReport, Listener
from nmqfeed.ingest.task import PRELOAD, STRIKES, Examined, Task
from nmqfeed.ingest.watcher import Watcher
from nmqfeed.ingest.writers import remove_if_finished
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.store.ledger import seen
from nmqfeed.store.records import Via
from nmqfeed.util import logs
from nmqfeed.workers.pool import WorkerDied, WorkerPool

P = ParamSpec("P")
T = TypeVar("T")

_FORGET_AT_ONCE = 1000
_MANY_FAILING = 10  # a full disk fails every file, and the daemon must not spin through them
_PAUSE_WHEN_MANY_FAIL = 0.2


class _Try(NamedTuple):
    """How one try at a file ended."""

    retry_in: float | None = None
    trouble: str | None = None  # a fault of the machine, which makes the daemon unhealthy


class Pipeline:
    def __init__(
        self, committer: Committer, thread: ThreadPoolExecutor, health: HealthReport, listener: Listener
    ) -> None:
        """`thread` is the one thread that may use the committer."""
        self._committer = committer
        self._config = committer.config
        self._thread = thread
        self._health = health
        self._listener = listener
        self._backlog = Backlog()
        self._failing: dict[str, str] = {}  # the trouble of each path
        self.watchers = [self._watcher(self._config.layout.inbox, "hook")]
        self.watchers += [self._watcher(root, "watch") for root in dict.fromkeys(self._config.watch)]

    def _watcher(self, root: Path, via: Via) -> Watcher:
        return Watcher(
            root,
            via,
            config=self._config,
            backlog=self._backlog,
            health=self._health,
            clock=self._committer.clock,
            forget=self._forget,
        )

    async def run(self) -> None:
        pool = WorkerPool(self._config.workers, self._config.decode_timeout, preload=PRELOAD)
        try:
            async with asyncio.TaskGroup() as group:
                for watcher in self.watchers:
                    group.create_task(watcher.run())
                for _ in range(pool.size + 1):  # one more, so that no worker idles during a commit
                    group.create_task(self._work_through_backlog(pool))
        finally:
            self._backlog.close()
            pool.shutdown()

    async def in_store(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run in the one thread that writes to the archive and the ledger."""
        return await asyncio.wrap_future(self._thread.submit(function, *args, **kwargs))

    @property
    def waiting(self) -> int:
        return len(self._backlog.jobs) + sum(watcher.surplus for watcher in self.watchers)

    @property
    def complete_until(self) -> float:
        """All that had reached the site by this time is in the ledger."""
        now = time.monotonic()
        times = [watcher.complete_until for watcher in self.watchers]
        times += [job.modified for job in self._backlog.jobs.values() if job.attempts.holds_up_finals(now)]
        return min(times)

    async def _work_through_backlog(self, pool: WorkerPool) -> None:
        while True:
            job = await self._backlog.take()
            outcome = await self._try(job, pool)
            self._note_trouble(job.path, outcome.trouble)
            self._backlog.finish(job, outcome.retry_in)
            if outcome.trouble and len(self._failing) > _MANY_FAILING:
                await asyncio.sleep(_PAUSE_WHEN_MANY_FAIL)

    async def _try(self, job: Job, pool: WorkerPool) -> _Try:
        # It may queue behind one task and then take as long itself, before the pool ends it.
        longest = 2 * self._config.decode_timeout + 2
        try:
            with self._health.step(f"taking in {job.path}", longest):
                retry_in = await self._take_in(job, pool)
        except WorkerDied as error:
            return self._after_lost_worker(job, error)
        except STORE_FAULTS as error:
            if await asyncio.to_thread(_may_be_file, job.path):
                return self._after_fault(job, describe(error))
            if job.attempts.faults:
                logs.error("lost", f"{job.path} was deleted before it could be taken in", source=job.path)
            return _Try()
        job.attempts.went_well()
        return _Try(retry_in)

    def _after_lost_worker(self, job: Job, error: WorkerDied) -> _Try:
        self._listener.fault("worker")
        if job.attempts.refusal:  # even copying it fails, so the fault is not the file's
            job.attempts.pardon()
            return self._after_fault(job, str(error))
        pause = job.attempts.cost_a_worker(error)
        logs.warning("worker_lost", f"{error} on {job.path}, try {job.attempts.strikes} of {STRIKES}", source=job.path)
        return _Try(retry_in=pause)

    def _after_fault(self, job: Job, cause: str) -> _Try:
        self._listener.fault("io")
        return _Try(retry_in=job.attempts.met_a_fault(time.monotonic()), trouble=cause)

    def _note_trouble(self, path: str, trouble: str | None) -> None:
        """Health shows the trouble of the file that has failed for longest."""
        if trouble:
            self._failing.setdefault(path, f"{path} cannot be taken in, and is kept for another try: {trouble}")
        elif path in self._failing:
            del self._failing[path]
        else:
            return
        self._health.report("ingest", next(iter(self._failing.values()), None))

    async def _take_in(self, job: Job, pool: WorkerPool) -> float | None:
        """Returns when to look at the file again, if ever."""
        now = time.monotonic()
        signature = seen.signature(await asyncio.to_thread(os.stat, job.path))
        known = await self.in_store(self._recall, job)
        if known and known.signature == signature:
            await self._clear_away(job, known)
            return None

        watched = job.attempts.watch(signature, self._config.spool, now)
        task = self._committer.task(job.path, job.via, seen=known, watched=watched, refusal=job.attempts.refusal)
        examined = await self._examine_and_commit(task, pool)
        job.attempts.answered(watched, took_anything=bool(examined.staged), asked_at=now)
        if examined.staged:
            self._listener.decoded(examined.seconds)
            job.modified = self._committer.clock()
        if examined.retry_in is None and examined.seen:
            await self._clear_away(job, examined.seen)
        return examined.retry_in

    def _recall(self, job: Job) -> seen.Seen | None:
        self._committer.confirm_disks()  # so that no worker decodes in vain, or writes into a bare mount point
        return seen.get(self._committer.ledger, job.via, job.path)

    async def _examine_and_commit(self, task: Task, pool: WorkerPool) -> Examined:
        done: list[Committed] = []
        try:
            examined = await asyncio.wrap_future(pool.submit(examine_in_worker, task))
            await self.in_store(self._committer.commit, task, examined, done)
        finally:
            # Not awaited, so that it is done behind the commit even if this task has been cancelled.
            self._thread.submit(self._committer.staging.discard, task.folder)
            for committed in done:
                self._listener.committed(committed)
        return examined

    async def _clear_away(self, job: Job, known: seen.Seen) -> None:
        """Remove a file that has been taken in: always from the inbox, and from a spool if that is asked for."""
        spool = self._config.spool
        if job.via != "hook" and not (spool.remove and known.clean):
            return
        subject = f"removing by {job.via}"
        try:
            removed = await asyncio.to_thread(remove_if_finished, job.path, known.signature, job.via, spool.poll)
        except FileNotFoundError:
            return
        except OSError as error:
            # The product is safe in the archive, so this is no failure of ingest. The next scan tries again.
            cause = describe(OSError(error.errno, error.strerror, os.path.dirname(job.path)))
            self._health.report(subject, f"archived files cannot be removed from {cause}", fatal=False)
            return
        if removed:
            await self._forget(job.via, [job.path])
            self._health.report(subject, None, fatal=False)

    async def _forget(self, via: Via, paths: list[str]) -> None:
        for start in range(0, len(paths), _FORGET_AT_ONCE):
            await self.in_store(self._forget_if_gone, via, paths[start : start + _FORGET_AT_ONCE])

    def _forget_if_gone(self, via: Via, paths: list[str]) -> None:
        """A new file of the same name may have come, and been read, in the meantime."""
        ledger = self._committer.ledger
        with ledger.transaction():
            seen.forget(ledger, via, [path for path in paths if not os.path.lexists(path)])


def _may_be_file(path: str) -> bool:
    try:
        return stat.S_ISREG(os.stat(path).st_mode)
    except OSError as error:
        return error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)
