"""Whether a file is still open for writing, and removing one that is not."""

import fcntl
import os
import signal
import time
from functools import lru_cache
from pathlib import Path

from nmqfeed import hook
from nmqfeed.store.ledger.seen import signature
from nmqfeed.store.records import Via
from nmqfeed.util import mounts

_PQACT_HOLDS = 6 * 3600 + 600  # pqact closes a file that it has not used for six hours


def has_writer(descriptor: int, via: Via, remote: bool) -> bool | None:
    """None where there is no telling: on NFS, or for a file of another user."""
    if via == "hook":
        if _is_locked(descriptor):
            return True
        if os.pread(descriptor, len(hook.ENVELOPE), 0) == hook.ENVELOPE:
            return False  # the hook wrote it, and holds the lock for as long as it may add to it
    by_lease = None if remote else _has_writer_by_lease(descriptor)
    return bool(by_lease) if via == "hook" else by_lease


def _is_locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    except BlockingIOError:
        return True
    except OSError:  # a file system without locks
        return False
    return False


def _has_writer_by_lease(descriptor: int) -> bool | None:
    """Linux grants a read lease only if nobody has the file open for writing."""
    try:
        # Should a writer come in the moment that we hold it, we are sent a signal: let that be one that does nothing.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        # NFSv4 also refuses whenever the server has not delegated the file, so there a refusal says nothing.
        folder = Path(os.readlink(f"/proc/self/fd/{descriptor}")).parent
        return None if _is_remote(folder, os.fstat(descriptor).st_dev) else True
    except (OSError, AttributeError):
        return None
    return False


@lru_cache(maxsize=256)
def _is_remote(folder: Path, device: int) -> bool:
    """`device` only keeps the cache from outliving a mount."""
    return mounts.is_remote(folder)


def remove_if_finished(path: str, expected: str, via: Via, remote: bool) -> bool:
    """Delete a file that is as `expected` and has no writer: pqact would go on writing to a deleted one."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        writer, before = has_writer(descriptor, via, remote), os.fstat(descriptor)
        if signature(before) != expected or writer or (writer is None and time.time() - before.st_ctime < _PQACT_HOLDS):
            return False
        # pqact may open it at this very moment. Under another name it cannot, and a second look tells if it did.
        aside = (
            path
            if via == "hook"
            else os.path.join(os.path.dirname(path), f"{os.path.basename(path)[:200]}~{before.st_ino}")
        )
        os.rename(path, aside)
        writer, after = has_writer(descriptor, via, remote), os.stat(aside)
        if writer or (after.st_ino, after.st_size, after.st_mtime_ns) != (
            before.st_ino,
            before.st_size,
            before.st_mtime_ns,
        ):
            return False  # it is taken in under its new name
        os.unlink(aside)
        return True
    finally:
        os.close(descriptor)
