"""File operations that survive a crash: a reader sees the old file or the whole new one."""

import os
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


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes `target` if the block ends well."""
    make_folders(target.parent)
    draft = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        yield draft
        sync(draft)
        draft.replace(target)
        sync(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def chunks(descriptor: int, start: int, end: int, size: int = 1 << 18) -> Iterator[bytes]:
    """Bytes `start` to `end` of an open file, or as many as it has."""
    while start < end and (chunk := os.pread(descriptor, min(size, end - start), start)):
        start += len(chunk)
        yield chunk
