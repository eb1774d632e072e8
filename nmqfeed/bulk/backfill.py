"""`nmqfeed ingest`: find the files that have not been taken in yet, and take them in."""

import os
from collections.abc import Callable, Iterator, Sequence

from nmqfeed.bulk import bundles
from nmqfeed.bulk.bundle_intake import take_in_bundle
from nmqfeed.bulk.intake import Tally, take_in
from nmqfeed.bulk.runner import Progress, Runner
from nmqfeed.ingest.committer import Committer
from nmqfeed.ingest.task import Task
from nmqfeed.ingest.walk import Walker
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.store.ledger import seen
from nmqfeed.util import durable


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
            take_in_bundle(committer, runner, path, walker=walker, progress=progress, tally=tally)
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


def _read_before(committer: Committer, path: str) -> seen.Seen | None:
    """A file of which anything was refused is read afresh, since a limit or the reader may have changed."""
    known = seen.get(committer.ledger, "ingest", path)
    return known if known and known.clean else None
