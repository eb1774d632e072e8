"""Start, reload and stop."""

import asyncio
import os
import resource
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from nmqfeed import __version__, logs
from nmqfeed.config import Config, ConfigError, load
from nmqfeed.config.values import Address
from nmqfeed.daemon import narration
from nmqfeed.daemon.chores import Chores
from nmqfeed.daemon.systemd import Notifier
from nmqfeed.ingest.committer import Committed, Committer
from nmqfeed.ingest.health import Health
from nmqfeed.ingest.pipeline import Pipeline
from nmqfeed.serve import web
from nmqfeed.serve.deliveries import STOP_SECONDS, Deliveries
from nmqfeed.serve.gauges import Gauges
from nmqfeed.serve.metrics import Metrics
from nmqfeed.store import staging
from nmqfeed.store.ledger import is_lost
from nmqfeed.times import Clock

_STOP_GRACE = 8  # seconds; after that a thread that is stuck on a dead disk is abandoned, which is as safe as a crash
_NEED_RESTART = ("data_dir", "listen")


class Daemon:
    def __init__(self, path: Path, config: Config, clock: Clock) -> None:
        self._path, self.config, self.clock = path, config, clock
        self.health, self._metrics, self._notifier = Health(), Metrics(), Notifier()
        self._pipeline: Pipeline | None = None
        self._deliveries: Deliveries | None = None
        self._signals: asyncio.Queue[int] = asyncio.Queue()
        self._last_resort = threading.Timer(_STOP_GRACE + STOP_SECONDS, os._exit, [0])
        self._last_resort.daemon = True  # so it fires only if something else keeps the process from ending
        self.decoded, self.fault = self._metrics.decoded, self._metrics.fault

    @property
    def backlog(self) -> int:
        return self._pipeline.waiting if self._pipeline else 0

    @property
    def missing_folders(self) -> int:
        return sum(not watcher.present for watcher in self._pipeline.watchers) if self._pipeline else 0

    def committed(self, committed: Committed) -> None:
        if committed.is_news:
            self._metrics.committed(committed)
            narration.committed(committed)
            self._wake_subscribers()

    def _wake_subscribers(self) -> None:
        if self._deliveries:
            self._deliveries.wake()

    async def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, self._signals.put_nowait, number)
        root = self.config.data_dir
        with ExitStack() as stack:
            stack.enter_context(
                staging.locked(root / "daemon.lock", f"another nmqfeed daemon is already running on {root}")
            )
            listener = stack.enter_context(self.config.listen.listen())
            if is_lost(root):
                logs.error(
                    "ledger_lost", "the archive has files but no ledger: stop the daemon and run `nmqfeed reindex`"
                )
            committer = stack.enter_context(Committer(self.config, self.clock))
            thread = stack.enter_context(ThreadPoolExecutor(1, "store"))
            if committer.ledger.get("first_run") is None:
                committer.ledger.put("first_run", self.clock())
            self._metrics.configure(self.config)
            self._metrics.registry.register(Gauges(self))
            stack.enter_context(web.serving(self, self._metrics.registry, listener))
            url = f"http://{Address(*listener.getsockname()[:2])}/"
            watched = ", ".join(map(str, self.config.watch)) or "the inbox only"
            logs.info(
                "started",
                f"nmqfeed {__version__} is watching {watched}, with its data in {root} and its page at {url}",
                url=url,
            )
            async with asyncio.TaskGroup() as group:
                pulse = group.create_task(self._pulse())
                self._deliveries = Deliveries(self, self._metrics, group)
                await self._deliveries.follow_config()
                while await self._serve(group, committer, thread):
                    await self._deliveries.follow_config()
                await self._deliveries.stop()
                pulse.cancel()
        logs.info("stopped", "nmqfeed has stopped")

    async def _serve(self, group: asyncio.TaskGroup, committer: Committer, thread: ThreadPoolExecutor) -> bool:
        """Work under one configuration. True if there is a new one to go on with."""
        committer.config, self.health = self.config, Health()
        self._pipeline = pipeline = Pipeline(committer, thread, self.health, self)
        chores = Chores(pipeline, self._metrics, self, self._wake_subscribers)
        tasks = [group.create_task(chores.run()), group.create_task(pipeline.run())]
        config = None
        while config is None:
            self._notifier.send("READY=1")
            if await self._signals.get() != signal.SIGHUP:
                self._notifier.send("STOPPING=1")
                self._last_resort.start()
                break
            self._notifier.reloading()
            config = self._reread()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        if config:
            self.config = config
            self._metrics.configure(config)
            self._metrics.reloads.labels("applied").inc()
            logs.configure(config.log.level, config.log.format)
            logs.info("reloaded", f"the configuration {self._path} is reloaded")
        return config is not None

    def _reread(self) -> Config | None:
        try:
            config = load(self._path)
            for key in _NEED_RESTART:
                if getattr(config, key) != getattr(self.config, key):
                    raise ConfigError(f"{self._path}: {key}: a change of this key needs a restart")
        except ConfigError as error:
            self._metrics.reloads.labels("refused").inc()
            self.health.report(
                "reload", f"the new configuration is refused, and the old one stays in force: {error}", fatal=False
            )
            return None
        return config

    async def _pulse(self) -> None:
        """A full disk does not stop the watchdog's feeding, since a restart would not mend it. A stall does."""
        status = ""
        while True:
            if self._notifier.watchdog and not self.health.stalls:
                self._notifier.send("WATCHDOG=1")
            if status != (status := logs.printable(next(iter(self.health.causes), "taking in products"))):
                self._notifier.send(f"STATUS={status}")
            logs.flush(time.time())
            with self.health.step("running the event loop", 30):
                await asyncio.sleep(min(1, (self._notifier.watchdog or 3) / 3))


def run(path: Path, clock: Clock = time.time) -> None:
    """Until SIGTERM or SIGINT."""
    config = load(path)
    logs.configure(config.log.level, config.log.format)
    with suppress(ValueError, OSError):  # so that many clients cannot leave ingest without descriptors
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    asyncio.run(Daemon(path, config, clock).run())
