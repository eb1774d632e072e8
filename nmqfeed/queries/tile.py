"""Everything about one tile in one cycle."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from nmqfeed.catalog import tile_name
from nmqfeed.catalog.feed import Feed
from nmqfeed.config.values import not_among
from nmqfeed.queries.cycles import judge_cycles
from nmqfeed.queries.errors import BadQuestion
from nmqfeed.queries.files import describe_file
from nmqfeed.store import naming
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Series, Version, succession
from nmqfeed.util.times import iso, iso_or_none

if TYPE_CHECKING:
    pass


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
