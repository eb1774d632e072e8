"""The data folder: its mounts, permissions, free space and ledger."""

import os
import shutil
import sqlite3
from collections.abc import Iterator

from nmqfeed.check import Result, trial
from nmqfeed.check.folders import nearest_existing, write_fault
from nmqfeed.config import Config
from nmqfeed.store import disks
from nmqfeed.store.ledger.connection import NEEDS_REINDEX, Ledger, is_lost
from nmqfeed.util import mounts
from nmqfeed.util.units import counted, size_text

_LOW_SPACE, _NO_SPACE = 10**10, 2 * 10**8


def check(config: Config) -> Iterator[Result]:
    root = config.data_dir
    disks.require_mounts(config)
    faults = {write_fault(folder) for folder in (root, *config.layout.folders)}
    if (config.layout.ledger).exists() and not os.access(config.layout.ledger, os.R_OK | os.W_OK):
        faults.add(f"{config.layout.ledger} cannot be written by this user")
    for fault in sorted(filter(None, faults)):
        yield Result("error", "data_dir", fault)
    if faults == {None}:
        yield Result("ok", "data_dir", f"{root} {'can be written' if root.exists() else 'can be made'}")
    if mounts.is_remote(root):
        yield Result(
            "warning", "data_dir", "it is on a network file system, where the ledger is safe from one machine only"
        )
    free = shutil.disk_usage(
        nearest_existing(config.layout.archive).resolve()
        if (config.layout.archive).exists()
        else nearest_existing(root)
    ).free
    level = (
        "error" if free < _NO_SPACE else "warning" if free < max(_LOW_SPACE, config.retention.min_free or 0) else "ok"
    )
    yield Result(level, "free space", size_text(free) + "; a full NMQ feed brings 20 to 60 GB a day" * (level != "ok"))  # type: ignore[arg-type]
    with Ledger(root) as ledger:
        count, needs_reindex = ledger.get("archive_files"), ledger.get(NEEDS_REINDEX)
        disks.ArchiveDisk(config.layout.archive, ledger).look()
    if is_lost(root) or needs_reindex:
        yield Result("error", "ledger", "the archive has files but no ledger of them: run `nmqfeed reindex`")
    else:
        yield Result("ok", "ledger", f"{counted(count, 'file')} in the archive, with SQLite {sqlite3.sqlite_version}")
    if faults == {None}:
        yield from trial.check(config)
