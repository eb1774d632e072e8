"""The files that wait to be examined, freshest first."""

import asyncio
import heapq
import itertools
import os
from dataclasses import dataclass
from typing import Literal

from nmqfeed.formats.model import BadFile
from nmqfeed.store.records import Via
from nmqfeed.util.times import time_in_name

CAPACITY = 10_000  # for scans, and as many again for events. Further files are counted, and found by a later scan.


def freshness(path: str, modified: float) -> float:
    """After an outage LDM delivers old products in new files, so the time in the name is the better guess."""
    named = time_in_name(os.path.basename(path))
    return min(named[0], modified) if named else modified


@dataclass
class Job:
    path: str
    via: Via
    modified: float
    state: Literal["waiting", "ready", "active"] = "waiting"
    timer: asyncio.TimerHandle | None = None
    again_in: float | None = None  # an event came while it was active
    unchanged: tuple[str, float] = ("", 0)  # its signature, and since when
    put_off_since: float | None = None
    strikes: int = 0
    condemned: BadFile | None = None
    faults: int = 0
    first_fault: float = 0


class Backlog:
    def __init__(self) -> None:
        self.jobs: dict[str, Job] = {}
        self._ready: list[tuple[float, int, Job]] = []
        self._order = itertools.count()
        self._available = asyncio.Semaphore(0)

    @property
    def runnable(self) -> int:
        return len(self._ready)

    def offer(self, path: str, via: Via, modified: float, delay: float = 0) -> bool:
        """Examine the file within `delay`. False if there is no room for it."""
        job = self.jobs.get(path)
        if job is None:
            if len(self.jobs) >= 2 * CAPACITY:
                return False
            job = self.jobs[path] = Job(path, via, modified)
        if job.state == "active":
            job.again_in = min(delay, delay if job.again_in is None else job.again_in)
        elif job.state == "waiting":
            self._schedule(job, delay)
        return True

    def _schedule(self, job: Job, delay: float) -> None:
        loop = asyncio.get_running_loop()
        if job.timer:
            if job.timer.when() <= loop.time() + delay:
                return
            job.timer.cancel()
        job.state, job.timer = "waiting", None
        if delay > 0:
            job.timer = loop.call_later(delay, self._release, job)
        else:
            self._release(job)

    def _release(self, job: Job) -> None:
        job.state, job.timer = "ready", None
        heapq.heappush(self._ready, (-freshness(job.path, job.modified), next(self._order), job))
        self._available.release()

    async def take(self) -> Job:
        await self._available.acquire()
        job = heapq.heappop(self._ready)[2]
        job.state = "active"
        return job

    def finish(self, job: Job, retry_in: float | None) -> None:
        delays = [delay for delay in (retry_in, job.again_in) if delay is not None]
        job.again_in = None
        if delays:
            self._schedule(job, min(delays))
        else:
            del self.jobs[job.path]

    def close(self) -> None:
        for job in self.jobs.values():
            if job.timer:
                job.timer.cancel()
