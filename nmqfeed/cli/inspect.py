"""`nmqfeed inspect`: say what files hold, or why they are refused."""

import json
import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import click

from nmqfeed.bulk.runner import Runner
from nmqfeed.catalog import Catalog
from nmqfeed.cli import options
from nmqfeed.cli.output import say
from nmqfeed.decoding.report import inspect_file
from nmqfeed.ingest.task import condemn
from nmqfeed.util.units import MAX_SIZE
from nmqfeed.workers.pool import WorkerDied, cores


@click.command()
@click.argument("files", nargs=-1, required=True)
@options.site_catalog
@options.as_json
def inspect(files: tuple[str, ...], config_path: Path | None, as_json: bool) -> None:
    """Validate and describe every product in FILES."""
    config = options.load_config(config_path) if config_path else None
    catalog, limit = (config.catalog, config.max_file_size) if config else (Catalog(), MAX_SIZE)
    sound = True
    largest = max((os.path.getsize(path) for path in files if os.path.isfile(path)), default=0)
    # In workers, since a damaged HDF5 file can crash or hang the netCDF library.
    with Runner(min(cores(), len(files)), timeout=30 + largest / 1e5) as runner:
        for path, found in runner.map(partial(inspect_file, catalog=catalog, limit=limit, now=time.time()), files):
            if isinstance(found, WorkerDied):
                found = [condemn(found).to_json()]
            elif isinstance(found, Exception):
                found = [
                    {"ok": False, "reason": "unreadable", "message": getattr(found, "strerror", None) or str(found)}
                ]
            for entry in found:
                sound = sound and entry["ok"]
                if as_json:
                    click.echo(json.dumps({"file": path} | entry))
                else:
                    _describe(path + f" (from byte {entry.get('offset', 0):,})" * (len(found) > 1), entry)
    raise SystemExit(not sound)


def _describe(name: str, entry: dict[str, Any]) -> None:
    if not entry["ok"]:
        say(f"{name}: refused, {entry['reason']}: {entry['message']}")
        return
    place = f"{entry['grid']} tile {entry['tile']}" if entry["grid"] else "an unknown grid"
    say(f"{name}: ok, {entry['format']} on {place}, valid {entry['valid_time']}")
    levels = (
        f", {' to '.join(f'{h:g}' for h in sorted({entry['heights'][0], entry['heights'][-1]}))} m"
        if entry["heights"]
        else ""
    )
    covered = "" if entry["covered"] is None else f", {entry['covered']:.1%} covered"
    say("  {nx} x {ny} x {nz} cells from {nw_lat}, {nw_lon}".format(**entry) + levels + covered)
    for field in entry["fields"]:
        values = f", {field['min']:g} to {field['max']:g} {field['units']}" if field["valid_cells"] else ""
        say(f"  {field['name']}: {field['valid_cells']:,} valid cells{values}")
    for note in {field["derived"] for field in entry["fields"] if "derived" in field}:
        say(f"  {note}")
    if entry["radars"]:
        say(f"  {len(entry['radars'])} radars: {' '.join(entry['radars'])}")
    for warning in entry["warnings"]:
        say(f"  warning: {warning}")
