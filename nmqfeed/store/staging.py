"""Where checked copies wait for their commit, and the note that lets another process finish one that was cut short."""

import errno
import fcntl
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import fields
from pathlib import Path

from nmqfeed.layout import Layout
from nmqfeed.store.errors import StoreError
from nmqfeed.store.records import Accepted, Arrival, Refused, Series, Staged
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
        if os.fstat(descriptor).st_nlink:
            return descriptor
        os.close(descriptor)


@contextmanager
def locked(path: Path, refusal: str, mode: int = fcntl.LOCK_EX) -> Iterator[None]:
    durable.make_folders(path.parent)
    if (descriptor := try_lock(path, mode)) is None:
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
        self._root, self._numbers, self._spare = root, itertools.count(), list[Path]()
        self.intent: Staged | None = None
        durable.make_folders(root)
        self._lock, lock_path = tempfile.mkstemp(".lock", f"{os.getpid()}-", root)
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._folder = Path(lock_path).with_suffix("")
        try:
            self._folder.mkdir()  # only once the lock is held: a folder with a free lock is a dead process's
        except OSError:
            self.close()
            raise

    def new_folder(self) -> Path:
        """For one input file. Its worker makes it if need be. Folders are reused, since a new one costs much."""
        return self._spare.pop() if self._spare else self._folder / str(next(self._numbers))

    def discard(self, folder: Path) -> None:
        """Call once for each task, when it is over."""
        if not (self.intent and Path(self.intent.path).parent == folder):
            with suppress(OSError):
                for name in os.listdir(folder):
                    os.unlink(os.path.join(folder, name))
            self._spare.append(folder)

    def begin(self, staged: Staged) -> None:
        note = json.dumps(staged, default=_fields).encode()
        os.ftruncate(self._lock, 0)
        if os.pwrite(self._lock, note, 0) < len(note):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._root))
        self.intent = staged

    def end(self) -> None:
        os.ftruncate(self._lock, 0)
        self.intent = None

    def abandoned(self) -> Iterator[Staged]:
        """The commits that dead processes had begun. Each one's folder is deleted once that has been taken."""
        for folder in self._root.glob("*"):
            if folder.is_dir() and (lock := try_lock(folder.with_suffix(".lock"))) is not None:
                try:
                    if staged := _read_intent(folder):
                        yield staged
                    remove(folder)
                finally:
                    os.close(lock)

    def close(self) -> None:
        if not self.intent:
            remove(self._folder)
        os.close(self._lock)


def _fields(record: Staged | Accepted | Refused | Arrival) -> dict[str, object]:
    """As `asdict`, without its deep copy."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.with_suffix(".lock").unlink(missing_ok=True)


def _read_intent(folder: Path) -> Staged | None:
    try:
        note = json.loads(folder.with_suffix(".lock").read_bytes())
    except (ValueError, FileNotFoundError):
        return None  # there was none, or it was cut short before anything had been done
    given, copy = note["verdict"], folder.joinpath(*Path(note["path"]).parts[-2:])  # the data folder may have moved
    if "series" in given:
        series = Series(*given["series"])
        given["series"] = series._replace(fields=tuple(series.fields))
    verdict = Accepted(**given) if "series" in given else Refused(**given)
    return (
        Staged(str(copy), note["sha256"], note["size"], verdict, Arrival(**note["arrival"])) if copy.exists() else None
    )
