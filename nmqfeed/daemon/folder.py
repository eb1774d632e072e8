"""The daemon's hold on the data folder, which it gives up while the folder's disk is away."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from nmqfeed.config import Config
from nmqfeed.ingest.committer import Committer
from nmqfeed.store import allowance, disks, losses, staging
from nmqfeed.store.errors import DiskAway
from nmqfeed.store.keeper import LedgerKeeper
from nmqfeed.util import durable, logs
from nmqfeed.util.times import Clock
from nmqfeed.util.units import counted


class DataFolder:
    """Open, and locked against a second daemon. Only `thread` may use `committer` and `keeper`."""

    def __init__(self, config: Config, clock: Clock, *, had_ledger: bool) -> None:
        root = config.data_dir
        disks.require_mounts(config)
        if had_ledger and not (config.layout.ledger).exists():
            raise DiskAway(
                f"{config.layout.ledger} is gone, as if its disk were not mounted."
                " If it is gone for good, run `nmqfeed reindex`"
            )
        with ExitStack() as stack:
            refusal = f"another nmqfeed daemon is already running on {root}"
            stack.enter_context(staging.locked(config.layout.daemon_lock, refusal))
            self.committer = stack.enter_context(Committer(config, clock))
            self.keeper = stack.enter_context(closing(LedgerKeeper(self.committer.ledger)))
            losses.prepare(root)
            allowance.begin(self.committer.ledger, config)
            if self.committer.ledger.get("first_run") is None:
                self.committer.ledger.put("first_run", clock())
            self.thread = stack.enter_context(ThreadPoolExecutor(1, "store"))
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()


class BareInbox:
    """The inbox that the hook makes in a bare mount point. The disk's return hides it, except from who has it open."""

    def __init__(self, inbox: Path) -> None:
        self._inbox = inbox
        self._descriptor: int | None = None
        self._below = Path()  # from the folder that is held to the inbox

    def hold(self) -> None:
        """Call again and again while the disk is away. The inbox may be made at any time, so its parent is held."""
        if self._descriptor is None:
            with suppress(OSError):
                nearest = next(folder for folder in self._inbox.parents if folder.is_dir())
                self._descriptor = os.open(nearest, os.O_RDONLY | os.O_DIRECTORY)
                self._below = self._inbox.relative_to(nearest)

    def hand_over(self) -> None:
        """Move its entries to the true inbox, once that is back. What a hook still writes is left for the next call."""
        if self._descriptor is None:
            return
        hidden = Path(f"/proc/self/fd/{self._descriptor}") / self._below
        if hidden.is_dir() and not hidden.samefile(self._inbox):
            moved = sum(self._move(entry) for entry in list(hidden.iterdir()))
            if moved:
                logs.info("inbox_moved", f"took {counted(moved, 'entry', 'entries')} from under the mount point")
            if any(hidden.iterdir()):
                return
        os.close(self._descriptor)
        self._descriptor = None

    def _move(self, entry: Path) -> bool:
        lock = staging.try_lock(entry)
        if lock is None:
            return False  # a hook is still writing it
        try:
            name = entry.name.lstrip(".")  # the hook's draft, which it could not rename once the disk was back
            with durable.replacing(self._inbox / name) as draft:
                shutil.copy2(entry, draft)  # with its modification time, which is its arrival
            entry.unlink()
        finally:
            os.close(lock)
        return True
