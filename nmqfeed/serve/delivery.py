"""Empty one subscriber's outbox: in order, at least once, and with a growing pause after each failure."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from nmqfeed import history, logs
from nmqfeed.bulk.export import common_time
from nmqfeed.config import Config
from nmqfeed.config.subscribers import WebhookSubscriber
from nmqfeed.ingest.announcer import selection
from nmqfeed.ingest.pool import WorkerDied, WorkerPool
from nmqfeed.serve.gauges import Service
from nmqfeed.serve.metrics import Metrics
from nmqfeed.serve.senders import SENDERS, Failed, Parcel, Undeliverable
from nmqfeed.store import files, outbox
from nmqfeed.store.ledger import STORE_FAULTS, Ledger, describe
from nmqfeed.store.records import Version
from nmqfeed.times import parse_time

T = TypeVar("T")
_POLL = 1  # for events from other processes; the daemon's own wake it at once
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 60


class Delivery:
    def __init__(self, name: str, service: Service, metrics: Metrics) -> None:
        self.name, self.settings = name, service.config.subscribers[name]
        self.wake = asyncio.Event()
        self._service, self._metrics = service, metrics
        self._thread = ThreadPoolExecutor(1)

    async def _off_loop(self, function: Callable[..., T], *args: object) -> T:
        return await asyncio.wrap_future(self._thread.submit(function, *args))

    async def run(self) -> None:
        pool, pause = WorkerPool(1, self.settings.timeout, nice=10), _FIRST_PAUSE
        ledger: Ledger | None = None
        try:
            while True:
                try:
                    if ledger is None:
                        opened = await self._off_loop(self._open)
                        ledger = opened
                    await self._deliver_next(ledger, pool)
                except (Failed, WorkerDied, *STORE_FAULTS) as error:
                    self._metrics.deliveries.labels(self.name, "failed").inc()
                    self._report(f"the subscriber {self.name} fails, and its events wait: {describe(error)}")
                    await asyncio.sleep(pause)
                    pause = min(2 * pause, _LONGEST_PAUSE)
                else:
                    pause = _FIRST_PAUSE
        finally:
            self._report(None)
            pool.shutdown()
            if ledger:
                self._thread.submit(ledger.close)
            self._thread.shutdown(wait=False)

    def _open(self) -> Ledger:
        ledger = Ledger(self._service.config.data_dir, write=True)
        ledger.execute("PRAGMA synchronous = NORMAL")  # a receipt lost to a power cut only means a second delivery
        return ledger

    def _report(self, trouble: str | None) -> None:
        self._service.health.report(f"subscriber {self.name}", trouble, fatal=False)

    async def _deliver_next(self, ledger: Ledger, pool: WorkerPool) -> None:
        self.wake.clear()
        if (event := await self._off_loop(outbox.next_for, ledger, self.name)) is None:
            self._report(None)
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL):
                    await self.wake.wait()
            return
        config, result = self._service.config, "delivered"
        try:
            own, companions = await self._off_loop(self._files, ledger, config, event)
            await SENDERS[type(self.settings)](self.settings, Parcel(config, event, own, companions, pool))
            logs.debug("delivered", f"delivered {event.label} to {self.name}", subscriber=self.name)
        except Undeliverable as error:
            result = "dropped"
            logs.error(
                "undeliverable", f"{event.label} cannot be delivered to {self.name}: {error}", subscriber=self.name
            )
        await self._off_loop(outbox.delivered, ledger, self.name, event.id)
        self._metrics.deliveries.labels(self.name, result).inc()
        self._report(None)

    def _files(self, ledger: Ledger, config: Config, event: outbox.Event) -> tuple[list[Version], list[Version]]:
        """As they are now: a file may have been revised, and so moved, since its event."""
        body, chosen = event.body, selection(config, self.settings)

        def usable(versions: list[Version]) -> list[Version]:
            present = (v for v in versions if v.current and not v.expired and chosen.has(v.series))
            return sorted(present, key=lambda version: (version.valid_time, version.id))

        if event.file is None:
            if (feed := config.feeds.get(body["feed"])) is None or not feed.due(
                time := int(parse_time(body["time"], 0))
            ):
                return [], []
            tiles = [tile for tile in feed.tiles if body.get("tile") in (None, tile)]
            cycles = history.judge(ledger, feed, [time], self._service.clock(), tiles=tiles, dropouts=False)
            held = usable([version for tile in cycles[0].tiles for version in tile.versions])
            return held, held
        version = files.by_id(ledger, event.file)
        assert version
        if version.expired and not isinstance(self.settings, WebhookSubscriber):
            raise Undeliverable("the file has left the archive")
        keys = [key for key, series in files.all_series(ledger).items() if series[:2] == version.series[:2]]
        when = common_time(version, config.catalog)
        near = (
            files.between(ledger, keys, version.valid_time - 60, version.valid_time + 60)
            if getattr(self.settings, "convert", None)
            else []
        )
        return [version], usable([v for v in near if common_time(v, config.catalog) == when])
