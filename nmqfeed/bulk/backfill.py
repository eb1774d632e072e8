"""`nmqfeed ingest` and the retry of quarantined files: the daemon's path from a file to a commit, once."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import IO, NamedTuple

from nmqfeed.bulk import bundles
from nmqfeed.bulk.runner import Progress, Runner
from nmqfeed.ingest.committer import Committed, Committer
from nmqfeed.ingest.dispatch import examine_in_worker
from nmqfeed.ingest.task import Examined, Task, refusal_after_strikes
from nmqfeed.ingest.walk import Walker
from nmqfeed.layout import QUARANTINE
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.store.ledger import seen
from nmqfeed.store.quarantine import Entry
from nmqfeed.store.records import Arrival, Outcome, Refused
from nmqfeed.util import durable
from nmqfeed.util.logs import printable
from nmqfeed.workers.pool import WorkerDied

Tally = Counter[str]  # by outcome, and `unchanged` and `failed`


class TakenIn(NamedTuple):
    task: Task
    committed: list[Committed]


def take_in(
    committer: Committer,
    runner: Runner,
    tasks: Iterable[Task],
    progress: Progress,
    tally: Tally,
    label: Callable[[Task], str] = lambda task: task.path,
) -> Iterator[TakenIn]:
    """Yields the tasks that ran to their end. The others are reported, and counted as failed."""
    for task, answer in runner.map(examine_in_worker, tasks):
        done: list[Committed] = []
        failure = _commit_whole_file(committer, runner, task, answer, done)
        for committed in done:
            tally[committed.outcome] += 1
            verdict = committed.staged.verdict
            if isinstance(verdict, Refused):
                progress.say(f"{label(task)}: quarantined, {verdict.reason}: {verdict.message}")
        progress.advance()
        if failure:
            tally["failed"] += 1
            progress.say(f"{label(task)}: not taken in: {describe(failure)}")
        else:
            yield TakenIn(task, done)


def _commit_whole_file(
    committer: Committer, runner: Runner, task: Task, answer: Examined | Exception, done: list[Committed]
) -> Exception | None:
    """A file of many products takes several tasks. Returns what went wrong, if anything."""
    while True:
        if isinstance(answer, WorkerDied):
            answer = runner.call(examine_in_worker, replace(task, refusal=refusal_after_strikes(answer)))
        try:
            if isinstance(answer, Exception):
                return answer
            committer.commit(task, answer, done)
        except STORE_FAULTS as error:
            return error
        finally:
            committer.staging.discard(task.folder)
        if answer.retry_in is None:
            return None
        task = replace(task, seen=answer.seen or task.seen, folder=committer.staging.new_folder())
        answer = runner.call(examine_in_worker, task)


def _files_in(paths: Sequence[str], walker: Walker, on_error: Callable[[str, OSError], None]) -> Iterator[str]:
    for path in map(os.path.abspath, paths):
        if not os.path.isdir(path):
            yield path
            continue
        for listing in walker.folders(path, on_error):
            for entry in listing.files:
                yield entry.path


def ingest(committer: Committer, runner: Runner, paths: Sequence[str], progress: Progress, *, again: bool) -> Tally:
    """Files that an earlier run finished are passed over, so a run that was interrupted just goes on."""
    tally = Tally()
    walker = Walker(committer.config.data_dir, committer.config.spool.ignore)
    found_bundles: list[str] = []

    def report_failure(path: str, error: OSError) -> None:
        tally["failed"] += 1
        progress.say(f"{path}: not taken in: {error.strerror}")

    def count_files() -> int:
        return sum(1 for _ in _files_in(paths, walker, on_error=lambda path, error: None))

    def tasks() -> Iterator[Task]:
        for path in _files_in(paths, walker, report_failure):
            known = None if again else _read_before(committer, path)
            try:
                is_unchanged = known is not None and known.signature == seen.signature(os.stat(path))
            except OSError as error:
                report_failure(path, error)
                continue
            if is_unchanged:
                tally["unchanged"] += 1
                progress.advance()
            elif _is_bundle(path):
                found_bundles.append(path)
            else:
                yield committer.task(path, "ingest", seen=known)

    committer.recover()
    progress.expect(count_files)
    for _ in take_in(committer, runner, tasks(), progress, tally):
        pass
    for path in found_bundles:
        try:
            _take_in_bundle(committer, runner, path, walker=walker, progress=progress, tally=tally)
        except STORE_FAULTS as error:
            tally["failed"] += 1
            progress.say(f"{path}: not taken in: {describe(error)}")
        progress.advance()
    return tally


def _is_bundle(path: str) -> bool:
    try:
        with durable.open_regular(path) as descriptor, open(descriptor, "rb", closefd=False) as file:
            return bundles.is_bundle(file)
    except OSError:
        return False  # its task meets the same fault, and reports it


class _MessagesOnly:
    """Progress counts files, and a bundle is one."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def expect(self, total: Callable[[], int]) -> None:
        pass

    def advance(self, count: int = 1) -> None:
        self._progress.advance(0)

    def say(self, line: str) -> None:
        self._progress.say(line)


def _take_in_bundle(
    committer: Committer, runner: Runner, path: str, *, walker: Walker, progress: Progress, tally: Tally
) -> None:
    """Each member arrives with the bundle as its source, and with its own name as its product ID."""
    scratch = committer.staging.new_folder()
    unpacker = bundles.Unpacker(max_file_size=committer.config.max_file_size, ignores=walker.ignores, scratch=scratch)
    own_tally = Tally()

    def label(task: Task) -> str:
        return f"{path}, member {task.arrival.product_id}" if task.arrival else path

    def tasks(bundle: IO[bytes]) -> Iterator[Task]:
        position = 0  # of members with the same time, the later one is the later version
        for member in unpacker.unpack(bundle):
            if isinstance(member, bundles.Fault):
                own_tally["failed"] += 1
                where = f"{path}, member {member.name}" if member.name else path
                progress.say(f"{where}: not taken in: {member.message}")
                continue
            arrived = min(max(0, member.modified), committer.clock())
            arrival = Arrival("ingest", printable(path), arrived, position=position, product_id=member.name)
            position += member.copy.stat().st_size
            yield committer.task(str(member.copy), "ingest", arrival=arrival)

    try:
        scratch.mkdir(exist_ok=True)
        with open(path, "rb") as bundle:
            signature = seen.signature(os.fstat(bundle.fileno()))
            for taken in take_in(committer, runner, tasks(bundle), _MessagesOnly(progress), own_tally, label):
                os.unlink(taken.task.path)
    finally:
        committer.staging.discard(scratch)
        tally.update(own_tally)
    if not own_tally["failed"] and not own_tally[Outcome.QUARANTINED]:
        with committer.ledger.transaction():
            seen.put(committer.ledger, "ingest", path, seen.Seen(signature, offset=0, prefix="", clean=True))


def _read_before(committer: Committer, path: str) -> seen.Seen | None:
    """A file of which anything was refused is read afresh, since a limit or the reader may have changed."""
    known = seen.get(committer.ledger, "ingest", path)
    return known if known and known.clean else None


def retry(committer: Committer, runner: Runner, entries: Sequence[Entry], progress: Progress) -> Tally:
    """Each file keeps its first arrival. Its entry goes once all of it is archived, or quarantined anew."""
    tally = Tally()
    by_path = {_bytes_of(committer, entry): entry for entry in entries}
    progress.expect(lambda: len(by_path))
    tasks = (committer.task(path, "ingest", arrival=entry.arrival) for path, entry in by_path.items())
    for taken in take_in(committer, runner, tasks, progress, tally):
        entry = by_path[taken.task.path]
        is_refused_as_before = any(
            committed.outcome == Outcome.QUARANTINED and committed.path == f"{QUARANTINE}/{entry.path}"
            for committed in taken.committed
        )
        if not is_refused_as_before:
            with committer.ledger.transaction():
                committer.quarantine.remove(entry, committer.clock())
    return tally


def _bytes_of(committer: Committer, entry: Entry) -> str:
    """A spool file that was past the size limit was never copied, so it is looked for where it was."""
    was_copied = entry.note["sha256"] is not None
    return str(committer.quarantine.root / entry.path) if was_copied else entry.arrival.source
