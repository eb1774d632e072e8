"""`nmqfeed check`: test a configuration and the site."""

import json
from pathlib import Path

import click

from nmqfeed.cli import options, output


@click.command()
@options.config
@click.option(
    "--pqact",
    "pqact_paths",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Check this pqact.conf too.",
)
@options.as_json
def check(config_path: Path, pqact_paths: tuple[Path, ...], as_json: bool) -> None:
    """Test a configuration and the site. Run it as the user that the daemon runs as."""
    from nmqfeed.check import pqact, site

    config = options.load_config(config_path)
    results = [*site.check(config), *(result for path in pqact_paths for result in pqact.check(path, config))]
    passed = all(result.level != "error" for result in results)
    if as_json:
        click.echo(json.dumps({"ok": passed, "checks": [result._asdict() for result in results]}))
    for result in () if as_json else results:
        output.say(f"{result.level:<8}{result.subject}: {result.message}")
    raise SystemExit(not passed)
