"""Where checked copies wait for their commit, and the locks that tell a living process's work from a dead one's."""

import errno
import fcntl
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from nmqfeed.layout import Layout
from nmqfeed.store import intent
from nmqfeed.store.errors import StoreError
from nmqfeed.store.records import Staged
from nmqfeed.util import durable


def try_lock(path: Path, mode: int = fcntl.LOCK_EX) -> int | None:
    """A descriptor that holds the lock until it is closed or its process dies, or None if another has it."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


def wait_for_lock(path: Path) -> int:
    """As `try_lock`, for a lock that others hold only briefly, and may delete."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        if os.fstat(descriptor).st_nlink:  # otherwise its last holder has deleted it
            return descriptor
        os.close(descriptor)


@contextmanager
def locked(path: Path, refusal: str, mode: int = fcntl.LOCK_EX) -> Iterator[None]:
    durable.make_folders(path.parent)
    descriptor = try_lock(path, mode)
    if descriptor is None:
        raise StoreError(refusal)
    try:
        yield
    finally:
        os.close(descriptor)


def sole_writer(data_dir: Path) -> AbstractContextManager[None]:
    return locked(Layout(data_dir).writers_lock, f"a daemon or an ingest is using {data_dir}: stop it first")


def one_of_the_writers(data_dir: Path) -> AbstractContextManager[None]:
    return locked(Layout(data_dir).writers_lock, f"{data_dir} is being reindexed", fcntl.LOCK_SH)


class Staging:
    """This process's own folder under staging/, locked for as long as the process lives.

    The lock file holds the note of the one commit that is under way, if any.
    """

    def __init__(self, root: Path) -> None:
        self.intent: Staged | None = None  # the commit that has been begun and not ended
        self._root = root
        self._numbers = itertools.count()
        self._spare: list[Path] = []
        durable.make_folders(root)
        self._lock, lock_path = tempfile.mkstemp(suffix=".lock", prefix=f"{os.getpid()}-", dir=root)
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._folder = Path(lock_path).with_suffix("")
        try:
            self._folder.mkdir()  # only once the lock is held: a folder with a free lock is a dead process's
        except OSError:
            self.close()
            raise

    def new_folder(self) -> Path:
        """For one input file. Its worker makes it if need be. Folders are reused, since a new one costs much."""
        if self._spare:
            return self._spare.pop()
        return self._folder / str(next(self._numbers))

    def discard(self, folder: Path) -> None:
        """Call once for each task, when it is over."""
        if self.intent and Path(self.intent.path).parent == folder:
            return  # the commit that failed is yet to be finished from this copy
        with suppress(OSError):
            for name in os.listdir(folder):
                os.unlink(os.path.join(folder, name))
        self._spare.append(folder)

    def begin(self, staged: Staged) -> None:
        """Call before the commit changes anything."""
        note = intent.encode(staged)
        os.ftruncate(self._lock, 0)
        written = os.pwrite(self._lock, note, 0)
        if written < len(note):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._root))
        self.intent = staged

    def end(self) -> None:
        os.ftruncate(self._lock, 0)
        self.intent = None

    def abandoned(self) -> Iterator[Staged]:
        """The commits that dead processes had begun. Each one's folder is deleted once that has been taken."""
        for folder in self._root.glob("*"):
            if not folder.is_dir():
                continue
            lock = try_lock(folder.with_suffix(".lock"))
            if lock is None:
                continue  # its process lives
            try:
                staged = _unfinished_commit(folder)
                if staged:
                    yield staged
                remove(folder)
            finally:
                os.close(lock)

    def close(self) -> None:
        """An unfinished commit is left for another process."""
        if not self.intent:
            remove(self._folder)
        os.close(self._lock)


def remove(folder: Path) -> None:
    """A folder of staging/, with its lock file."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.with_suffix(".lock").unlink(missing_ok=True)


def _unfinished_commit(folder: Path) -> Staged | None:
    try:
        note = folder.with_suffix(".lock").read_bytes()
    except FileNotFoundError:
        return None  # another process has just cleared it away
    staged = intent.decode(note, folder)
    if staged is None or not os.path.exists(staged.path):
        return None
    return staged
