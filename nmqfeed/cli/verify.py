"""`nmqfeed verify`: compare the archive with the ledger."""

import json
from pathlib import Path

import click

from nmqfeed.bulk.runner import Runner
from nmqfeed.cli import options
from nmqfeed.cli.output import Bar, say
from nmqfeed.util.logs import printable
from nmqfeed.util.units import counted
from nmqfeed.workers.pool import cores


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
