"""`nmqfeed export`: convert a period of the archive."""

import time
from pathlib import Path
from typing import Any

import click

from nmqfeed.bulk.runner import Runner
from nmqfeed.cli import options
from nmqfeed.cli.output import Bar, summary
from nmqfeed.workers.pool import cores


@click.command()
@options.config
@options.period(required=True)
@click.option(
    "-o", "--output", required=True, type=click.Path(file_okay=False, path_type=Path), help="The folder to write in."
)
@click.option(
    "--format", "to", type=options.TARGET, default="cf-netcdf", show_default=True, help="The format to write."
)
@click.option("--grid", "grids", multiple=True, metavar="NAME", help="Only this grid; may be repeated.")
@click.option("--tile", "tiles", multiple=True, metavar="TILE", help="Only this tile; may be repeated.")
@options.products
@options.stitch
@options.box
@click.option(
    "--fill", is_flag=True, help="Derive the 2-D products that never arrived from the 3-D grid, and mark them so."
)
@options.assumptions
@options.workers
@options.as_json
def export(
    config_path: Path,
    start: float,
    end: float | None,
    output: Path,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **choice: Any,
) -> None:
    """Convert a period of the archive. Run again, it writes only what is new or changed."""
    from nmqfeed.bulk.export import Recipe, export
    from nmqfeed.queries.choices import checked_period, checked_selection
    from nmqfeed.store.ledger.connection import Ledger

    config = options.load_config(config_path)
    start, end = checked_period(start, end, time.time())
    heights = tuple(choice[key] for key in ("terrain", "freezing_level", "minus20_level"))
    if not choice["fill"] and any(height is not None for height in heights):
        raise click.UsageError("terrain and temperature heights are only for --fill")
    if output.resolve().is_relative_to((config.layout.archive).resolve()):
        raise click.UsageError("the output must not be inside the archive")
    with Ledger(config.data_dir) as ledger:
        chosen = checked_selection(ledger, config.catalog, choice["grids"], choice["tiles"], choice["products"])
    recipe = Recipe(
        config.layout.archive,
        chosen,
        choice["to"],
        choice["stitch"],
        choice["box"],
        heights if choice["fill"] else None,
    )
    with Runner(workers or cores(), scheduler) as runner, Bar("export") as bar:
        tally = export(config.data_dir, recipe, start, end, output.absolute(), runner, bar)
    summary(tally, ["written", "unchanged", "failed"], as_json, "the archive has no such files in this period")
    raise SystemExit(bool(tally["failed"] or not tally.total()))
