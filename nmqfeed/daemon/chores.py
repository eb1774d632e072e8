"""What the daemon does by the clock: close cycles, test the disk, finish others' commits, and expire files."""

import asyncio
import errno
import fcntl
import itertools
import os
import shutil
import time
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from nmqfeed import durable, logs
from nmqfeed.daemon import narration
from nmqfeed.ingest.pipeline import Listener, Pipeline
from nmqfeed.serve.metrics import Metrics
from nmqfeed.store import outbox, retention
from nmqfeed.store.ledger import STORE_FAULTS, Ledger, describe
from nmqfeed.units import counted, size_text

_EXPIRIES_AT_ONCE = 100  # ingest waits while a batch is deleted
_DRAFT_AGE = 60


def _probe(data_dir: Path) -> None:
    """So that trouble shows before the next product meets it."""
    for name in ("archive", "quarantine", "inbox", "staging"):
        durable.make_writable(data_dir / name)
        if not shutil.disk_usage(data_dir / name).free:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(data_dir / name))


def publish_drafts(inbox: Path, now: float) -> None:
    """What a killed hook had written is examined like any other entry: archived if whole, otherwise quarantined."""
    for draft in inbox.glob(".*-*"):
        with suppress(OSError), draft.open("rb") as file:
            if now - os.fstat(file.fileno()).st_mtime > _DRAFT_AGE:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                draft.rename(inbox / f"abandoned~{draft.name[1:]}")


class Chores:
    def __init__(self, pipeline: Pipeline, metrics: Metrics, listener: Listener, announced: Callable[[], None]) -> None:
        self._pipeline, self._metrics, self._listener, self._announced = pipeline, metrics, listener, announced
        self._committer, self._config = pipeline.committer, pipeline.committer.config

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._every(1, "the data folder cannot be written", self._test_disk))
            group.create_task(self._every(0.5, "cycles cannot be closed", self._close_cycles))
            group.create_task(self._every(10, "an interrupted commit cannot be finished", self._recover))
            group.create_task(
                self._every(self._config.retention.interval, "retention fails", self._expire, fatal=False)
            )

    async def _every(
        self, seconds: float, failure: str, chore: Callable[[], Awaitable[None]], *, fatal: bool = True
    ) -> None:
        while True:
            trouble = None
            try:
                await chore()
            except STORE_FAULTS as error:
                trouble = f"{failure}: {describe(error)}"
            self._pipeline.health.report(failure, trouble, fatal=fatal)
            await asyncio.sleep(min(seconds, 2) if trouble and fatal else seconds)

    async def _test_disk(self) -> None:
        with self._pipeline.health.step("testing the data folder", self._config.decode_timeout):
            await asyncio.to_thread(_probe, self._config.data_dir)

    async def _close_cycles(self) -> None:
        for feed in self._config.feeds.values():
            now = self._committer.clock()
            until = min(now, self._pipeline.complete_until)  # a cycle is not missing while its files wait in the spool
            for cycle in await self._pipeline.in_store(self._committer.announcer.finalize, feed, until, now):
                self._metrics.finalized(cycle)
                narration.finalized(cycle)
                self._announced()

    async def _recover(self) -> None:
        for committed in await self._pipeline.in_store(self._committer.recover):
            self._listener.committed(committed)
        await asyncio.to_thread(publish_drafts, self._config.data_dir / "inbox", time.time())

    def _due(self, now: float) -> Generator[list[retention.Expiry], None, None]:
        with Ledger(self._config.data_dir) as ledger:
            plan = retention.plan(ledger, self._config, now)
            while batch := list(itertools.islice(plan, _EXPIRIES_AT_ONCE)):
                yield batch

    async def _expire(self) -> None:
        committer, now, count, size = self._committer, self._committer.clock(), 0, 0

        def prune() -> bool:
            with committer.ledger.transaction():
                return outbox.prune(committer.ledger, list(self._config.subscribers), now)

        due, planner = self._due(now), ThreadPoolExecutor(1)
        try:
            while batch := await asyncio.wrap_future(planner.submit(lambda: next(due, None))):
                await self._pipeline.in_store(retention.delete, committer.archive, committer.quarantine, batch, now)
                self._metrics.expired.inc(len(batch))
                count, size = count + len(batch), size + sum(expiry.item.size for expiry in batch)
        finally:
            planner.submit(due.close)  # in the same thread, behind a read that a cancellation has left running
            planner.shutdown(wait=False)
        if count:
            logs.info(
                "expired", f"retention deleted {counted(count, 'file')} ({size_text(size)})", files=count, bytes=size
            )
        while await self._pipeline.in_store(prune):
            pass
