"""Prometheus metrics for what the daemon holds in memory about deletions and losses."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from nmqfeed.daemon.expiry import Expirer
from nmqfeed.daemon.losses import LossWatch


class OwnMetrics(Collector):
    def __init__(self, expirer: Expirer, loss_watch: LossWatch) -> None:
        self._expirer, self._loss_watch = expirer, loss_watch

    def collect(self) -> Iterator[Metric]:
        held, losses = self._expirer.held_back, self._loss_watch.losses
        yield GaugeMetricFamily(
            "nmqfeed_retention_held_files", "Files that retention names, and that wait for `expire`.", held.files
        )
        yield GaugeMetricFamily("nmqfeed_retention_held_bytes", "Size of the files that wait for `expire`.", held.size)
        if losses is None:
            return
        yield CounterMetricFamily("nmqfeed_hook_lost", "Products that the hook could not store.", losses.total)
        yield GaugeMetricFamily(
            "nmqfeed_hook_loss_timestamp_seconds", "When such a loss was last noticed, or else 0.", losses.noticed_at
        )
