"""Prometheus gauges. They are read from the ledger at each scrape, so a restart loses none."""

import shutil
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from nmqfeed.catalog.feed import Feed
from nmqfeed.completeness.rules import TileStatus
from nmqfeed.config import Config
from nmqfeed.monitoring.service import Service
from nmqfeed.queries import arrivals
from nmqfeed.queries.choices import RECENT
from nmqfeed.queries.cycles import judge_cycles
from nmqfeed.queries.feeds import newest_valid_time
from nmqfeed.store import quarantine
from nmqfeed.store.errors import STORE_FAULTS
from nmqfeed.store.ledger import files, outbox
from nmqfeed.store.ledger.connection import Ledger

Sample = tuple[str, tuple[str, ...], float]
_MOST_INCOMPLETE_CYCLES = 3
_TILE = ("feed", "tile")
_GAUGES = {
    "healthy": ((), "1 while /healthz passes."),
    "backlog_files": ((), "Files that wait to be taken in."),
    "watch_folders_missing": ((), "Watched folders that do not exist."),
    "archive_files": ((), "Files in the archive."),
    "archive_size_bytes": ((), "Size of the files in the archive."),
    "quarantine_files": ((), "Files in the quarantine."),
    "quarantine_size_bytes": ((), "Size of the files in the quarantine."),
    "disk_free_bytes": ((), "Free space on the archive's file system."),
    "disk_size_bytes": ((), "Size of the archive's file system."),
    "feed_cadence_seconds": (("feed",), "Time between cycles."),
    "feed_deadline_seconds": (("feed",), "The deadline, after a cycle's time."),
    "feed_silence_limit_seconds": (("feed",), "The least sum of a product's own cadence and deadline."),
    "feed_last_arrival_timestamp_seconds": (("feed",), "Its products' last live arrival, or else the first run."),
    "feed_latency_ratio": (("feed",), "Median over tiles and products of recent latency divided by the deadline."),
    "tile_completeness_ratio": (_TILE, "Products received of those expected, in the last cycle past its deadline."),
    "tile_final_completeness_ratio": (_TILE, "Products received of those expected, in the last final cycle."),
    "tile_incomplete_cycles": (_TILE, "The last final cycles in a row that lack a product, counted up to 3."),
    "tile_data_age_seconds": (_TILE, "Time since the newest valid time, or else since the service's first run."),
    "tile_coverage_ratio": (_TILE, "The part of the tile that radars see, in its newest data."),
    "radars": ((*_TILE, "network"), "Radars in the tile's newest list."),
    "radars_dropped": (_TILE, "Radars that usually contribute and are not in the tile's newest list."),
    "subscriber_backlog_events": (("subscriber",), "Events that wait for delivery."),
    "subscriber_lag_seconds": (("subscriber",), "Age of the oldest event that waits for delivery."),
}


class Gauges(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service
        self._running_since = service.clock()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families = {
            name: GaugeMetricFamily(f"nmqfeed_{name}", meaning, labels=labels)
            for name, (labels, meaning) in _GAUGES.items()
        }
        with suppress(*STORE_FAULTS):  # a broken store is when the first of these matter most
            for name, labels, value in self._samples():
                families[name].add_metric(labels, value)
        return iter(families.values())

    def _samples(self) -> Iterator[Sample]:
        service, config = self._service, self._service.config
        yield "healthy", (), not service.health.causes
        yield "backlog_files", (), service.backlog
        yield "watch_folders_missing", (), service.missing_folders
        with suppress(OSError):
            disk = shutil.disk_usage(config.layout.archive)
            yield from (("disk_free_bytes", (), disk.free), ("disk_size_bytes", (), disk.total))
        now = service.clock()
        self._running_since = min(self._running_since, now)
        with Ledger(config.data_dir, create=False) as ledger:
            first_run = ledger.get("first_run") or now
            if first_run > now:  # dated by a clock that ran ahead; nothing would be owed until then
                first_run = self._running_since
            yield from _store_samples(ledger, config, now)
            for feed in config.feeds.values():
                yield from _feed_samples(ledger, feed, first_run, now)


def _store_samples(ledger: Ledger, config: Config, now: float) -> Iterator[Sample]:
    yield "archive_files", (), ledger.get("archive_files")
    yield "archive_size_bytes", (), ledger.get("archive_bytes")
    count, size = quarantine.totals(ledger)
    yield from (("quarantine_files", (), count), ("quarantine_size_bytes", (), size))
    for name in config.subscribers:
        oldest = outbox.next_for(ledger, name)
        yield "subscriber_backlog_events", (name,), outbox.backlog(ledger, name)
        yield "subscriber_lag_seconds", (name,), now - oldest.time if oldest else 0


def _feed_samples(ledger: Ledger, feed: Feed, first_run: float, now: float) -> Iterator[Sample]:
    labels = (feed.name,)
    yield "feed_last_arrival_timestamp_seconds", labels, arrivals.last_arrival(ledger, feed, now) or first_run
    yield "feed_cadence_seconds", labels, min(feed.cadences.values())
    yield "feed_deadline_seconds", labels, feed.deadline
    yield "feed_silence_limit_seconds", labels, feed.silence_limit
    latency_ratio = arrivals.latency_ratio(ledger, feed, now)
    if latency_ratio is not None:
        yield "feed_latency_ratio", labels, latency_ratio
    for tile in feed.tiles:
        yield from _TileGauges(ledger, feed, tile, first_run, now).samples()


class _TileGauges:
    """One tile at one moment. Each product is judged in its own cycles, since cadences and deadlines differ."""

    def __init__(self, ledger: Ledger, feed: Feed, tile: str, first_run: float, now: float) -> None:
        self._ledger, self._feed, self._tile = ledger, feed, tile
        self._first_run, self._now = first_run, now
        self._judged: dict[int, TileStatus] = {}

    def samples(self) -> Iterator[Sample]:
        ledger, feed, tile, now = self._ledger, self._feed, self._tile, self._now
        labels = feed.name, tile
        expected = len(feed.products)
        yield "tile_completeness_ratio", labels, 1 - len(self._missing(grace=0)) / expected
        yield "tile_final_completeness_ratio", labels, 1 - len(self._missing(feed.grace(tile))) / expected
        yield "tile_incomplete_cycles", labels, self._incomplete_cycles()
        newest = newest_valid_time(ledger, feed, now, tile)
        yield "tile_data_age_seconds", labels, max(0, now - (newest or self._first_run))
        if newest is None:
            return
        covered = self._status(feed.nearest_cycle(newest)).covered
        if covered is not None:
            yield "tile_coverage_ratio", labels, covered
        lists = files.radar_use(ledger, feed.grid.name, tile, newest - RECENT, newest, now)
        if lists:
            listed_at, _ = lists[-1]
            (cycle,) = judge_cycles(ledger, feed, [feed.nearest_cycle(listed_at)], now, tiles=[tile])
            radars = cycle.tiles[0].radars
            for network, names in (radars.by_network or {}).items():
                yield "radars", (*labels, network), len(names)
            yield "radars_dropped", labels, len(radars.dropped)

    def _status(self, cycle: int) -> TileStatus:
        if cycle not in self._judged:
            (judged,) = judge_cycles(self._ledger, self._feed, [cycle], self._now, tiles=[self._tile], dropouts=False)
            self._judged[cycle] = judged.tiles[0]
        return self._judged[cycle]

    def _missing(self, grace: float, cycles_back: int = 0) -> list[str]:
        """The products that lack their last cycle past the deadline and `grace`, or one before it."""
        missing = []
        for name, cadence in self._feed.cadences.items():
            due_until = self._now - self._feed.deadline_for(self._tile, name) - grace
            cycle = (int(due_until // cadence) - cycles_back) * cadence
            if cycle >= self._first_run and name in self._status(cycle).missing:
                missing.append(name)
        return missing

    def _incomplete_cycles(self) -> int:
        """Counted for each cadence apart: one missed hourly product is one cycle, though it shows for an hour."""
        cadences, grace = self._feed.cadences, self._feed.grace(self._tile)
        unbroken = set(cadences.values())
        for cycles_back in range(_MOST_INCOMPLETE_CYCLES):
            unbroken &= {cadences[name] for name in self._missing(grace, cycles_back)}
            if not unbroken:
                return cycles_back
        return _MOST_INCOMPLETE_CYCLES
