"""The log line for each thing that happens to a product or a cycle."""

from typing import Any

from nmqfeed import __version__
from nmqfeed.completeness.rules import CycleStatus
from nmqfeed.config import Config
from nmqfeed.ingest.committer import Committed
from nmqfeed.store.records import Outcome, Refused
from nmqfeed.util import logs
from nmqfeed.util.times import iso
from nmqfeed.util.units import duration_text


def started(config: Config, url: str) -> None:
    watched = ", ".join(map(str, config.watch)) or "the inbox only"
    line = f"nmqfeed {__version__} is watching {watched}, with its data in {config.data_dir} and its page at {url}"
    logs.info("started", line, url=url)


def committed(done: Committed) -> None:
    verdict, arrival = done.staged.verdict, done.staged.arrival
    fields: dict[str, Any] = {"source": arrival.source, "path": done.path}
    if isinstance(verdict, Refused):
        line = f"quarantined {arrival.source} as {done.path}: {verdict.reason}: {verdict.message}"
        logs.warning("quarantined", line, reason=verdict.reason, **fields)
        return
    series, time = verdict.series, iso(verdict.valid_time)
    level = "" if series.level is None else f" at {series.level} m"
    line = f"{done.outcome} {series.grid} tile {series.tile} {series.product}{level} {time}"
    line += f" ({series.format}) from {arrival.source}"
    marks = {punctuality.timeliness for punctuality in done.punctuality} - {"on_time"}
    if marks:
        line += f"; {max(marks)}, {duration_text(arrival.time - verdict.valid_time)} after its valid time"
    warnings = verdict.warnings if done.outcome != Outcome.DUPLICATE else []
    fields |= {
        "grid": series.grid,
        "tile": series.tile,
        "product": series.product,
        "valid_time": time,
        "warnings": warnings,
    }
    (logs.warning if warnings or "late" in marks else logs.info)(done.outcome, "; ".join([line, *warnings]), **fields)
    for event in done.completed:
        if event["event"] == "cycle_complete":
            logs.info(
                "cycle_complete",
                f"cycle {event['time']} of {event['feed']} is complete",
                feed=event["feed"],
                cycle=event["time"],
            )


def finalized(cycle: CycleStatus) -> None:
    gaps = [
        f"tile {tile.tile} lacks {', '.join(tile.missing) if tile.state == 'partial' else 'everything'}"
        for tile in cycle.tiles
        if tile.missing and cycle.state != "missing"
    ]
    line = "; ".join([f"cycle {iso(cycle.time)} of {cycle.feed.name} is final and {cycle.state}", *gaps])
    fields = {"feed": cycle.feed.name, "cycle": iso(cycle.time), "state": cycle.state}
    (logs.info if cycle.state == "complete" else logs.warning)("cycle_final", line, **fields)
