"""The `nmqfeed` command. Each of its commands has a module of that name, which is imported only when it is run."""

import atexit
import gc
import importlib
import signal
import sqlite3
import sys
from typing import Any

import click

from nmqfeed import __version__
from nmqfeed.util.logs import printable

_COMMANDS = (
    *("run", "check", "demo", "status", "report"),
    *("inspect", "convert", "derive", "plot"),
    *("ingest", "export", "verify", "reindex"),
    *("quarantine", "expire", "subscribers"),
)


def _explain(error: Exception) -> tuple[str, int] | None:
    """The message and exit status for what is the input's or the machine's fault, and so deserves no traceback."""
    from nmqfeed.bulk.runner import ClusterError
    from nmqfeed.config import ConfigError
    from nmqfeed.formats.model import BadFile, Incompatible
    from nmqfeed.queries.errors import BadQuestion
    from nmqfeed.store.errors import StoreError, describe
    from nmqfeed.workers.pool import WorkerDied

    if isinstance(error, ConfigError | BadQuestion):
        return str(error), 2
    if isinstance(error, BadFile | Incompatible | ClusterError | WorkerDied | StoreError | OSError | sqlite3.Error):
        return describe(error), 1
    return None


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(importlib.import_module(f"{__name__}.{name}"), name) if name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        gc.set_threshold(50_000)  # imports make many objects and no garbage; the default wastes 0.1 s on them
        atexit.register(gc.freeze)
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts and workers are cleared away
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        try:
            return super().invoke(ctx)
        except (BrokenPipeError, click.ClickException, click.exceptions.Exit):
            raise
        except Exception as error:
            if (explained := _explain(error)) is None:
                raise
            click.echo("nmqfeed: " + "\n".join(map(printable, explained[0].splitlines())), err=True)
            ctx.exit(explained[1])


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, message="nmqfeed %(version)s")
def main() -> None:
    """Validate, archive and track NSSL's NMQ/MRMS radar mosaic as it arrives over Unidata LDM.

    Exit status: 0 success, 1 bad data or a failed check, 2 bad usage or configuration.
    """
