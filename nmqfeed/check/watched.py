"""The watched folders, and the kernel's limits on watching them."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nmqfeed.check import Result
from nmqfeed.config import Config
from nmqfeed.ingest.walk import Walker
from nmqfeed.store.errors import describe
from nmqfeed.util import mounts


def check(config: Config) -> Iterator[Result]:
    folders, archive = 0, (config.layout.archive).resolve()
    walker, faults = Walker(config.data_dir, config.spool.ignore), list[str]()

    def on_error(_: str, error: OSError) -> None:
        faults.append(describe(error))

    for root in config.watch:
        faults.clear()
        if archive.is_relative_to(root.resolve()):
            yield Result(
                "error", "watch", f"the archive is inside the watched folder {root}, where scour would delete it"
            )
        if not os.path.lexists(root):
            yield Result("warning", "watch", f"{root} does not exist; the daemon will wait for pqact to make it")
            continue
        for folder, entries in walker.folders(str(root), on_error):
            folders += 1
            faults += (
                f"{entry.path} cannot be read by this user" for entry in entries[-1:] if not os.access(entry, os.R_OK)
            )
            if config.spool.remove and not os.access(folder, os.W_OK):
                faults.append(f"spool.remove is set, and {folder} cannot be written by this user")
        yield Result("error", "watch", faults[0]) if faults else Result("ok", "watch", f"{root} can be read")
        if mounts.is_remote(root) and not config.spool.poll:
            yield Result(
                "warning", "watch", f"{root} is on a network file system, which gives no events: set spool.poll"
            )
    if not config.spool.poll:
        yield from _inotify(folders + 1, len(config.watch) + 1)


def _inotify(folders: int, roots: int) -> Iterator[Result]:
    for name, needed in (("max_user_watches", folders), ("max_user_instances", roots)):
        with suppress(OSError):
            limit = int(Path("/proc/sys/fs/inotify", name).read_text())
            if limit < 2 * needed:
                yield Result(
                    "error" if limit < needed else "warning",
                    "inotify",
                    f"{needed} are needed: raise fs.inotify.{name} from {limit}",
                )
            else:
                yield Result("ok", "inotify", f"fs.inotify.{name} is {limit}, and {needed} are needed")
