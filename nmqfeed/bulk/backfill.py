"""`nmqfeed ingest` and the retry of quarantined files: the daemon's path from a file to a commit, once."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from nmqfeed.bulk.runner import Progress, Runner
from nmqfeed.ingest import task as tasks
from nmqfeed.ingest.committer import Committed, Committer
from nmqfeed.ingest.task import Task
from nmqfeed.ingest.walk import Walker
from nmqfeed.layout import QUARANTINE
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.store.ledger import seen
from nmqfeed.store.quarantine import Entry
from nmqfeed.store.records import Outcome, Refused
from nmqfeed.workers.pool import WorkerDied

Tally = Counter[str]  # by outcome, and `unchanged` and `failed`


def take_in(
    committer: Committer, runner: Runner, todo: Iterable[Task], progress: Progress, tally: Tally
) -> Iterator[tuple[Task, list[Committed]]]:
    """Yields the tasks that ran to their end."""
    for first, result in runner.map(tasks.examine, todo):
        task, done = first, list[Committed]()
        while True:
            if isinstance(result, WorkerDied):
                result = runner.call(tasks.examine, replace(task, condemned=tasks.condemn(result)))
            try:
                if not isinstance(result, Exception):
                    committer.commit(task, result, done)
            except STORE_FAULTS as error:
                result = error
            committer.staging.discard(task.folder)
            if isinstance(result, Exception) or result.retry_in is None:
                break
            task = replace(task, seen=result.seen or task.seen, folder=committer.staging.new_folder())
            result = runner.call(tasks.examine, task)
        for committed in done:
            tally[committed.outcome] += 1
            if isinstance(verdict := committed.staged.verdict, Refused):
                progress.say(f"{task.path}: quarantined, {verdict.reason}: {verdict.message}")
        progress.advance()
        if isinstance(result, Exception):
            tally["failed"] += 1
            progress.say(f"{task.path}: not taken in: {describe(result)}")
        else:
            yield first, done


def find(paths: Sequence[str], walker: Walker, on_error: Callable[[str, OSError], None]) -> Iterator[str]:
    for path in map(os.path.abspath, paths):
        if os.path.isdir(path):
            yield from (entry.path for _, entries in walker.folders(path, on_error) for entry in entries)
        else:
            yield path


def ingest(committer: Committer, runner: Runner, paths: Sequence[str], progress: Progress, *, again: bool) -> Tally:
    """Files that an earlier run finished are passed over, so a run that was interrupted just goes on."""
    tally, walker = Tally(), Walker(committer.config.data_dir, committer.config.spool.ignore)

    def failed(path: str, error: OSError) -> None:
        tally["failed"] += 1
        progress.say(f"{path}: not taken in: {error.strerror}")

    def todo() -> Iterator[Task]:
        for path in find(paths, walker, failed):
            known = None if again else seen.get(committer.ledger, "ingest", path)
            known = known if known and known.clean else None
            try:
                unchanged = known and known.signature == seen.signature(os.stat(path))
            except OSError as error:
                failed(path, error)
                continue
            if unchanged:
                tally["unchanged"] += 1
                progress.advance()
            else:
                yield committer.task(path, "ingest", seen=known)

    committer.recover()
    progress.expect(lambda: sum(1 for _ in find(paths, walker, lambda *_: None)))
    for _ in take_in(committer, runner, todo(), progress, tally):
        pass
    return tally


def retry(committer: Committer, runner: Runner, entries: Sequence[Entry], progress: Progress) -> Tally:
    """Each file keeps its first arrival. Its entry goes once all of it is archived, or quarantined anew."""
    tally, root = Tally(), committer.quarantine.root
    # A file that was past the size limit was never copied, so it is looked for where it was.
    by_path = {
        str(root / entry.path) if entry.note["sha256"] is not None else entry.arrival.source: entry for entry in entries
    }
    progress.expect(lambda: len(by_path))
    todo = (committer.task(path, "ingest", arrival=entry.arrival) for path, entry in by_path.items())
    for task, done in take_in(committer, runner, todo, progress, tally):
        entry = by_path[task.path]
        if not any(c.outcome == Outcome.QUARANTINED and c.path == f"{QUARANTINE}/{entry.path}" for c in done):
            with committer.ledger.transaction():
                committer.quarantine.remove(entry, committer.clock())
    return tally
