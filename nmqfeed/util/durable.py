"""File operations that survive a crash: a reader sees the old file or the whole new one."""

import errno
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folders(folder: Path) -> None:
    if not folder.is_dir():
        make_folders(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


def make_writable(folder: Path) -> None:
    """Make the folder if need be, and raise if files cannot be put in it."""
    make_folders(folder)
    if not os.access(folder, os.W_OK | os.X_OK):
        if os.statvfs(folder).f_flag & os.ST_RDONLY:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(folder))
        raise PermissionError(errno.EACCES, "the folder cannot be written", str(folder))


def _draft_of(target: Path) -> Path:
    """Always the same name, so that a repeat clears away what a killed process left."""
    return target.with_name(f".{target.name[-200:]}.part")


def link(source: Path, target: Path) -> None:
    """Give a flushed file a second name, in place of whatever had it. Across file systems that takes a copy."""
    make_folders(target.parent)
    draft = _draft_of(target)
    try:
        try:
            draft.unlink(missing_ok=True)
            os.link(source, draft if (taken := target.exists()) else target)
        except OSError as error:
            if error.errno not in (errno.EXDEV, errno.EPERM, errno.EOPNOTSUPP):
                raise
            taken = True
            shutil.copy2(source, draft)
            sync(draft)
        if taken:
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    sync(target.parent)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes `target` if the block ends well."""
    make_folders(target.parent)
    draft = _draft_of(target)
    draft.unlink(missing_ok=True)
    with draft.open("xb") as ours:
        try:
            yield draft
            if not os.fstat(ours.fileno()).st_nlink:
                raise OSError(errno.EBUSY, "another process is writing the same file", str(target))
            os.fsync(ours.fileno())
            draft.replace(target)
            sync(target.parent)
        except BaseException:
            if os.fstat(ours.fileno()).st_nlink:
                draft.unlink(missing_ok=True)
            raise


@contextmanager
def open_regular(path: str | os.PathLike[str]) -> Iterator[int]:
    """A descriptor for reading. A named pipe would block an ordinary open for ever."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "not a regular file", os.fspath(path))
        yield descriptor
    finally:
        os.close(descriptor)


def chunks(descriptor: int, start: int, end: int, size: int = 1 << 18) -> Iterator[bytes]:
    """Bytes `start` to `end` of an open file, or as many as it has."""
    while start < end and (chunk := os.pread(descriptor, min(size, end - start), start)):
        start += len(chunk)
        yield chunk
