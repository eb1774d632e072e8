"""The daemon's path from a file to a commit, for a command's own list of tasks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from nmqfeed.bulk.runner import Progress, Runner
from nmqfeed.ingest.committer import Committed, Committer
from nmqfeed.ingest.dispatch import examine_in_worker
from nmqfeed.ingest.task import Examined, Task, refusal_after_strikes
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.store.records import Refused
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
