"""quarantine, expire and subscribers."""

import itertools
import json
import time
from pathlib import Path

import click

from nmqfeed import history
from nmqfeed.bulk import backfill
from nmqfeed.bulk import replay as replaying
from nmqfeed.bulk.runner import Runner
from nmqfeed.cli import options
from nmqfeed.cli.bulk import load_for_writing
from nmqfeed.cli.output import Bar, say, summary, table
from nmqfeed.config import Config
from nmqfeed.config.values import not_among
from nmqfeed.ingest.committer import Committer
from nmqfeed.store import outbox, retention
from nmqfeed.store.ledger import Ledger
from nmqfeed.store.quarantine import entries
from nmqfeed.store.records import Outcome
from nmqfeed.times import iso
from nmqfeed.units import counted, size_text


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
    config = load_for_writing(config_path)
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


@click.command()
@options.config
@click.option("--dry-run", is_flag=True, help="List what would be deleted, and delete nothing.")
@click.option("--as-of", type=options.TIME, help="With --dry-run: what will be due at this time.")
@options.as_json
def expire(config_path: Path, dry_run: bool, as_of: float | None, as_json: bool) -> None:
    """Apply the retention rules now. The daemon does this by itself."""
    if as_of and not dry_run:
        raise click.UsageError("--as-of is only for --dry-run")
    config, now, count, size = load_for_writing(config_path), as_of or time.time(), 0, 0
    with Ledger(config.data_dir) as ledger:
        due = retention.plan(ledger, config, now)
        while batch := list(itertools.islice(due, 500)):
            if not dry_run:
                with Committer(config, time.time) as committer:
                    committer.recover()
                    retention.delete(committer.archive, committer.quarantine, batch, now)
            count, size = count + len(batch), size + sum(expiry.item.size for expiry in batch)
            for expiry in () if as_json else batch:
                say(f"{expiry.path} ({expiry.rule})")
    if as_json:
        click.echo(json.dumps({"dry_run": dry_run, "files": count, "bytes": size}))
    else:
        say(f"{'would delete' if dry_run else 'deleted'} {counted(count, 'file')} ({size_text(size)})")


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
