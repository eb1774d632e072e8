"""`nmqfeed verify`: the archive against the ledger, safe beside a running daemon."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nmqfeed.bulk.runner import Progress, Runner
from nmqfeed.ingest.walk import Walker
from nmqfeed.layout import Layout
from nmqfeed.store import naming
from nmqfeed.store.errors import describe
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Version
from nmqfeed.util import durable
from nmqfeed.util.times import DAY

_BATCH_FILES, _BATCH_BYTES = 50, 1 << 25
_RESUMABLE = 7 * DAY


class Finding(NamedTuple):
    problem: str  # missing, altered, unreadable, stray or ledger
    path: str
    detail: str = ""


def _check(root: Path, version: Version) -> Finding | None:
    path = naming.path(version)
    try:
        with (root / path).open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) != version.size:
                return Finding("altered", path, f"{size:,} bytes instead of {version.size:,}")
            if hashlib.file_digest(file, "sha256").hexdigest() != version.sha256:
                return Finding("altered", path, "the SHA-256 differs")
    except (FileNotFoundError, NotADirectoryError):
        return Finding("missing", path)
    except OSError as error:
        return Finding("unreadable", path, error.strerror or "")
    return None


def suspects(batch: tuple[Path, list[Version]]) -> list[int]:
    return [version.id for version in batch[1] if _check(batch[0], version)]


def _batches(root: Path, versions: Iterator[Version]) -> Iterator[tuple[Path, list[Version]]]:
    batch: list[Version] = []
    for version in versions:
        batch.append(version)
        if len(batch) == _BATCH_FILES or sum(version.size for version in batch) > _BATCH_BYTES:
            yield root, batch
            batch = []
    if batch:
        yield root, batch


def _let_commits_land(folder: Path) -> None:
    """A file is in place a moment before its row is, so give a folder that has just changed that moment."""
    with suppress(OSError):
        if 0 <= (age := time.time() - folder.stat().st_mtime) < 1:
            time.sleep(1 - age)


def strays(
    ledger: Ledger, root: Path, on_error: Callable[[str, OSError], None], *, beside_writers: bool
) -> Iterator[str]:
    """Paths below `root` that the ledger does not know."""
    for folder, entries in Walker(None, ()).folders(str(root), on_error) if root.exists() else ():
        relative = os.path.relpath(folder, root)
        unknown = {os.path.normpath(f"{relative}/{entry.name}") for entry in entries}
        unknown -= files.names_in(ledger, relative) if unknown else set()
        if unknown and beside_writers:
            _let_commits_land(Path(folder))
            unknown = {path for path in unknown - files.names_in(ledger, relative) if (root / path).exists()}
        yield from sorted(unknown)


class Verification:
    def __init__(self, data_dir: Path, ledger: Ledger, *, resume: bool) -> None:
        self._root, self._ledger, self._bookmark = Layout(data_dir).archive, ledger, Layout(data_dir).verify_bookmark
        self._after, self.checked, self._suspects = 0, 0, list[int]()
        with suppress(OSError, ValueError):
            if resume and time.time() - self._bookmark.stat().st_mtime < _RESUMABLE:
                self._after, self.checked, self._suspects = json.loads(self._bookmark.read_text())
        self.resumed = self.checked

    def _save(self) -> None:
        with suppress(OSError), durable.replacing(self._bookmark) as draft:  # a reader may have no right to write here
            draft.write_text(json.dumps([self._after, self.checked, self._suspects]))

    def _confirm(self, key: int) -> Finding | None:
        """By the row as it is now: the file may have been revised or have expired since."""
        for attempt in range(2):
            version = files.by_id(self._ledger, key)
            if not (finding := _check(self._root, version) if version and not version.expired else None):
                break
            if not attempt:
                _let_commits_land((self._root / finding.path).parent)
        return finding

    def findings(self, runner: Runner, progress: Progress) -> Iterator[Finding]:
        ledger, total, saved = self._ledger, self._ledger.get("archive_files"), time.monotonic()
        if (state := ledger.value("PRAGMA quick_check(1)")) != "ok":
            yield Finding("ledger", ledger.path.name, " ".join(state.split()))
            return
        progress.expect(lambda: total)
        progress.advance(self.checked)
        yield from filter(None, map(self._confirm, self._suspects))
        try:
            for (_, batch), result in runner.map(suspects, _batches(self._root, files.on_disk(ledger, self._after))):
                keys = [version.id for version in batch] if isinstance(result, Exception) else result
                found = {key: finding for key in keys if (finding := self._confirm(key))}
                self._after, self.checked = batch[-1].id, self.checked + len(batch)
                self._suspects += found
                progress.advance(len(batch))
                yield from found.values()
                if time.monotonic() - saved > 2:
                    self._save()
                    saved = time.monotonic()
            unreadable: list[Finding] = []
            for path in strays(
                ledger,
                self._root,
                lambda path, error: unreadable.append(Finding("unreadable", path, describe(error))),
                beside_writers=True,
            ):
                yield Finding("stray", path)
            yield from unreadable
        except BaseException:
            self._save()
            raise
        with suppress(OSError):
            self._bookmark.unlink()
