"""The count of products that the hook could not store."""

import json
from pathlib import Path
from typing import NamedTuple

from nmqfeed import hook
from nmqfeed.store.ledger.connection import Ledger

_KEY = "hook_losses"


class Losses(NamedTuple):
    total: int = 0
    recent: int = 0  # those since the last quiet day
    noticed_at: float = 0


def _counter(data_dir: Path) -> Path:
    return Path(hook.loss_counter(str(data_dir / "inbox")))


def prepare(data_dir: Path) -> None:
    """Make the hook's counter while there is room for a new file."""
    _counter(data_dir).open("ab").close()


def counted_by_hook(data_dir: Path) -> int:
    try:
        return _counter(data_dir).stat().st_size
    except FileNotFoundError:
        return 0


def recorded(ledger: Ledger) -> Losses:
    return Losses(*json.loads(ledger.get(_KEY) or "[]"))


def record(ledger: Ledger, losses: Losses) -> None:
    with ledger.transaction():
        ledger.put(_KEY, json.dumps(losses))
