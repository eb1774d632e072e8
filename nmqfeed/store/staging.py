"""Where checked copies wait for their commit, and the note that lets another process finish one that was cut short."""

import fcntl
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from nmqfeed import durable
from nmqfeed.store.ledger import StoreError
from nmqfeed.store.records import Accepted, Arrival, Refused, Series, Staged

_INTENT = ".intent"


def try_lock(path: Path, mode: int = fcntl.LOCK_EX) -> int | None:
    """A descriptor that holds the lock until it is closed or its process dies, or None if another has it."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


@contextmanager
def locked(path: Path, refusal: str, mode: int = fcntl.LOCK_EX) -> Iterator[None]:
    durable.make_folders(path.parent)
    if (descriptor := try_lock(path, mode)) is None:
        raise StoreError(refusal)
    try:
        yield
    finally:
        os.close(descriptor)


class Staging:
    """This process's own folder under staging/, locked for as long as the process lives."""

    def __init__(self, root: Path) -> None:
        self._root, self._numbers = root, itertools.count()
        durable.make_folders(root)
        self._lock, lock_path = tempfile.mkstemp(".lock", f"{os.getpid()}-", root)
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._folder = Path(lock_path).with_suffix("")
        self._folder.mkdir()  # only once the lock is held: a folder with a free lock is a dead process's

    def new_folder(self) -> Path:
        """For one input file. Its worker makes it."""
        return self._folder / str(next(self._numbers))

    def discard(self, folder: Path) -> None:
        if not any(folder.glob(f"*{_INTENT}")):
            shutil.rmtree(folder, ignore_errors=True)

    def abandoned(self) -> Iterator[Staged]:
        """The commits that dead processes had begun. Each one's folder is deleted once they have all been taken."""
        for folder in self._root.glob("*"):
            lock_path = folder.with_suffix(".lock")
            if folder.is_dir() and (lock := try_lock(lock_path)) is not None:
                try:
                    yield from filter(None, map(_read_intent, sorted(folder.glob(f"*/*{_INTENT}"))))
                    shutil.rmtree(folder, ignore_errors=True)
                    lock_path.unlink(missing_ok=True)
                finally:
                    os.close(lock)

    def close(self) -> None:
        if not any(self._folder.glob(f"*/*{_INTENT}")):
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder.with_suffix(".lock").unlink(missing_ok=True)
        os.close(self._lock)


def write_intent(staged: Staged) -> None:
    try:
        Path(staged.path + _INTENT).write_text(json.dumps(asdict(staged)))
    except OSError:
        clear_intent(staged)
        raise


def clear_intent(staged: Staged) -> None:
    Path(staged.path + _INTENT).unlink(missing_ok=True)


def _read_intent(path: Path) -> Staged | None:
    try:
        note = json.loads(path.read_bytes())
    except ValueError:
        return None  # cut short while it was being written, so nothing had been done yet
    given, copy = note["verdict"], path.with_suffix("")
    if "series" in given:
        series = Series(*given["series"])
        given["series"] = series._replace(fields=tuple(series.fields))
    verdict = Accepted(**given) if "series" in given else Refused(**given)
    return (
        Staged(str(copy), note["sha256"], note["size"], verdict, Arrival(**note["arrival"])) if copy.exists() else None
    )
