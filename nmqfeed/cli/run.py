"""`nmqfeed run`: the daemon."""

import signal
from pathlib import Path

import click

from nmqfeed.cli import options


@click.command()
@options.config
def run(config_path: Path) -> None:
    """Run the daemon. SIGHUP reloads the configuration, and SIGTERM stops it."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the daemon listens; it has yet to read its configuration
    from nmqfeed import daemon

    daemon.run(config_path)
