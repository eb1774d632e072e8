"""Whether a file is still open for writing, and removing one that is not."""

import fcntl
import os
import signal
import time

from nmqfeed.store.records import Via
from nmqfeed.store.seen import signature

_PQACT_HOLDS = 6 * 3600 + 600  # pqact closes a file that it has not used for six hours


def has_writer(descriptor: int, via: Via, remote: bool) -> bool | None:
    """None where there is no telling: on NFS, or for a file of another user."""
    try:
        if via == "hook":
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        if remote:
            return False if via == "hook" else None
        # Linux grants a read lease only if nobody has the file open for writing. Should a writer come in the
        # moment that we hold it, we are sent a signal: let that be one that does nothing.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return True
    except (OSError, AttributeError):
        return False if via == "hook" else None
    return False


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
