"""Find the files to examine. Events give speed; scans (at the start, on lost events, on a timer) give correctness."""

import asyncio
import heapq
import math
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from nmqfeed.config import Config
from nmqfeed.ingest.backlog import CAPACITY, Backlog, freshness
from nmqfeed.ingest.listener import HealthReport
from nmqfeed.ingest.walk import Walker
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.store.ledger import seen
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Via
from nmqfeed.util import logs
from nmqfeed.util.times import Clock

_EVENTS: list[type[events.FileSystemEvent]] = [
    *(events.FileCreatedEvent, events.FileModifiedEvent, events.FileClosedEvent, events.FileMovedEvent),
    events.FileAttribEvent,
    *(events.DirCreatedEvent, events.DirMovedEvent, events.DirDeletedEvent, events.EventsLostEvent),
]
_CLOSE_EXPECTED = 0.05  # seconds to wait for the close event that usually follows a write
_TICK = 1
_SCAN_ALLOWANCE = 900


@dataclass
class Scan:
    fresh: list[tuple[float, str, float]] = field(default_factory=list)  # a heap of freshness, path, modification time
    surplus: int = 0
    vanished: list[str] = field(default_factory=list)
    error: str | None = None


def scan(root: str, via: Via, walker: Walker, data_dir: Path, *, removing: bool, queued: set[str]) -> Scan:
    """The freshest files that have not been dealt with, and the remembered files that are gone."""
    result, unreadable = Scan(), []

    def on_error(folder: str, error: OSError) -> None:
        unreadable.append(folder)
        if not isinstance(error, FileNotFoundError):
            result.error = f"the folder {folder} cannot be read: {error.strerror}"

    with Ledger(data_dir) as ledger:
        unvisited = {folder for folder in seen.folders(ledger, via) if Path(folder).is_relative_to(root)}
        for folder, entries in walker.folders(root, on_error):
            unvisited.discard(folder)
            known = seen.in_folder(ledger, via, folder)
            for entry in entries:
                try:
                    status = entry.stat()
                except OSError:
                    continue
                signature, clean = known.pop(entry.name, ("", False))
                done = signature == seen.signature(status) and not (via == "hook" or (removing and clean))
                if not done and entry.path not in queued:
                    heapq.heappush(result.fresh, (freshness(entry.name, status.st_mtime), entry.path, status.st_mtime))
                    if len(result.fresh) > max(CAPACITY - len(queued), 100):
                        heapq.heappop(result.fresh)
                        result.surplus += 1
            result.vanished += (os.path.join(folder, name) for name in known)
        for folder in unvisited if not unreadable else ():
            result.vanished += (os.path.join(folder, name) for name in seen.in_folder(ledger, via, folder))
    return result


async def _start(observer: BaseObserver) -> None:
    """A thread cannot be cancelled, so an observer that is no longer wanted is stopped once it has started."""
    starting = asyncio.ensure_future(asyncio.to_thread(observer.start))
    try:
        await asyncio.shield(starting)
    except asyncio.CancelledError:
        starting.add_done_callback(lambda _: observer.stop())
        raise


class Watcher(events.FileSystemEventHandler):
    """Of one root. It has its own observer, so that one root's trouble is not another's."""

    def __init__(
        self,
        root: Path,
        via: Via,
        config: Config,
        backlog: Backlog,
        health: HealthReport,
        clock: Clock,
        forget: Callable[[Via, list[str]], Awaitable[None]],
    ) -> None:
        self.root, self.present = str(root), False
        self.surplus = 0  # files that wait, but that the backlog had no room for
        self._via, self._config, self._backlog, self._health = via, config, backlog, health
        self._clock, self._forget = clock, forget
        self._walker = Walker(config.data_dir, config.spool.ignore if via == "watch" else [".*"])
        self._loop = asyncio.get_running_loop()
        self._observer: BaseObserver | None = None
        self._real = self.root
        self._identity: tuple[int, int] | None = None
        self._scan_due = asyncio.Event()
        self._scanned, self._scanning = -math.inf, True

    @property
    def complete_until(self) -> float:
        """Every file that was there at this time has been offered."""
        if self.surplus:
            return -math.inf
        follows_events = self._observer and not self._scanning and not self._scan_due.is_set()
        return self._clock() - _TICK if follows_events else self._scanned

    def _notice(self, path: str, delay: float) -> None:
        if not self._backlog.offer(path, self._via, self._clock(), delay):
            self.surplus += 1

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        """In the observer's thread, where an exception would end it."""
        path = self.root + os.fsdecode(event.dest_path or event.src_path).removeprefix(self._real)
        with suppress(RuntimeError):  # the loop has closed
            if isinstance(event, events.EventsLostEvent):
                logs.warning("events_lost", f"the kernel dropped events for {self.root}; scanning it instead")
                self._loop.call_soon_threadsafe(self._scan_due.set)
            elif isinstance(event, events.DirDeletedEvent) and path == self.root:
                self._loop.call_soon_threadsafe(setattr, self, "_identity", None)  # a new folder may get the same inode
            elif event.is_directory:
                if event.event_type == "moved":
                    self._loop.call_soon_threadsafe(self._scan_due.set)
            elif not self._walker.excludes(self.root, path):
                delay = 0 if event.event_type in ("closed", "moved") else _CLOSE_EXPECTED
                self._loop.call_soon_threadsafe(self._notice, path, delay)

    async def run(self) -> None:
        try:
            last = -math.inf
            while True:
                with self._health.step(f"scanning {self.root}", _SCAN_ALLOWANCE):
                    await self._attach()
                    drained = self.surplus and self._backlog.runnable < CAPACITY // 10
                    if self._scan_due.is_set() or drained or self._loop.time() - last >= self._interval:
                        await self._scan()
                        last = self._loop.time()
                await asyncio.sleep(min(_TICK, self._interval) / 2)
        finally:
            self._detach()

    @property
    def _interval(self) -> float:
        spool = self._config.spool
        return spool.interval if self._observer or spool.poll else min(spool.interval, 5)

    def _detach(self) -> None:
        if observer := self._observer:
            self._observer = None
            observer.stop()

    async def _attach(self) -> None:
        """A root that is removed, renamed or remounted goes silent, so check that it is still the same folder."""
        try:
            status = await asyncio.to_thread(os.stat, self.root)
            identity = status.st_dev, status.st_ino
        except OSError:
            identity = None
        self.present = identity is not None
        missing = f"the watched folder {self.root} does not exist; waiting for it"
        self._health.report(f"root {self.root}", None if self.present else missing, fatal=False)
        dead = self._observer and not all(thread.is_alive() for thread in (self._observer, *self._observer.emitters))
        if identity == self._identity and not dead:
            return
        self._detach()
        self._identity = identity
        self._scan_due.set()
        if identity and not (self._config.spool.poll and self._via == "watch"):
            observer, trouble = Observer(), None
            try:
                self._real = os.path.realpath(self.root)  # links below it are left to the scans, which see circles
                observer.schedule(self, self._real, recursive=True, event_filter=_EVENTS)
                await _start(observer)
                self._observer = observer
            except OSError as error:
                observer.stop()
                trouble = f"no events from {self.root} ({error}), so it is polled; see `nmqfeed check`"
            self._health.report(f"events {self.root}", trouble, fatal=False)

    async def _scan(self) -> None:
        self._scan_due.clear()
        started, config, self._scanning, before = self._clock(), self._config, True, self.surplus
        try:
            found = await asyncio.to_thread(
                scan,
                self.root,
                self._via,
                self._walker,
                config.data_dir,
                removing=config.spool.remove,
                queued=set(self._backlog.jobs),
            )
        except STORE_FAULTS as error:
            self._health.report(f"scan {self.root}", f"{self.root} cannot be scanned: {describe(error)}")
            return
        self._health.report(f"scan {self.root}", found.error)
        for index, (_, path, modified) in enumerate(sorted(found.fresh, reverse=True)):
            found.surplus += not self._backlog.offer(path, self._via, modified)
            if index % 500 == 499:
                await asyncio.sleep(0)
        self.surplus += found.surplus - before
        self._scanned, self._scanning = started, False
        with suppress(*STORE_FAULTS):  # the next scan will find them gone too
            await self._forget(self._via, found.vanished)
