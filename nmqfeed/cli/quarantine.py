"""`nmqfeed quarantine`: list refused files, or try them again."""

import json
import time
from pathlib import Path

import click

from nmqfeed.bulk import backfill
from nmqfeed.bulk.runner import Runner
from nmqfeed.cli import options
from nmqfeed.cli.output import Bar, say, summary, table
from nmqfeed.ingest.committer import Committer
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.quarantine import entries
from nmqfeed.store.records import Outcome


@click.group()
def quarantine() -> None:
    """List refused files, or try them again."""


@quarantine.command("list")
@options.config
@options.as_json
def list_quarantine(config_path: Path, as_json: bool) -> None:
    """List the refused files with their reasons, oldest first."""
    with Ledger(options.load_config(config_path).data_dir) as ledger:
        found = [entry.to_json() for entry in entries(ledger)]
    columns = ["id", "quarantined", "reason", "source", "message"]
    if as_json:
        click.echo(json.dumps({"entries": found}))
    elif found:
        table(columns, ([str(entry[key]) for key in columns] for entry in found), right=["id"])
    else:
        say("the quarantine is empty")


@quarantine.command()
@click.argument("ids", nargs=-1, type=int)
@options.config
@click.option("--all", "everything", is_flag=True, help="Every entry.")
@click.option("--reason", help="Every entry with this reason.")
@options.as_json
def retry(ids: tuple[int, ...], config_path: Path, everything: bool, reason: str | None, as_json: bool) -> None:
    """Try the entries IDS again. That helps after an upgrade or a change of limits."""
    if not (ids or everything or reason):
        raise click.UsageError("give IDS from `nmqfeed quarantine list`, --reason or --all")
    config = options.load_for_writing(config_path)
    with (
        Committer(config, time.time) as committer,
        Runner(config.workers, timeout=config.decode_timeout) as runner,
        Bar("retry") as bar,
    ):
        chosen = [
            entry
            for entry in entries(committer.ledger)
            if everything or entry.id in ids or entry.note["reason"] == reason
        ]
        if unknown := set(ids) - {entry.id for entry in chosen}:
            raise click.UsageError(f"the quarantine has no entry {min(unknown)}")
        tally = backfill.retry(committer, runner, chosen, bar)
    summary(tally, [*Outcome, "failed"], as_json, "there is nothing to try again")
    raise SystemExit(bool(tally[Outcome.QUARANTINED] or tally["failed"]))
