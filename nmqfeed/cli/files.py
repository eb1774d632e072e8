"""inspect, convert, derive and plot: the commands that need no configuration."""

import json
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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
from nmqfeed.util import durable
from nmqfeed.util.logs import printable
from nmqfeed.util.units import MAX_SIZE
from nmqfeed.workers.pool import WorkerDied, cores

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
_inputs = click.argument("inputs", nargs=-1, required=True, type=_INPUT)
_output = click.option(
    "-o", "--output", required=True, type=click.Path(), help="A file, gzipped if it ends in .gz; or a folder."
)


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


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {printable(str(message))}", err=True)
        yield


@click.command()
@_inputs
@_output
@click.option("--to", type=options.TARGET, required=True, help="The format to write.")
@options.products
@options.box
@options.stitch
@options.site_catalog
def convert(inputs: tuple[Path, ...], output: str, config_path: Path | None, **choices: Any) -> None:
    """Convert INPUTS of one valid time. Tiles are stitched, levels stacked, and 2-D fields joined."""
    from nmqfeed.mosaic.convert import convert

    with _warnings_as_lines():
        for path in convert(inputs, output, _catalog=options.catalog_of(config_path), **choices):
            say(str(path))


@click.command()
@_inputs
@_output
@click.option("--to", type=options.TARGET, default="nmq-netcdf", show_default=True, help="The format to write.")
@options.assumptions
@options.box
@options.site_catalog
def derive(inputs: tuple[Path, ...], output: str, config_path: Path | None, **choices: Any) -> None:
    """Compute 16 2-D products from a 3-D reflectivity grid. INPUTS may be its tiles or its levels."""
    from nmqfeed.mosaic.convert import derive

    with _warnings_as_lines():
        for path in derive(inputs, output, _catalog=options.catalog_of(config_path), **choices):
            say(str(path))


@click.command()
@click.argument("inputs", nargs=-1, type=_INPUT)
@click.option(
    "-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The PNG to write."
)
@click.option(
    "--product", metavar="NAME", help="Default: the files' first field, or the archive's composite reflectivity."
)
@click.option(
    "--level", "height", type=options.HEIGHT, help="Of a 3-D grid, like 3000 or 3km. Default: the nearest to 3km."
)
@click.option(
    "--width",
    type=click.IntRange(600, 8000),
    default=1400,
    show_default=True,
    metavar="PIXELS",
    help="At most this wide.",
)
@options.box
@options.stitch
@options.archive
@click.option("--time", "when", type=options.TIME, help="From the archive: this cycle. Default: the newest.")
@click.option("--tile", metavar="TILE", help="From the archive: this tile. Default: the nation.")
@click.option("--grid", metavar="NAME", help="From the archive: this grid. Default: the first feed's.")
def plot(
    inputs: tuple[Path, ...],
    output: Path,
    config_path: Path | None,
    when: float | None,
    tile: str | None,
    grid: str | None,
    **choices: Any,
) -> None:
    """Draw a product as a PNG, from INPUTS or from the archive."""
    from nmqfeed.mosaic.stitch import Box
    from nmqfeed.render.picture import picture

    if inputs and (when or tile or grid):
        raise click.UsageError("--time, --tile and --grid choose from the archive, so they do not go with INPUTS")
    if not inputs:
        from nmqfeed.queries.pictures import plan

        if config_path is None:
            raise click.UsageError("give INPUTS, or -c to draw from the archive")
        wanted = {key: choices[key] for key in ("product", "height", "width")}
        found = plan(options.load_config(config_path), time.time(), grid=grid, tile=tile, time=when, **wanted)
        inputs = found.paths
        choices |= {
            "product": found.product,
            "height": found.height,
            "stitch": found.stitch or choices["stitch"],
            "one_cycle": True,
        }
    choices["box"] = choices["box"] and Box(*choices["box"])
    png = picture(inputs, options.catalog_of(config_path), **choices)
    with durable.replacing(output.absolute()) as draft:
        draft.write_bytes(png)
    say(str(output))
