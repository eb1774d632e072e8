"""Prometheus counters, kept in the daemon's own process. Labels come from the configuration, never from a file."""

import platform

from prometheus_client import CollectorRegistry, Counter, Histogram, Info, ProcessCollector, disable_created_metrics

from nmqfeed import __version__
from nmqfeed.completeness.rules import CycleStatus
from nmqfeed.config import Config
from nmqfeed.formats.model import Reason
from nmqfeed.ingest.committer import Committed
from nmqfeed.store.records import Accepted, Outcome

_LATENCIES = (30, 60, 90, 120, 180, 240, 300, 420, 600, 900, 1200, 1800, 2400, 3600, 7200)
_DECODE_TIMES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        build = Info("nmqfeed_build", "The running version.", registry=registry)
        build.info({"version": __version__, "python": platform.python_version()})

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"nmqfeed_{name}_total", meaning, labels, registry=registry)

        self._files = counter("files", "Products taken in, by what became of them.", "outcome")
        self._quarantined = counter("quarantined", "Refused products, by reason.", "reason")
        self._unexpected = counter("unexpected", "Products archived with an unknown grid or name.")
        self._warned = counter("warned", "Products archived with a warning.")
        self._cycles = counter("cycles", "Cycles, by their state when they became final.", "feed", "outcome")
        self._marks = {
            "late": counter("late", "Files that came after their tile was final.", "feed", "tile"),
            "delayed": counter(
                "delayed", "Files that came past the deadline, within the Canadian delay.", "feed", "tile"
            ),
            "revised": counter("revised", "Files with new content for a product that had come before.", "feed", "tile"),
        }
        self._faults = counter("faults", "Tries that failed and will be repeated: io, or a worker lost.", "kind")
        self.expired = counter("expired_files", "Files deleted by retention.")
        self.reloads = counter("config_reloads", "Reloads of the configuration.", "result")
        self.deliveries = counter(
            "deliveries", "Tries to deliver: delivered, failed, dropped or skipped.", "subscriber", "result"
        )
        self._latency = Histogram(
            "nmqfeed_arrival_latency_seconds",
            "From a cycle's time to a product's first live arrival.",
            ["feed"],
            buckets=_LATENCIES,
            registry=registry,
        )
        self._decode = Histogram(
            "nmqfeed_decode_duration_seconds",
            "Copying and checking one input file.",
            buckets=_DECODE_TIMES,
            registry=registry,
        )

    def configure(self, config: Config) -> None:
        """Start every series at zero: `increase()` cannot see the first event of one that appears with it."""
        for counter, values in (
            (self._files, Outcome),
            (self._quarantined, Reason),
            (self._faults, ("io", "worker")),
            (self.reloads, ("applied", "refused")),
        ):
            for value in values:
                counter.labels(value)
        for name, feed in config.feeds.items():
            self._latency.labels(name)
            for outcome in ("complete", "partial", "missing"):
                self._cycles.labels(name, outcome)
            for counter in self._marks.values():
                for tile in feed.tiles:
                    counter.labels(name, tile)
        for name in config.subscribers:
            for result in ("delivered", "failed", "dropped"):
                self.deliveries.labels(name, result)

    def committed(self, committed: Committed) -> None:
        verdict = committed.staged.verdict
        self._files.labels(committed.outcome).inc()
        if not isinstance(verdict, Accepted):
            self._quarantined.labels(verdict.reason).inc()
            return
        if committed.outcome != Outcome.DUPLICATE:
            self._unexpected.inc(verdict.series.unexpected)
            self._warned.inc(bool(verdict.warnings))
        for feed, latency, timeliness in committed.punctuality:
            if latency is not None:
                self._latency.labels(feed).observe(max(0, latency))
            for mark in self._marks.keys() & {timeliness, str(committed.outcome)}:
                self._marks[mark].labels(feed, verdict.series.tile).inc()

    def decoded(self, seconds: float) -> None:
        self._decode.observe(seconds)

    def fault(self, kind: str) -> None:
        self._faults.labels(kind).inc()

    def finalized(self, cycle: CycleStatus) -> None:
        self._cycles.labels(cycle.feed.name, cycle.state).inc()
