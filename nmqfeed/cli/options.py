"""Options that several commands share."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nmqfeed.catalog import Catalog
from nmqfeed.catalog.products import SUFFIXES
from nmqfeed.util.times import parse_time
from nmqfeed.util.units import parse_height

if TYPE_CHECKING:
    from nmqfeed.config import Config

Decorator = Callable[[Any], Any]


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _box(text: str) -> tuple[float, ...]:
    try:
        west, south, east, north = map(float, text.replace(",", " ").split())
    except ValueError:
        raise ValueError(f"{text!r} is not four numbers, like -100,33,-94,37") from None
    if not (-180 <= west < east <= 360 and -90 <= south < north <= 90):
        raise ValueError(f"{text!r} is not west,south,east,north in degrees, with west longitudes negative")
    return west, south, east, north


def _surface(text: str) -> float | str:
    try:
        return parse_height(text)
    except ValueError:
        if Path(text).is_file():
            return str(Path(text).absolute())
        raise ValueError(f"{text!r} is neither a height, like 3000 or 3km, nor a file") from None


def load_config(path: Path) -> "Config":
    from nmqfeed.config import load

    return load(path)


def load_for_writing(path: Path) -> "Config":
    config = load_config(path)
    if os.geteuid() == 0 and config.data_dir.exists() and config.data_dir.stat().st_uid != 0:
        click.echo(f"warning: files made as root may be unwritable for the owner of {config.data_dir}", err=True)
    return config


def catalog_of(path: Path | None) -> Catalog:
    return load_config(path).catalog if path else Catalog()


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def period(*, required: bool) -> Decorator:
    return together(
        click.option(
            "--from",
            "start",
            type=TIME,
            required=required,
            help="UTC: 2011-03-15T12:35, 20110315-123500, 2011-03-15, 2h.",
        ),
        click.option("--to", "end", type=END, help="Inclusive; a date means all of that day. Default: now."),
    )


TIME = Parsed("time", lambda text: parse_time(text, time.time()))
END = Parsed("time", lambda text: parse_time(text, time.time(), end=True))
HEIGHT = Parsed("height", parse_height)
TARGET = click.Choice(list(SUFFIXES), case_sensitive=False)

_config = partial(click.option, "-c", "--config", "config_path", type=click.Path(path_type=Path), metavar="FILE")
config = _config(required=True, envvar="NMQFEED_CONFIG", help="The configuration. Default: $NMQFEED_CONFIG.")
site_catalog = _config(help="A configuration, for the site's own grids and aliases.")
archive = _config(help="Without INPUTS, draw from this archive.")
as_json = click.option("--json", "as_json", is_flag=True, help="Write JSON, and nothing else, to standard output.")
box = click.option("--box", type=Parsed("w,s,e,n", _box), help="Keep only this part, in degrees, like -100,33,-94,37.")
stitch = click.option("--stitch", is_flag=True, help="Place the tiles on the national grid, even if there is only one.")
products = click.option(
    "--product", "products", multiple=True, metavar="NAME", help="Only this product; may be repeated."
)
assumptions = together(
    *(
        click.option(name, type=Parsed("height|file", _surface), help=text)
        for name, text in (
            ("--terrain", "Above sea level, like 300 or 0.3km, or a grid of it. Default: 0."),
            ("--freezing-level", "Height of 0 C, likewise. Default: 3km."),
            ("--minus20-level", "Height of -20 C, likewise. Default: 3km above that of 0 C."),
        )
    )
)
workers = together(
    click.option(
        "--workers", type=click.IntRange(1, 1024), metavar="N", help="Local processes. Default: one for each core."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster, which must share the file system."),
)
INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
inputs = click.argument("inputs", nargs=-1, required=True, type=INPUT)
output = click.option(
    "-o", "--output", required=True, type=click.Path(), help="A file, gzipped if it ends in .gz; or a folder."
)


feeds = click.option("--feed", "feed_names", multiple=True, metavar="NAME", help="Only this feed; may be repeated.")
as_of = click.option("--as-of", type=TIME, help="The picture at this past moment.")
