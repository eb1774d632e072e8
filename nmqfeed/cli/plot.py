"""`nmqfeed plot`: draw a product."""

import time
from pathlib import Path
from typing import Any

import click

from nmqfeed.cli import options
from nmqfeed.cli.output import say
from nmqfeed.util import durable


@click.command()
@click.argument("inputs", nargs=-1, type=options.INPUT)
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
