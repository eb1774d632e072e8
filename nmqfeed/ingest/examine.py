"""In a worker: copy an input file to staging and check the copy, so that what was checked is what is kept."""

import hashlib
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from xxhash import xxh3_128
from zlib_ng import zlib_ng

from nmqfeed import hook
from nmqfeed.catalog import Catalog
from nmqfeed.decoding.inflate import GZIP_WBITS
from nmqfeed.decoding.report import Report, Summary, judge, summarize
from nmqfeed.decoding.split import Piece, split, too_large
from nmqfeed.formats.model import BadFile, Reason
from nmqfeed.ingest.task import Examined, Task
from nmqfeed.ingest.writers import has_writer
from nmqfeed.store import naming
from nmqfeed.store.ledger.seen import Seen, signature
from nmqfeed.store.records import Accepted, Arrival, Refused, Series, Staged
from nmqfeed.util import durable
from nmqfeed.util.logs import printable

_BREATH = 0.2  # a file that changed this recently is probably in the middle of a write
_OPEN_PATIENCE = 12  # times `settle`, for a file that is known to be open
_MAY_GROW = (Reason.EMPTY, Reason.TRUNCATED, Reason.UNKNOWN_FORMAT)
_MAX_PIECES = 500  # in one answer


def examine(task: Task) -> Examined:
    started = time.monotonic()
    with durable.open_regular(task.path) as source:
        examined = _Examination(task, source).run()
    return replace(examined, seconds=time.monotonic() - started)


def identify(path: str, catalog: Catalog, limit: int, now: float) -> tuple[Accepted, str] | None:
    """What a file is and its SHA-256, if it is exactly one sound product. Nothing is copied."""
    with durable.open_regular(path) as descriptor:
        size = os.fstat(descriptor).st_size
        piece = next(split(descriptor, summarize, catalog, limit=limit), None)
        whole = piece and not piece.unpacked and (piece.start, piece.end) == (0, size)
        found = verdict(piece, "", catalog, now) if piece and whole else None
        return (found, _sha256(durable.chunks(descriptor, 0, size))) if isinstance(found, Accepted) else None


def _sha256(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def _digested(digest: xxh3_128, descriptor: int, size: int) -> xxh3_128:
    """The digest, once it has taken in the first `size` bytes of a file."""
    for chunk in durable.chunks(descriptor, 0, size):
        digest.update(chunk)
    return digest


def verdict(piece: Piece[list[Summary]], name: str, catalog: Catalog, now: float) -> Accepted | Refused:
    if isinstance(sound := piece.content, BadFile):
        return Refused(sound.reason, sound.message)
    report = judge(sound.header, sound.result, piece.frame.product_id or name, catalog, now)
    if isinstance(report, BadFile):
        return Refused(report.reason, report.message)
    statistics = {s.variable.name: [s.variable.units, s.valid_cells, s.min, s.max] for s in report.summaries}
    covered = None if report.covered is None else round(report.covered, 4)
    header = report.header
    return Accepted(
        _series(report),
        header.valid_time,
        sound.digest.hex(),
        piece.gzipped,
        header.radars,
        covered,
        statistics,
        report.warnings,
    )


def _series(report: Report) -> Series:
    header, variables = report.header, report.header.variables
    return Series(
        header.grid.name if header.grid else naming.UNKNOWN_GRID,
        header.tile or naming.unknown_tile(header.geometry),
        naming.product_folder(
            [v.name for v in variables], {v.name for v in variables if v.kind}, {v.name for v in variables if v.derived}
        ),
        header.format,
        round(header.heights[0]) if header.heights and header.nz == 1 else None,
        tuple(v.name for v in variables if not v.derived),
        header.unexpected,
    )


def _gzipped(parts: Iterable[bytes]) -> Iterator[bytes]:
    compressor = zlib_ng.compressobj(wbits=GZIP_WBITS)
    yield from map(compressor.compress, parts)
    yield compressor.flush()


@contextmanager
def _scratch(folder: Path) -> Iterator[None]:
    """Temporary files go in the task's folder, which is cleared away even if this process is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    usual, tempfile.tempdir = tempfile.tempdir, str(folder)
    try:
        yield
    finally:
        tempfile.tempdir = usual


class _Examination:
    def __init__(self, task: Task, source: int) -> None:
        self.task, self.source = task, source
        self.writer = has_writer(source, task.via, task.remote) if task.settle is not None else False
        self.status = os.fstat(source)
        self.signature = signature(self.status)
        watched_for = task.unchanged[1] if task.unchanged[0] == self.signature else 0
        self.quiet = max(watched_for, 0 if task.remote else time.time() - self.status.st_ctime)
        self.notes, self.start = hook.parse_envelope(os.pread(source, hook.ENVELOPE_BYTES, 0))
        self.enveloped = self.start > 0  # by the hook, which does not come back to an entry that it has closed
        self.arrival = task.arrival or Arrival(
            task.via,
            printable(self.notes.get("source") or self.notes.get("id") or task.path),
            min(self.status.st_mtime_ns // 1000 / 1e6, task.now),
            product_id=self.notes.get("id"),
            origin=self.notes.get("origin"),
            created=float(self.notes["created"])
            if self.notes.get("created", "").replace(".", "", 1).isdecimal()
            else None,
        )

    def run(self) -> Examined:
        task, size = self.task, self.status.st_size
        if self.writer is not False and self.quiet < _BREATH and not task.insist:
            return Examined(retry_in=_BREATH - self.quiet + 0.01)
        with _scratch(task.folder):
            if size - self.start > task.limit:
                return self._refuse_unread(too_large(size, task.limit))
            promised, got = self.notes.get("size", ""), size - self.start
            cut = promised.isdecimal() and int(promised) != got
            error = BadFile(Reason.TRUNCATED, f"pqact's pipe ended after {got:,} of {promised} bytes") if cut else None
            prefix, clean = self._resume()
            copy = self._stage(durable.chunks(self.source, self.start, size))
            if signature(os.fstat(self.source)) != self.signature:
                # It may have been rewritten under us. If it has only grown, the copy is as good as any.
                if copy[1] != _sha256(durable.chunks(self.source, self.start, size)):
                    return Examined(retry_in=_BREATH)
                self.writer, self.quiet = task.settle is not None, 0
            with durable.open_regular(copy[0]) as descriptor:
                staged, done, resume, wait = self._check(descriptor, copy, error or task.condemned)
                prefix = _digested(prefix, descriptor, resume)
        clean = clean and all(isinstance(piece.verdict, Accepted) for piece in staged)
        seen = Seen(self.signature if done else "", self.start + resume, prefix.hexdigest(), clean)
        return Examined(staged, seen if staged or done else None, None if done else wait)

    def _resume(self) -> tuple[xxh3_128, bool]:
        """Skip what was dealt with before, if the file has only grown since. Returns the digest of what is skipped."""
        seen = self.task.seen
        if seen and self.start < seen.offset < self.status.st_size:
            prefix = _digested(xxh3_128(), self.source, seen.offset)
            if prefix.hexdigest() == seen.prefix:
                self.start = seen.offset
                return prefix, seen.clean
        return _digested(xxh3_128(), self.source, self.start), True

    def _check(
        self, descriptor: int, copy: tuple[str, str, int], error: BadFile | None
    ) -> tuple[list[Staged], bool, int, float]:
        """The pieces, whether they are all, where to go on from, and how long to wait first."""
        task, size, deadline = self.task, copy[2], time.monotonic() + self.task.budget
        whole: list[Piece[list[Summary]]] = [Piece(error, descriptor, 0, size, 0, size)] if error else []
        staged: list[Staged] = []
        resume = 0
        for piece in whole or split(descriptor, summarize, task.catalog, limit=task.limit):
            found = verdict(piece, self.arrival.product_id or self.arrival.source, task.catalog, task.now)
            if piece.resume == size and (wait := self._patience(piece, found) - self.quiet) > 0:
                return staged, False, resume, wait
            staged.append(self._keep(piece, found, copy))
            if piece.resume < size or isinstance(found, Accepted):  # a cut-off last piece may yet be completed
                resume = piece.resume
            if (
                0 < piece.resume < size
                and (time.monotonic() > deadline or len(staged) >= _MAX_PIECES)
                and not piece.unpacked
            ):
                return staged, False, resume, 0
        return staged, True, resume, 0

    def _patience(self, last: Piece[list[Summary]], found: Accepted | Refused) -> float:
        """How long the file must have been left alone before the verdict on its last piece stands."""
        settle = self.task.settle
        if settle is None or self.task.condemned or (self.enveloped and not self.writer):
            return 0
        if self.writer is False:  # but a writer may open it again for each block
            return settle if isinstance(found, Refused) and found.reason in _MAY_GROW else 0
        if isinstance(found, Accepted):
            if last.gzipped or last.unpacked:
                return 0
            # No checksum vouches for it, and STDIOFILE can set the final size while the last block is still zeros.
            if any(os.pread(last.descriptor, 2, last.end - 2)):
                return _BREATH
        return settle * (_OPEN_PATIENCE if self.writer else 1)

    def _keep(self, piece: Piece[list[Summary]], found: Accepted | Refused, copy: tuple[str, str, int]) -> Staged:
        parts = durable.chunks(piece.descriptor, piece.start, piece.end)
        if piece.unpacked and not piece.gzipped and isinstance(found, Accepted):
            copy, found = self._stage(_gzipped(parts)), replace(found, gzipped=True)
        elif piece.unpacked or (piece.start, piece.end) != (0, copy[2]):
            copy = self._stage(parts)
        durable.sync(Path(copy[0]))
        arrival = replace(self.arrival, position=self.arrival.position + self.start + piece.position)
        if record := piece.frame.metadata:
            arrival = replace(arrival, origin=printable(record.origin), created=record.created)
        if piece.frame.product_id:
            arrival = replace(arrival, product_id=printable(piece.frame.product_id))
        return Staged(*copy, found, arrival)

    def _refuse_unread(self, error: BadFile) -> Examined:
        """A spool file stays where it is. An inbox entry is about to be deleted, so the quarantine takes it."""
        path, copied = self.task.folder / "oversized", self.task.via == "hook"
        if copied:
            durable.link(Path(self.task.path), path)
        else:
            path.touch()
        staged = Staged(str(path), "", self.status.st_size, Refused(error.reason, error.message, copied), self.arrival)
        now_signed = signature(os.fstat(self.source)) if copied else self.signature  # a new link is a change
        return Examined([staged], Seen(now_signed, 0, "", False))

    def _stage(self, parts: Iterable[bytes]) -> tuple[str, str, int]:
        """Write a new file in the task's folder. Returns its path, SHA-256 and size."""
        path = self.task.folder / os.urandom(6).hex()
        with path.open("xb") as file:
            digest = _sha256(part for part in parts if file.write(part))
            return str(path), digest, file.tell()
