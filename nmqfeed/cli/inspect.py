"""`nmqfeed inspect`: say what files hold, or why they are refused."""

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import click

from nmqfeed.bulk.runner import Runner
from nmqfeed.catalog import Catalog
from nmqfeed.cli import exits, options
from nmqfeed.cli.output import say, say_json
from nmqfeed.decoding.report import inspect_file
from nmqfeed.ingest.task import refusal_after_strikes
from nmqfeed.util.units import MAX_SIZE
from nmqfeed.workers.pool import WorkerDied, cores

_Entry = dict[str, Any]  # one product of a file, in the JSON form that `inspect_file` gives
_TIMEOUT_SECONDS = 30  # and the time that the largest file takes at the slowest rate
_SLOWEST_BYTES_PER_SECOND = 100_000


@click.command()
@click.argument("files", nargs=-1, required=True)
@options.site_catalog
@options.as_json
def inspect(files: tuple[str, ...], config_path: Path | None, as_json: bool) -> None:
    """Validate and describe every product in FILES."""
    config = options.load_config(config_path) if config_path else None
    catalog = config.catalog if config else Catalog()
    size_limit = config.max_file_size if config else MAX_SIZE
    inspect_one = partial(inspect_file, catalog=catalog, limit=size_limit, now=time.time())
    all_sound = True
    # In workers, since a damaged HDF5 file can crash or hang the netCDF library.
    with Runner(min(cores(), len(files)), timeout=_timeout(files)) as runner:
        for path, result in runner.map(inspect_one, files):
            entries = [_refusal(result)] if isinstance(result, Exception) else result
            _print_entries(path, entries, as_json=as_json)
            if not all(entry["ok"] for entry in entries):
                all_sound = False
    if not all_sound:
        raise SystemExit(exits.FAILED)


def _timeout(paths: tuple[str, ...]) -> float:
    largest = max((os.path.getsize(path) for path in paths if os.path.isfile(path)), default=0)
    return _TIMEOUT_SECONDS + largest / _SLOWEST_BYTES_PER_SECOND


def _refusal(error: Exception) -> _Entry:
    if isinstance(error, WorkerDied):
        return refusal_after_strikes(error).to_json()
    message = getattr(error, "strerror", None) or str(error)
    return {"ok": False, "reason": "unreadable", "message": message}


def _print_entries(path: str, entries: list[_Entry], *, as_json: bool) -> None:
    for entry in entries:
        name = path if len(entries) == 1 else f"{path} (from byte {entry.get('offset', 0):,})"
        if as_json:
            say_json({"file": path} | entry)
        elif entry["ok"]:
            _print_product(name, entry)
        else:
            say(f"{name}: refused, {entry['reason']}: {entry['message']}")


def _print_product(name: str, entry: _Entry) -> None:
    place = f"{entry['grid']} tile {entry['tile']}" if entry["grid"] else "an unknown grid"
    say(f"{name}: ok, {entry['format']} on {place}, valid {entry['valid_time']}")
    say(f"  {_extent_text(entry)}")
    for field in entry["fields"]:
        values = f", {field['min']:g} to {field['max']:g} {field['units']}" if field["valid_cells"] else ""
        say(f"  {field['name']}: {field['valid_cells']:,} valid cells{values}")
    for note in {field["derived"] for field in entry["fields"] if "derived" in field}:
        say(f"  {note}")
    if entry["radars"]:
        say(f"  {len(entry['radars'])} radars: {' '.join(entry['radars'])}")
    for warning in entry["warnings"]:
        say(f"  warning: {warning}")


def _extent_text(entry: _Entry) -> str:
    text = "{nx} x {ny} x {nz} cells from {nw_lat}, {nw_lon}".format(**entry)
    heights = entry["heights"]
    if heights:
        ends = sorted({heights[0], heights[-1]})  # a single level is named once
        span = " to ".join(f"{height:g}" for height in ends)
        text += f", {span} m"
    if entry["covered"] is not None:
        text += f", {entry['covered']:.1%} covered"
    return text
