"""run, check and demo."""

import json
import signal
from pathlib import Path

import click

from nmqfeed.cli import options, output


@click.command()
@options.config
def run(config_path: Path) -> None:
    """Run the daemon. SIGHUP reloads the configuration, and SIGTERM stops it."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the daemon listens; it has yet to read its configuration
    from nmqfeed import daemon

    daemon.run(config_path)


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


@click.command()
@click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="A new or empty folder to keep it in. Default: a temporary one.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=9388,
    show_default=True,
    help="On loopback. If it is taken, a free one is used.",
)
@click.option("--seconds", type=click.FloatRange(0), help="Stop this long after the first results. Default: at Ctrl-C.")
def demo(folder: Path | None, port: int, seconds: float | None) -> None:
    """Run the real daemon on a simulated feed, without LDM."""
    from nmqfeed.cli.questions import show_status
    from nmqfeed.demo.session import running

    if folder and folder.exists() and any(folder.iterdir()):
        raise click.BadParameter(f"{folder} is not empty", param_hint="--dir")
    output.say("Simulating an hour of storms on a coarse 8-tile grid. None of this is real weather.")
    try:
        with running(folder, port) as session:
            output.say()
            show_status(options.load_config(session.config_path))
            output.say()
            output.say(f"Status page: {session.url}")
            output.say(f"Metrics:     {session.url}metrics")
            output.say(f"Daemon log:  {session.log_path}")
            output.say(f"Try:         {session.command} status -c {session.config_path}")
            output.say("New files go on arriving. Ctrl-C stops the demo." if seconds is None else "")
            session.feed(seconds)
    except KeyboardInterrupt:
        pass
