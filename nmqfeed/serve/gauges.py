"""Prometheus gauges. They are read from the ledger at each scrape, so a restart loses none."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Protocol

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from nmqfeed import history
from nmqfeed.catalog.feed import Feed
from nmqfeed.config import Config
from nmqfeed.ingest.health import Health
from nmqfeed.store import files, outbox, quarantine
from nmqfeed.store.ledger import STORE_FAULTS, Ledger
from nmqfeed.times import Clock
from nmqfeed.tracking.rules import TileStatus

Sample = tuple[str, tuple[str, ...], float]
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
    "feed_last_arrival_timestamp_seconds": (("feed",), "The last live arrival, or else the service's first run."),
    "tile_completeness_ratio": (_TILE, "Products received of those expected, in the last cycle past its deadline."),
    "tile_final_completeness_ratio": (_TILE, "Products received of those expected, in the last final cycle."),
    "tile_data_age_seconds": (_TILE, "Time since the newest valid time, or else since the service's first run."),
    "tile_coverage_ratio": (_TILE, "The part of the tile that radars see, in its newest data."),
    "radars": ((*_TILE, "network"), "Radars in the tile's newest list."),
    "radars_dropped": (_TILE, "Radars that usually contribute and are not in the tile's newest list."),
    "subscriber_backlog_events": (("subscriber",), "Events that wait for delivery."),
    "subscriber_lag_seconds": (("subscriber",), "Age of the oldest event that waits for delivery."),
}


class Service(Protocol):
    """The running daemon, as the web server's thread sees it."""

    @property
    def config(self) -> Config: ...
    @property
    def clock(self) -> Clock: ...
    @property
    def health(self) -> Health: ...
    @property
    def backlog(self) -> int: ...
    @property
    def missing_folders(self) -> int: ...


class Gauges(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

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
            disk = shutil.disk_usage(config.data_dir / "archive")
            yield from (("disk_free_bytes", (), disk.free), ("disk_size_bytes", (), disk.total))
        with Ledger(config.data_dir) as ledger:
            yield from ledger_samples(ledger, config, service.clock())


def ledger_samples(ledger: Ledger, config: Config, now: float) -> Iterator[Sample]:
    yield "archive_files", (), ledger.get("archive_files")
    yield "archive_size_bytes", (), ledger.get("archive_bytes")
    count, size = quarantine.totals(ledger)
    yield from (("quarantine_files", (), count), ("quarantine_size_bytes", (), size))
    for name in config.subscribers:
        oldest = outbox.next_for(ledger, name)
        yield "subscriber_backlog_events", (name,), outbox.backlog(ledger, name)
        yield "subscriber_lag_seconds", (name,), now - oldest.time if oldest else 0
    for feed in config.feeds.values():
        yield from _feed_samples(ledger, feed, now)


def _feed_samples(ledger: Ledger, feed: Feed, now: float) -> Iterator[Sample]:
    first_run = ledger.get("first_run") or now
    last_arrival = files.last_arrival(ledger, feed.grid.name, feed.tiles)
    yield "feed_last_arrival_timestamp_seconds", (feed.name,), last_arrival or first_run
    yield "feed_cadence_seconds", (feed.name,), min(feed.cadences.values())
    yield "feed_deadline_seconds", (feed.name,), feed.deadline

    @cache
    def judged(tile: str, cycle: int, dropouts: bool = False) -> TileStatus:
        return history.judge(ledger, feed, [cycle], now, tiles=[tile], dropouts=dropouts)[0].tiles[0]

    for tile in feed.tiles:
        labels = feed.name, tile
        for gauge, grace in (("tile_completeness_ratio", 0), ("tile_final_completeness_ratio", feed.grace(tile))):
            # Each product in its own last cycle, since cadences differ. None is owed from before the first run.
            due = {
                name: int((now - feed.deadline_for(tile, name) - grace) // step * step)
                for name, step in feed.cadences.items()
            }
            missing = sum(cycle >= first_run and name in judged(tile, cycle).missing for name, cycle in due.items())
            yield gauge, labels, 1 - missing / len(due)
        newest = history.newest_valid_time(ledger, feed, now, tile)
        yield "tile_data_age_seconds", labels, max(0, now - (newest or first_run))
        if newest is None:
            continue
        if (covered := judged(tile, feed.nearest_cycle(newest)).covered) is not None:
            yield "tile_coverage_ratio", labels, covered
        if lists := files.radar_use(ledger, feed.grid.name, tile, newest - history.RECENT, newest, now):
            radars = judged(tile, feed.nearest_cycle(lists[-1][0]), True).radars
            for network, names in (radars.by_network or {}).items():
                yield "radars", (*labels, network), len(names)
            yield "radars_dropped", labels, len(radars.dropped)
