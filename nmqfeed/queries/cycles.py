"""Answers from the ledger: it fetches the facts, and `tracking` judges them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from nmqfeed.catalog import Catalog, fold, tile_name
from nmqfeed.catalog.feed import Feed
from nmqfeed.catalog.products import NMQ_PRODUCTS, STORM_SET
from nmqfeed.completeness import radars, rules
from nmqfeed.completeness.rules import CycleStatus
from nmqfeed.config.values import FORMAT_NAMES, not_among
from nmqfeed.store import files, naming
from nmqfeed.store.ledger import Ledger
from nmqfeed.store.records import Series, Version, succession
from nmqfeed.store.selection import Selection
from nmqfeed.util.times import iso, iso_or_none

if TYPE_CHECKING:
    from nmqfeed.completeness.availability import Availability

RECENT = 3600
MAX_CYCLES = 200_000
_CHUNK = 100  # cycles judged at once


class BadQuestion(ValueError):
    """A request that cannot be answered as it was put. The message says why."""


class NotFound(BadQuestion):
    pass


def choose_feeds(feeds: dict[str, Feed], names: Sequence[str]) -> list[Feed]:
    for name in names:
        if name not in feeds:
            raise BadQuestion(not_among(name, "feed", feeds))
    return [feed for name, feed in feeds.items() if not names or name in names]


def checked_selection(
    ledger: Ledger,
    catalog: Catalog,
    grids: Sequence[str],
    tiles: Sequence[str],
    products: Sequence[str],
    formats: Sequence[str] = (),
) -> Selection:
    """Refuses a word that neither the catalogue nor the archive knows: an empty answer would hide the typing error."""
    held = files.all_series(ledger).values()
    places = [tile for grid in catalog.grids.values() for tile in grid.tiles] + [series.tile for series in held]
    names = [*NMQ_PRODUCTS, *(name for series in held for name in (series.product, *series.fields))]
    for what, words, allowed in (
        ("grid", grids, [*catalog.grids, naming.UNKNOWN_GRID]),
        ("tile", tiles, places),
        ("product", [word for word in products if not catalog.product(word) and fold(word) != STORM_SET], names),
        ("format", formats, FORMAT_NAMES),
    ):
        for word in words:
            if not tile_name(word, allowed):
                raise BadQuestion(not_among(word, what, dict.fromkeys(allowed)))
    return Selection(catalog, grids, tiles, products, formats)


def valid_times_of(first: float, last: float, cadence: int) -> tuple[float, float]:
    """Wide enough for every file of these cycles."""
    return first - cadence / 10, last + cadence * 0.9


def judge_cycles(
    ledger: Ledger,
    feed: Feed,
    cycles: Sequence[int],
    now: float,
    *,
    tiles: Sequence[str] | None = None,
    dropouts: bool = True,
) -> list[CycleStatus]:
    if not cycles:
        return []
    tiles = tiles or feed.tiles
    by_cadence: defaultdict[int, set[int]] = defaultdict(set)
    for key, series in files.all_series(ledger).items():
        if series.grid == feed.grid.name and series.tile in tiles:
            for name in series.fields:
                by_cadence[feed.cadences.get(name, feed.cadence)].add(key)
    versions = {
        version.id: version
        for cadence, keys in by_cadence.items()
        for version in files.between(ledger, keys, *valid_times_of(cycles[0], cycles[-1], cadence))
    }
    use = {
        tile: radars.RadarUse(
            files.radar_use(ledger, feed.grid.name, tile, cycles[0] - radars.LOOKBACK - feed.cadence, cycles[-1], now)
        )
        for tile in (tiles if dropouts and versions else ())
    }
    return rules.judge(feed, cycles, versions.values(), now, tiles=tiles, radar_use=use)


def recent_cycles(ledger: Ledger, feed: Feed, now: float, *, span: float = RECENT) -> list[CycleStatus]:
    """The last hour, or back to a final cycle if that is longer. Nothing can be missing from before the first run."""
    first_run = ledger.get("first_run")
    if first_run is None:
        return []
    span = max(span, feed.horizon + min(feed.cadences.values()))
    under_way = first_run // feed.cadence * feed.cadence
    cycles = judge_cycles(ledger, feed, feed.cycles(max(now - span, under_way), now), now)
    return [cycle for cycle in cycles if cycle.time >= first_run or any(tile.versions for tile in cycle.tiles)]


def checked_period(start: float | None, end: float | None, now: float) -> tuple[float, float]:
    """Without an end, up to now; without a start, from an hour before the end."""
    end = max(now, start or 0) if end is None else end
    start = end - RECENT if start is None else start
    if end < start:
        raise BadQuestion(f"the range ends ({iso(end)}) before it starts ({iso(start)})")
    return start, end


def cycles_in_range(
    ledger: Ledger, feeds: Sequence[Feed], start: float, end: float, now: float
) -> Iterator[CycleStatus]:
    """Every cycle from `start` to `end`, by time and then by feed, a few at a time."""
    step = _CHUNK * min((min(feed.cadences.values()) for feed in feeds), default=RECENT)
    for first in range(math.ceil(start), int(end) + 1, step):
        chunk = (judge_cycles(ledger, feed, feed.cycles(first, min(first + step - 1, end)), now) for feed in feeds)
        yield from sorted((cycle for cycles in chunk for cycle in cycles), key=lambda cycle: cycle.time)


def cycle_statuses(
    ledger: Ledger, feeds: Sequence[Feed], start: float | None, end: float | None, now: float
) -> Iterator[CycleStatus]:
    if start is None and end is None:
        return iter(
            sorted(
                (cycle for feed in feeds for cycle in recent_cycles(ledger, feed, now)), key=lambda cycle: cycle.time
            )
        )
    start, end = checked_period(start, end, now)
    if (count := sum((end - start) // min(feed.cadences.values()) for feed in feeds)) > MAX_CYCLES:
        raise BadQuestion(
            f"{iso(start)} to {iso(end)} is {count:,.0f} cycles, and the limit is {MAX_CYCLES:,}:"
            " narrow the range, or use `nmqfeed report`"
        )
    return cycles_in_range(ledger, feeds, start, end, now)


def counts_for(feed: Feed, series: Series) -> list[str]:
    """The feed's products that a series brings."""
    belongs = series.grid == feed.grid.name and series.tile in feed.tiles and feed.format in (None, series.format)
    return [name for name in series.fields if belongs and name in feed.products]


def newest_valid_time(ledger: Ledger, feed: Feed, now: float, tile: str | None = None) -> int | None:
    held = files.all_series(ledger).items()
    keys = [key for key, series in held if tile in (None, series.tile) and counts_for(feed, series)]
    version = files.latest(ledger, keys, now + feed.cadence, on_disk=False)
    return version.valid_time if version else None


def availability_report(ledger: Ledger, feed: Feed, start: float, end: float, now: float) -> Iterator["Availability"]:
    import numpy as np

    from nmqfeed.completeness.availability import availability

    sql = """SELECT valid_time, arrived, live FROM files INDEXED BY files_by_series
        WHERE series = ? AND valid_time BETWEEN ? AND ?"""
    span = valid_times_of(start, end, max(feed.cadences.values()))
    for tile in feed.tiles:
        held = defaultdict(list)
        for key, series in list(files.all_series(ledger).items()):
            if series.tile == tile and (names := counts_for(feed, series)):
                rows: Any = np.fromiter(ledger.execute(sql, key, *span), np.dtype((float, 3)))
                for name in names:
                    held[name].append((series.level, rows))
        for name in feed.products:
            yield availability(feed, tile, name, held[name], start, end, now)


def describe_file(version: Version) -> dict[str, Any]:
    """A file, as the API and the events give it."""
    series, path = version.series, naming.path(version)
    return {
        "time": iso(version.valid_time),
        **series._asdict(),
        "path": path,
        "url": None if version.expired else f"/archive/{quote(path)}",
        "size": version.size,
        "sha256": version.sha256,
        "arrived": iso(version.arrived),
        "backfill": version.live is None,
        "current": version.current,
        "expired": iso_or_none(version.expired),
    }


def tile_detail(ledger: Ledger, feeds: Sequence[Feed], tile_word: str, time: float, now: float) -> dict[str, Any]:
    """Everything about one tile in the cycle that `time` belongs to, from the first feed that has the tile."""
    feed, tile = next(((f, tile) for f in feeds if (tile := tile_name(tile_word, f.tiles))), (None, None))
    if feed is None or tile is None:
        raise BadQuestion(not_among(tile_word, "tile", {tile: None for feed in feeds for tile in feed.tiles}))
    cycle = feed.nearest_cycle(int(time))
    (status,) = judge_cycles(ledger, feed, [cycle], now, tiles=[tile])[0].tiles
    timeliness = {timing.version.id: timing.timeliness for timing in status.timings}
    slots: defaultdict[tuple[Series, int], list[Version]] = defaultdict(list)
    for version in status.versions:
        slots[version.series, version.valid_time].append(version)
    described = []
    for _, versions in sorted(slots.items(), key=lambda slot: naming.folder(*slot[0]) + slot[0][0].format):
        # A release that knew no creation times may have chosen otherwise, and the archive's tree follows its choice.
        current = next((version for version in versions if version.current), succession(versions)[-1])
        for number, version in enumerate(versions, 1):
            statistics, warnings = files.findings(ledger, version)
            arrivals = [
                asdict(arrival)
                | {
                    "time": iso(arrival.time),
                    "created": iso_or_none(arrival.created),
                    "latency": round(arrival.time - cycle, 1),
                }
                | {"outcome": "duplicate" if index else "revised" if number > 1 else "archived"}
                for index, arrival in enumerate(files.arrivals(ledger, version))
                if arrival.time <= now
            ]
            described.append(
                describe_file(version)
                | {
                    "version": number,
                    "current": version is current,
                    "timeliness": timeliness.get(version.id),
                    "statistics": {
                        name: dict(zip(("units", "valid_cells", "min", "max"), values, strict=True))
                        for name, values in statistics.items()
                    },
                    "warnings": warnings,
                    "arrivals": arrivals,
                }
            )
    about = {"feed": feed.name, "grid": feed.grid.name, "time": iso(cycle)}
    return about | status.to_json() | {"radar_ids": status.radars.by_network, "files": described}
