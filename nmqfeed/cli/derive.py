"""`nmqfeed derive`: compute the 2-D products from a 3-D grid."""

from pathlib import Path
from typing import Any

import click

from nmqfeed.cli import options
from nmqfeed.cli.output import say, warnings_as_lines


@click.command()
@options.inputs
@options.output
@click.option("--to", type=options.TARGET, default="nmq-netcdf", show_default=True, help="The format to write.")
@options.assumptions
@options.box
@options.site_catalog
def derive(inputs: tuple[Path, ...], output: str, config_path: Path | None, **choices: Any) -> None:
    """Compute 16 2-D products from a 3-D reflectivity grid. INPUTS may be its tiles or its levels."""
    from nmqfeed.mosaic.convert import derive

    with warnings_as_lines():
        for path in derive(inputs, output, _catalog=options.catalog_of(config_path), **choices):
            say(str(path))
