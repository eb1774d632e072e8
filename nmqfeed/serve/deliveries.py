"""The deliveries of all subscribers, kept in step with the configuration."""

import asyncio

from nmqfeed.serve.delivery import Delivery
from nmqfeed.serve.gauges import Service
from nmqfeed.serve.metrics import Metrics

STOP_SECONDS = 0  # the longest that `stop` takes


class Deliveries:
    def __init__(self, service: Service, metrics: Metrics, group: asyncio.TaskGroup) -> None:
        self._service, self._metrics, self._group = service, metrics, group
        self._running: dict[Delivery, asyncio.Task[None]] = {}

    async def follow_config(self) -> None:
        """Stop the subscribers that were changed or removed, and start the new ones. The others go on undisturbed."""
        wanted = self._service.config.subscribers
        await self._stop([delivery for delivery in self._running if wanted.get(delivery.name) != delivery.settings])
        for name in wanted.keys() - {delivery.name for delivery in self._running}:
            delivery = Delivery(name, self._service, self._metrics)
            self._running[delivery] = self._group.create_task(delivery.run())

    def wake(self) -> None:
        for delivery in self._running:
            delivery.wake.set()

    async def stop(self) -> None:
        await self._stop(list(self._running))

    async def _stop(self, deliveries: list[Delivery]) -> None:
        tasks = [self._running.pop(delivery) for delivery in deliveries]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)
