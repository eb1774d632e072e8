"""ingest, export, verify and reindex."""

import json
import os
import time
from pathlib import Path
from typing import Any

import click

from nmqfeed.bulk import backfill
from nmqfeed.bulk.runner import Runner
from nmqfeed.cli import options
from nmqfeed.cli.output import Bar, say, summary
from nmqfeed.config import Config
from nmqfeed.ingest.committer import Committer
from nmqfeed.ingest.task import PRELOAD
from nmqfeed.store.records import Outcome
from nmqfeed.util.logs import printable
from nmqfeed.util.units import counted
from nmqfeed.workers.pool import cores


def load_for_writing(path: Path) -> Config:
    config = options.load_config(path)
    if os.geteuid() == 0 and config.data_dir.exists() and config.data_dir.stat().st_uid != 0:
        click.echo(f"warning: files made as root may be unwritable for the owner of {config.data_dir}", err=True)
    return config


@click.command()
@click.argument("paths", nargs=-1, required=True, type=click.Path(exists=True, readable=False))
@options.config
@click.option(
    "--notify", is_flag=True, help="Tell the subscribers and the event stream, which backfill otherwise does not."
)
@click.option("--again", is_flag=True, help="Also read the files that an earlier ingest finished.")
@options.workers
@options.as_json
def ingest(
    paths: tuple[str, ...],
    config_path: Path,
    notify: bool,
    again: bool,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Archive files and folders as backfill. It is safe beside the daemon, and resumes when run again."""
    config = load_for_writing(config_path)
    with (
        Runner(workers or cores(), scheduler, timeout=config.decode_timeout, preload=PRELOAD) as runner,
        Committer(config, time.time, notify_backfill=notify) as committer,
        Bar("ingest") as bar,
    ):
        tally = backfill.ingest(committer, runner, paths, bar, again=again)
    summary(tally, [*Outcome, "unchanged", "failed"], as_json, "no files were found")
    raise SystemExit(bool(tally[Outcome.QUARANTINED] or tally["failed"]))


@click.command()
@options.config
@options.period(required=True)
@click.option(
    "-o", "--output", required=True, type=click.Path(file_okay=False, path_type=Path), help="The folder to write in."
)
@click.option(
    "--format", "to", type=options.TARGET, default="cf-netcdf", show_default=True, help="The format to write."
)
@click.option("--grid", "grids", multiple=True, metavar="NAME", help="Only this grid; may be repeated.")
@click.option("--tile", "tiles", multiple=True, metavar="TILE", help="Only this tile; may be repeated.")
@options.products
@options.stitch
@options.box
@click.option(
    "--fill", is_flag=True, help="Derive the 2-D products that never arrived from the 3-D grid, and mark them so."
)
@options.assumptions
@options.workers
@options.as_json
def export(
    config_path: Path,
    start: float,
    end: float | None,
    output: Path,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **choice: Any,
) -> None:
    """Convert a period of the archive. Run again, it writes only what is new or changed."""
    from nmqfeed.bulk.export import Recipe, export
    from nmqfeed.queries.choices import checked_period, checked_selection
    from nmqfeed.store.ledger.connection import Ledger

    config = options.load_config(config_path)
    start, end = checked_period(start, end, time.time())
    heights = tuple(choice[key] for key in ("terrain", "freezing_level", "minus20_level"))
    if not choice["fill"] and any(height is not None for height in heights):
        raise click.UsageError("terrain and temperature heights are only for --fill")
    if output.resolve().is_relative_to((config.layout.archive).resolve()):
        raise click.UsageError("the output must not be inside the archive")
    with Ledger(config.data_dir) as ledger:
        chosen = checked_selection(ledger, config.catalog, choice["grids"], choice["tiles"], choice["products"])
    recipe = Recipe(
        config.layout.archive,
        chosen,
        choice["to"],
        choice["stitch"],
        choice["box"],
        heights if choice["fill"] else None,
    )
    with Runner(workers or cores(), scheduler) as runner, Bar("export") as bar:
        tally = export(config.data_dir, recipe, start, end, output.absolute(), runner, bar)
    summary(tally, ["written", "unchanged", "failed"], as_json, "the archive has no such files in this period")
    raise SystemExit(bool(tally["failed"] or not tally.total()))


@click.command()
@options.config
@click.option("--restart", is_flag=True, help="Start from the beginning, even if the last run was interrupted.")
@options.workers
@options.as_json
def verify(config_path: Path, restart: bool, workers: int | None, scheduler: str | None, as_json: bool) -> None:
    """Find missing, altered and stray files in the archive. It changes nothing there."""
    from nmqfeed.bulk.verify import Verification
    from nmqfeed.store.ledger.connection import Ledger

    config, findings, count = options.load_config(config_path), [], 0
    with Ledger(config.data_dir) as ledger, Runner(workers or cores(), scheduler) as runner, Bar("verify") as bar:
        verification = Verification(config.data_dir, ledger, resume=not restart)
        if verification.resumed:
            bar.say(f"going on after the {counted(verification.resumed, 'file')} that an interrupted run checked")
        for finding in verification.findings(runner, bar):
            count += 1
            if as_json:
                findings.append(finding._asdict())
            else:
                print(
                    printable(f"{finding.problem}: {finding.path}" + f" ({finding.detail})" * bool(finding.detail)),
                    flush=True,
                )
    if as_json:
        click.echo(json.dumps({"ok": not count, "checked": verification.checked, "findings": findings}))
    else:
        say(f"{counted(verification.checked, 'file')} checked, {counted(count, 'problem')}")
    raise SystemExit(bool(count))


@click.command()
@options.config
@click.option("--new-disk", is_flag=True, help="The archive's disk is gone for good: record its files as lost.")
@options.workers
@options.as_json
def reindex(config_path: Path, new_disk: bool, workers: int | None, scheduler: str | None, as_json: bool) -> None:
    """Rebuild the ledger from the archive. A sound one is only brought into line. Stop the daemon first."""
    from nmqfeed.bulk.reindex import reindex

    config = load_for_writing(config_path)
    with Runner(workers or cores(), scheduler, timeout=config.decode_timeout) as runner, Bar("reindex") as bar:
        tally = reindex(config, runner, bar, time.time, new_disk=new_disk)
    summary(tally, ["indexed", *Outcome, "missing", "failed"], as_json, "the ledger already agrees with the archive")
    raise SystemExit(bool(tally["failed"]))
