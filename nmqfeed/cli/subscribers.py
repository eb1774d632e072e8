"""`nmqfeed subscribers`: list, replay or skip the events that are owed."""

import json
import time
from pathlib import Path

import click

from nmqfeed import history
from nmqfeed.bulk import replay as replaying
from nmqfeed.cli import options
from nmqfeed.cli.bulk import load_for_writing
from nmqfeed.cli.output import say, table
from nmqfeed.config import Config
from nmqfeed.config.values import not_among
from nmqfeed.ingest.committer import Committer
from nmqfeed.store import outbox
from nmqfeed.store.ledger import Ledger
from nmqfeed.times import iso
from nmqfeed.units import counted


@click.group()
def subscribers() -> None:
    """List, replay or skip the events that subscribers are owed."""


def _known(config: Config, name: str) -> str:
    if name not in config.subscribers:
        raise click.UsageError(not_among(name, "subscriber", config.subscribers or ["none is configured"]))
    return name


@subscribers.command("list")
@options.config
@options.as_json
def list_subscribers(config_path: Path, as_json: bool) -> None:
    """List the subscribers, each with its backlog and its next event."""
    config, found = options.load_config(config_path), []
    with Ledger(config.data_dir) as ledger:
        for name, subscriber in config.subscribers.items():
            event = outbox.next_for(ledger, name)
            about = {"name": name, "type": subscriber.type, "backlog": outbox.backlog(ledger, name)}
            found.append(about | {"since": event and iso(event.time), "next": event and event.label})
    if as_json:
        click.echo(json.dumps({"subscribers": found}))
    elif found:
        table(
            list(found[0]),
            (["" if cell is None else str(cell) for cell in row.values()] for row in found),
            right=["backlog"],
        )
    else:
        say("no subscriber is configured")


@subscribers.command()
@click.argument("name")
@options.config
@options.period(required=True)
def replay(name: str, config_path: Path, start: float, end: float | None) -> None:
    """Queue a period's events again for the subscriber NAME. The daemon delivers them."""
    config, now = load_for_writing(config_path), time.time()
    start, end = history.period(start, end, now)
    with Committer(config, time.time) as committer:
        count = replaying.replay(committer.ledger, config, _known(config, name), start, end, now)
    say(f"queued {counted(count, 'event')} for {name}")


@subscribers.command()
@click.argument("name")
@options.config
@click.option("--all", "everything", is_flag=True, help="Every event that waits, not only the next.")
def skip(name: str, config_path: Path, everything: bool) -> None:
    """Give up the next event of the subscriber NAME. The later ones can then go."""
    config = load_for_writing(config_path)
    with Committer(config, time.time) as committer, committer.ledger.transaction():
        while event := outbox.next_for(committer.ledger, _known(config, name)):
            outbox.delivered(committer.ledger, name, event.id)
            say(f"skipped {event.label}")
            if not everything:
                break
