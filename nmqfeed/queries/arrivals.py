"""When a feed's own products last came, and how promptly. Every query reads a bounded part of the ledger."""

import statistics
from collections import defaultdict

from nmqfeed.catalog.feed import Feed, cycle_of
from nmqfeed.queries.feeds import counts_for
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.util.times import DAY

_NEWEST_FILES = 288  # of each series; enough to see past a day of backfill at NMQ's cadence
_NEWEST_ARRIVALS = 2000
_CYCLES = 3  # so that the median passes over a single slow one

_LAST_IN_SERIES = """SELECT max(live) FROM (
        SELECT live FROM files INDEXED BY files_by_series WHERE series = ? ORDER BY valid_time DESC LIMIT ?
    ) WHERE live <= ?"""
_LAST_RECORDED = """SELECT series, max(time) FROM arrivals CROSS JOIN files ON files.id = file
    WHERE arrivals.id > (SELECT max(id) FROM arrivals) - ? AND via != 'ingest' AND time <= ? GROUP BY series"""
_FIRST_LIVE = """SELECT valid_time, min(live) FROM files INDEXED BY files_by_series
    WHERE series = ? AND valid_time BETWEEN ? AND ? AND live <= ?
    GROUP BY valid_time ORDER BY valid_time DESC LIMIT ?"""


def last_arrival(ledger: Ledger, feed: Feed, now: float) -> float | None:
    """The last live arrival of a product that this feed expects.

    One dated after `now` is left out. It stems from a clock that ran ahead, and would hide a silence.
    """
    keys = {key for key, series in files.all_series(ledger).items() if counts_for(feed, series)}
    times: list[float | None] = [ledger.value(_LAST_IN_SERIES, key, _NEWEST_FILES, now) for key in keys]
    # A duplicate, or a very old product, is not among the newest files.
    times += [time for key, time in ledger.execute(_LAST_RECORDED, _NEWEST_ARRIVALS, now) if key in keys]
    return max(filter(None, times), default=None)


def latency_ratio(ledger: Ledger, feed: Feed, now: float) -> float | None:
    """Latency as a part of the deadline: the median over the feed's tiles and products, each by its own deadline."""
    sources: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    for key, series in files.all_series(ledger).items():
        for product in counts_for(feed, series):
            sources[series.tile, product].append(key)
    ratios = []
    for (tile, product), keys in sources.items():
        deadline = feed.deadline_for(tile, product)
        latency = _usual_latency(ledger, keys, feed.cadences[product], deadline, now)
        if latency is None:
            continue
        waited_for_canada = deadline < latency <= deadline + feed.grace(tile)
        if not waited_for_canada:
            ratios.append(max(latency, 0) / max(deadline, 1))
    return statistics.median_high(ratios) if ratios else None


def _usual_latency(ledger: Ledger, keys: list[int], cadence: int, deadline: float, now: float) -> float | None:
    """Of one product on one tile, over its last few cycles. None if it has stopped coming."""
    series = files.all_series(ledger)
    period = now - _CYCLES * cadence - deadline - DAY, now + cadence
    first_live: defaultdict[int, dict[int | None, float]] = defaultdict(dict)  # by cycle and level
    for key in keys:
        level = series[key].level
        for valid_time, live in ledger.execute(_FIRST_LIVE, key, *period, now, _CYCLES):
            levels = first_live[cycle_of(valid_time, cadence)]
            levels[level] = min(live, levels.get(level, live))
    # A volume that comes a level at a time is there with its last level.
    came = {cycle: levels.get(None) or max(levels.values()) for cycle, levels in first_live.items()}
    if not came or max(came.values()) < now - _CYCLES * cadence - deadline:
        return None
    return statistics.median_low(came[cycle] - cycle for cycle in sorted(came)[-_CYCLES:])
