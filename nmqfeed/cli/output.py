"""Tables and progress. Text from files is never read as markup."""

import json
import shutil
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Self

import click

from nmqfeed.util.logs import printable

if TYPE_CHECKING:
    from rich.text import Text


def table(headings: Sequence[str], rows: Iterable[Sequence["str | Text"]], *, right: Iterable[str] = ()) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    drawn, numbers = Table(box=None, pad_edge=False, header_style="bold"), set(right)
    for heading in headings:
        drawn.add_column(Text(heading), justify="right" if heading in numbers else "left", overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(printable(cell)) if isinstance(cell, str) else cell for cell in row))
    console = Console(width=shutil.get_terminal_size().columns if sys.stdout.isatty() else 1000)
    with console.capture() as captured:
        console.print(drawn)
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))


def say(line: str = "") -> None:
    click.echo(printable(line))


def summary(tally: Counter[str], keys: Sequence[str], as_json: bool, nothing: str) -> None:
    if as_json:
        click.echo(json.dumps({key: tally[key] for key in keys}))
    else:
        say(", ".join(f"{tally[key]:,} {key}" for key in keys if tally[key]) or nothing)


class Bar:
    """Progress on standard error: a bar on a terminal, and otherwise a line every ten seconds."""

    def __init__(self, what: str) -> None:
        self._what, self._done, self._said = what, 0, time.monotonic()
        self._total: int | None = None
        self._bar = None
        if sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
            self._bar = progress.Progress(
                *columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=sys.stdout.isatty()
            )
            self._task = self._bar.add_task(what, total=None)

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def expect(self, total: Callable[[], int]) -> None:
        def count() -> None:
            self._total = total()
            self.advance(0)

        threading.Thread(target=count, daemon=True).start()

    def advance(self, count: int = 1) -> None:
        if count:
            self._done += count
        if self._bar:
            self._bar.update(self._task, completed=self._done, total=self._total)
        elif time.monotonic() - self._said > 10:
            self._said = time.monotonic()
            self.say(f"{self._what}: {self._done:,}" + (f" of {self._total:,}" if self._total else ""))

    def say(self, line: str) -> None:
        print(printable(line), file=sys.stderr)  # rich puts this above the bar


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {printable(str(message))}", err=True)
        yield
