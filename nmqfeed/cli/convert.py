"""`nmqfeed convert`: join products, and write them in another format."""

from pathlib import Path
from typing import Any

import click

from nmqfeed.cli import options
from nmqfeed.cli.output import say, warnings_as_lines


@click.command()
@options.inputs
@options.output
@click.option("--to", type=options.TARGET, required=True, help="The format to write.")
@options.products
@options.box
@options.stitch
@options.site_catalog
def convert(inputs: tuple[Path, ...], output: str, config_path: Path | None, **choices: Any) -> None:
    """Convert INPUTS of one valid time. Tiles are stitched, levels stacked, and 2-D fields joined."""
    from nmqfeed.mosaic.convert import convert

    with warnings_as_lines():
        for path in convert(inputs, output, _catalog=options.catalog_of(config_path), **choices):
            say(str(path))
