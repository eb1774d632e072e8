"""`nmqfeed expire`: apply the retention rules now."""

import itertools
import json
import time
from pathlib import Path

import click

from nmqfeed.cli import options
from nmqfeed.cli.bulk import load_for_writing
from nmqfeed.cli.output import say
from nmqfeed.ingest.committer import Committer
from nmqfeed.store import retention
from nmqfeed.store.ledger import Ledger
from nmqfeed.units import counted, size_text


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
