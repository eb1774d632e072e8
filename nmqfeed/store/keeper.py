"""Keep the daemon's ledger from being deleted or replaced while it runs."""

import os
import shutil
import sqlite3
from contextlib import suppress

from nmqfeed.layout import LEDGER, LEDGER_SUFFIXES, Layout
from nmqfeed.store import staging
from nmqfeed.store.errors import DamagedLedger, DiskAway
from nmqfeed.store.ledger.connection import Ledger, identity
from nmqfeed.util import durable
from nmqfeed.util.times import stamp


class LedgerKeeper:
    """Holds a second name for each of the ledger's files.

    SQLite goes on with a file that has lost its name. Giving the very same file its name back therefore loses nothing,
    needs no room, and leaves every open connection valid.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._data_dir = ledger.path.parent
        self._links = Layout(self._data_dir).ledger_links
        self._names = [LEDGER + suffix for suffix in LEDGER_SUFFIXES]
        self._identities = {name: identity(self._data_dir / name) for name in self._names}
        self._size, self._last_arrival = ledger.path.stat().st_size, 0
        # Like any folder in staging/, this one is cleared away by others once its lock is free.
        self._lock = staging.wait_for_lock(self._links.with_suffix(".lock"))
        shutil.rmtree(self._links, ignore_errors=True)
        with suppress(OSError):  # without links a lost ledger is still noticed, but cannot be put back
            self._links.mkdir()
            for name in self._names:
                os.link(self._data_dir / name, self._links / name)

    def close(self) -> None:
        if self._is_kept(LEDGER):
            staging.remove(self._links)
        os.close(self._lock)

    def _is_kept(self, name: str) -> bool:
        return identity(self._links / name) == self._identities[name]

    def put_back(self, now: float) -> str | None:
        """Undo a deletion or a replacement, and say what was done. Raises `DiskAway` if the whole folder has gone."""
        lost = [name for name in self._names if identity(self._data_dir / name) != self._identities[name]]
        if not lost:
            return None
        if not all(self._is_kept(name) for name in lost):
            raise DiskAway(f"{self._ledger.path} is no longer there")
        aside = f"{self._ledger.path}.replaced-{stamp(now)}"
        was_replaced = LEDGER in lost and self._ledger.path.exists()
        for name in reversed(lost):  # the main file last, since others refuse to open the ledger until it is back
            with suppress(FileNotFoundError):
                os.rename(self._data_dir / name, aside + name.removeprefix(LEDGER))
            os.link(self._links / name, self._data_dir / name)
        durable.sync(self._data_dir)
        if was_replaced:
            return (
                f"{self._ledger.path} was replaced under the daemon, which has put its own back and kept the other"
                f" as {aside}. To restore a backup, stop the daemon first"
            )
        return f"{self._data_dir / lost[0]} was deleted under the daemon, which has put it back with nothing lost"

    def require_not_overwritten(self) -> None:
        """A backup that is copied over the ledger keeps the inode. It shows by its size, since a ledger only grows."""
        ledger = self._ledger
        size = ledger.path.stat().st_size
        if size < self._size and not self._was_only_vacuumed():
            ledger.damage = DamagedLedger(
                f"{ledger.path} was overwritten while in use: stop the daemon and run `nmqfeed reindex`"
            )
        ledger.confirm()
        self._size, self._last_arrival = size, self._read_last_arrival()

    def _read_last_arrival(self) -> int:
        return int(self._ledger.value("SELECT max(id) FROM arrivals") or 0)

    def _was_only_vacuumed(self) -> bool:
        if self._ledger.damage:
            return False
        try:
            self._ledger.execute("PRAGMA shrink_memory")  # or the cache would answer for the file
            is_sound = self._ledger.value("PRAGMA quick_check(1)") == "ok"
            return is_sound and self._read_last_arrival() >= self._last_arrival
        except sqlite3.DatabaseError:
            return False
