"""`nmqfeed status`: completeness by cycle and tile."""

import itertools
import json
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click
from rich.text import Text

from nmqfeed.catalog.feed import Feed
from nmqfeed.cli import options
from nmqfeed.cli.output import say, table
from nmqfeed.cli.parsing import TIME
from nmqfeed.completeness.rules import CycleStatus, TileStatus
from nmqfeed.config import Config
from nmqfeed.queries.choices import choose_feeds
from nmqfeed.queries.cycles import cycle_statuses
from nmqfeed.queries.feeds import newest_valid_time
from nmqfeed.queries.tile import tile_detail
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.util.times import iso
from nmqfeed.util.units import duration_text

_STYLES = {"complete": "green", "pending": "dim", "partial": "yellow", "missing": "bold red"}
_LEGEND = "ok complete, .. pending, -- missing, 17/19 products received; L late, D delayed, R revised, * not final"


@click.command()
@options.config
@options.period(required=False)
@options.as_of
@options.feeds
@click.option(
    "--tile", metavar="TILE", help="With --cycle: explain this tile, with each arrival, revision, warning and radar."
)
@click.option("--cycle", type=TIME, help="The cycle to explain.")
@options.as_json
def status(
    config_path: Path,
    start: float | None,
    end: float | None,
    as_of: float | None,
    feed_names: tuple[str, ...],
    tile: str | None,
    cycle: float | None,
    as_json: bool,
) -> None:
    """Show completeness by cycle and tile. Without a range: the last hour."""
    if (tile is None) != (cycle is None) or (tile and (start, end) != (None, None)):
        raise click.UsageError("--tile and --cycle go together, and take the place of --from and --to")
    config = options.load_config(config_path)
    if tile is None or cycle is None:
        show_status(config, start, end, as_of, feed_names, as_json)
        return
    with Ledger(config.data_dir) as ledger:
        feeds = choose_feeds(config.feeds, feed_names)
        detail = tile_detail(ledger, feeds, tile, cycle, time.time() if as_of is None else as_of)
    if as_json:
        click.echo(json.dumps(detail))
    else:
        _print_detail(detail)


def show_status(
    config: Config,
    start: float | None = None,
    end: float | None = None,
    as_of: float | None = None,
    feed_names: Sequence[str] = (),
    as_json: bool = False,
) -> None:
    now, feeds = time.time() if as_of is None else as_of, choose_feeds(config.feeds, feed_names)
    with Ledger(config.data_dir) as ledger:
        if as_json:  # a cycle at a time: a year of them is hundreds of megabytes
            cycles = cycle_statuses(ledger, feeds, start=start, end=end, now=now)
            sys.stdout.write('{"cycles": [')
            sys.stdout.writelines(
                ", " * bool(index) + json.dumps(cycle.to_json()) for index, cycle in enumerate(cycles)
            )
            sys.stdout.write("]}\n")
            return
        for feed in feeds:
            if not _print_cycles(feed, cycle_statuses(ledger, [feed], start=start, end=end, now=now)):
                newest = newest_valid_time(ledger, feed, now)
                hint = (
                    f"Its newest data is valid at {iso(newest)}: see --from and --to."
                    if newest
                    else "It has no data yet."
                )
                where = "this range" if start or end else "recent cycles"
                say(f"Nothing has arrived for {feed.name} in {where}. {hint}")


def _cell(tile: TileStatus) -> Text:
    count = f"{tile.received}/{len(tile.expected)}"
    word = {"complete": "ok", "missing": "--", "partial": count, "pending": f"..{count}" if tile.received else ".."}[
        tile.state
    ]
    marks = {"L": tile.products("late"), "D": tile.products("delayed"), "R": tile.revised, "*": not tile.final}
    return Text(f"{word} {''.join(mark for mark, applies in marks.items() if applies)}".strip(), _STYLES[tile.state])


def _notes(cycle: CycleStatus) -> Iterable[str]:
    for tile in cycle.tiles:
        where = f"{iso(cycle.time)} tile {tile.tile}"
        if tile.state != "missing" and tile.overdue:
            yield f"{where} lacks {_lacking(tile.overdue, tile.missing_levels)}"


def _lacking(products: list[str], levels: dict[str, list[int]]) -> str:
    return ", ".join(
        name + (f" at {', '.join(map(str, levels[name]))} m" if name in levels else "") for name in products
    )


def _radar_row(tile: TileStatus) -> list[str]:
    radars = tile.radars
    canadian = f"{radars.canadian}, 30m older" if radars.canadian_valid_time else radars.canadian or "-"
    count = str(sum(map(len, radars.by_network.values()))) if radars.by_network else "-"
    covered = "-" if tile.covered is None else f"{tile.covered:.1%}"
    return [tile.tile, iso(tile.versions[-1].valid_time), covered, count, canadian, " ".join(radars.dropped)]


def _print_cycles(feed: Feed, cycles: Iterable[CycleStatus]) -> bool:
    """True if any cycle holds data."""
    cycles, newest, printed = iter(cycles), dict[str, TileStatus](), False
    while page := list(itertools.islice(cycles, 288)):
        rows = ([Text(iso(c.time)), Text(c.state, _STYLES[c.state]), *map(_cell, c.tiles)] for c in page)
        table([f"cycle ({feed.name})", "state", *feed.tiles], rows)
        for note in (note for cycle in page for note in _notes(cycle)):
            say(note)
        newest |= {tile.tile: tile for cycle in page for tile in cycle.tiles if tile.versions}
        printed = True
    if printed:
        say(_LEGEND)
    if newest:
        say()
        latest = [newest[name] for name in feed.tiles if name in newest]
        table(["tile", "newest data", "covered", "radars", "Canadian", "dropped out"], map(_radar_row, latest))
    return bool(newest)


def _print_detail(detail: dict[str, Any]) -> None:
    finality = "final" if detail["final"] else f"provisional until {detail['final_at']}"
    say(f"{detail['feed']} tile {detail['tile']}, cycle {detail['time']}: {detail['state']}, {finality}")
    say(f"{detail['received']} of {detail['expected']} products; the deadline is {detail['deadline']}")
    canadian = detail["canadian"]
    if detail["canadian_valid_time"]:
        canadian += f", valid at about {detail['canadian_valid_time']}: 30 minutes older than the rest"
    facts = {
        "missing": _lacking(detail["missing"], detail["missing_levels"]),
        **{key: ", ".join(detail[key]) for key in ("late", "delayed", "revised", "extra")},
        "covered": "" if detail["covered"] is None else f"{detail['covered']:.1%} of the tile",
        "Canadian data": canadian,
        **{f"{name} radars": " ".join(radars) for name, radars in (detail["radar_ids"] or {}).items()},
        "dropped out": " ".join(detail["dropped_radars"]),
    }
    for name, text in facts.items():
        if text:
            say(f"  {name}: {text}")
    for file in detail["files"]:
        notes = [f"version {file['version']}", "current" if file["current"] else "superseded", file["timeliness"]]
        notes += ["backfill" * file["backfill"], file["expired"] and f"expired {file['expired']}"]
        say(f"{file['path']}  ({', '.join(filter(None, notes)).replace('_', ' ')})")
        for arrival in file["arrivals"]:
            origin = f" (from {arrival['origin']}, created {arrival['created']})" if arrival["origin"] else ""
            say(
                f"    {arrival['time']} {duration_text(arrival['latency']):>8}"
                f"  {arrival['outcome']} by {arrival['via']}: {arrival['source']}{origin}"
            )
        for warning in file["warnings"]:
            say(f"    warning: {warning}")
