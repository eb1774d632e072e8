"""One line for each event, as text or JSON, in the form journald wants, and never a flood."""

import json
import logging
import os
import sys
from collections import Counter
from typing import Any

from nmqfeed.util.times import iso

_WINDOW = 60
_LINES_PER_WINDOW = {logging.DEBUG: 2000, logging.INFO: 1000}  # of one kind; warnings and errors get fewer
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}

_logger = logging.getLogger("nmqfeed")


def printable(text: str) -> str:
    """Outside text as one line that no terminal acts on."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _log(level: int, event: str, message: str, fields: dict[str, Any]) -> None:
    _logger.log(level, "%s", message, extra={"event": event, "fields": fields})


def debug(event: str, message: str, /, **fields: Any) -> None:
    _log(logging.DEBUG, event, message, fields)


def info(event: str, message: str, /, **fields: Any) -> None:
    _log(logging.INFO, event, message, fields)


def warning(event: str, message: str, /, **fields: Any) -> None:
    _log(logging.WARNING, event, message, fields)


def error(event: str, message: str, /, **fields: Any) -> None:
    _log(logging.ERROR, event, message, fields)


def _writes_to_journal() -> bool:
    status = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


class Handler(logging.StreamHandler):  # type: ignore[type-arg]
    def __init__(self, as_json: bool) -> None:
        super().__init__(sys.stderr)
        self._as_json, self._journal = as_json, _writes_to_journal()
        self._window = 0.0
        self._seen: Counter[tuple[str, int]] = Counter()

    def format(self, record: logging.LogRecord) -> str:
        message = super().format(record)
        if self._as_json:
            entry = {"time": iso(record.created), "level": record.levelname.lower(), "event": self._kind(record)}
            line = json.dumps(getattr(record, "fields", {}) | entry | {"message": message})
        else:
            line = (
                printable(message)
                if self._journal
                else f"{iso(record.created)} {record.levelname:<7} {printable(message)}"
            )
        return f"<{_PRIORITIES.get(record.levelno, 2)}>{line}" if self._journal else line

    @staticmethod
    def _kind(record: logging.LogRecord) -> str:
        return getattr(record, "event", record.name)

    def emit(self, record: logging.LogRecord) -> None:
        self.close_window(record.created)
        key = self._kind(record), record.levelno
        self._seen[key] += 1
        if self._seen[key] <= _LINES_PER_WINDOW.get(record.levelno, 60):
            super().emit(record)

    def close_window(self, now: float) -> None:
        """Say how many lines were held back, once their minute is over."""
        if 0 <= now - self._window < _WINDOW:
            return
        seen, self._seen, self._window = self._seen, Counter(), now
        for (kind, level), count in seen.items():
            if (held := count - _LINES_PER_WINDOW.get(level, 60)) > 0:
                note = {"msg": f"{held:,} more `{kind}` lines were suppressed", "event": "suppressed"}
                super().emit(logging.makeLogRecord(note | {"levelno": level, "levelname": logging.getLevelName(level)}))


def configure(level: str, format: str) -> None:
    logging.basicConfig(handlers=[Handler(format == "json")], format="%(message)s", level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())


def flush(now: float) -> None:
    for handler in logging.getLogger().handlers:
        if isinstance(handler, Handler):
            handler.acquire()
            try:
                handler.close_window(now)
            finally:
                handler.release()
