"""What keeps ingest from working, and whether it still moves."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from nmqfeed.util import logs


class Health:
    def __init__(self) -> None:
        self.problems: dict[str, str] = {}  # by subject
        self.warnings: dict[str, str] = {}
        self._steps: dict[object, tuple[str, float]] = {}

    def report(self, subject: str, message: str | None, *, fatal: bool = True) -> None:
        """Set a subject's trouble, or clear it with None. Only changes are logged."""
        table, other = (self.problems, self.warnings) if fatal else (self.warnings, self.problems)
        before = other.pop(subject, None) or table.pop(subject, None)
        if message:
            table[subject] = message
            if message != before:
                (logs.error if fatal else logs.warning)("trouble", message)
        elif before:
            logs.info("recovered", f"no longer so: {before}")

    def report_only(self, subject: str, message: str) -> None:
        """For a problem that explains all others, which are then forgotten."""
        self.report(subject, message)
        self.problems, self.warnings = {subject: message}, {}

    @contextmanager
    def step(self, what: str, allowance: float) -> Iterator[None]:
        """Mark work that has stalled if it takes longer than `allowance`."""
        self._steps[key := object()] = what, time.monotonic() + allowance
        try:
            yield
        finally:
            del self._steps[key]

    @property
    def stalls(self) -> list[str]:
        return [f"stalled while {what}" for what, deadline in list(self._steps.values()) if time.monotonic() > deadline]

    @property
    def causes(self) -> list[str]:
        """Empty when all is well."""
        return [*self.stalls, *self.problems.values()]
