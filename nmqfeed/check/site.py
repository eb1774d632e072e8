"""The machine against the configuration. It is left as it was found."""

import os
import re
import shlex
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nmqfeed.check import Result, subscribers, trial
from nmqfeed.config import Config
from nmqfeed.config.subscribers import DirectorySubscriber, LdmSubscriber
from nmqfeed.ingest.walk import Walker
from nmqfeed.store import disks, meaning, staging
from nmqfeed.store.allowance import DAILY_SHARE
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.store.ledger.connection import NEEDS_REINDEX, Ledger, is_lost
from nmqfeed.store.retention import Plan
from nmqfeed.util import mounts
from nmqfeed.util.units import counted, duration_text, size_text

_STATE_DIRECTORY = Path("/var/lib/nmqfeed")  # all that the shipped unit may write
_LOW_SPACE, _NO_SPACE = 10**10, 2 * 10**8


def check(config: Config) -> Iterator[Result]:
    for name, feed in config.feeds.items():
        size = f"{counted(len(feed.products), 'product')} on {counted(len(feed.tiles), 'tile')} of {feed.grid.name}"
        yield Result("ok", f"feeds.{name}", f"{size}, every {duration_text(feed.cadence)}")
    parts = {
        "data_dir": _data_dir,
        "retention": _retention,
        "watched": _watched,
        "port": _port,
        "subscribers": subscribers.check,
        "systemd": _sandbox,
    }
    for subject, part in parts.items():
        try:
            yield from part(config)
        except STORE_FAULTS as error:
            yield Result("error", subject, describe(error))


def _existing(path: Path) -> Path:
    return next(folder for folder in (path, *path.parents) if os.path.lexists(folder))


def _unwritable(folder: Path) -> str | None:
    nearest = _existing(folder)
    if not nearest.is_dir():
        return f"{nearest} is not a folder"
    return None if os.access(nearest, os.W_OK | os.X_OK) else f"{nearest} cannot be written by this user"


def _daemon_runs(config: Config) -> bool:
    if not (lock := config.layout.daemon_lock).exists():
        return False
    if (descriptor := staging.try_lock(lock)) is not None:
        os.close(descriptor)
    return descriptor is None


def _data_dir(config: Config) -> Iterator[Result]:
    root = config.data_dir
    disks.require_mounts(config)
    faults = {_unwritable(folder) for folder in (root, *config.layout.folders)}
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
        _existing(config.layout.archive).resolve() if (config.layout.archive).exists() else _existing(root)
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


def _retention(config: Config) -> Iterator[Result]:
    with Ledger(config.data_dir) as ledger:
        named = Plan(ledger, config, time.time()).amount()
        sentence = f"{meaning.rules_text(config)}; {meaning.effect_text(ledger, named)}"
        is_much = named.size > DAILY_SHARE * ledger.get("archive_bytes")
    yield Result("warning" if is_much else "ok", "retention", sentence)
    if floor := meaning.impossible_floor(config):
        yield Result("error", "retention", floor)


def _sandbox(config: Config) -> Iterator[Result]:
    """This command runs outside the unit's sandbox, so it cannot try these paths. It can only name them."""
    written = [config.data_dir, (config.layout.archive).resolve()]
    if config.spool.remove:
        written += config.watch
    for subscriber in config.subscribers.values():
        if isinstance(subscriber, DirectorySubscriber):
            written.append(subscriber.directory)
        elif isinstance(subscriber, LdmSubscriber):
            written.append(subscriber.queue.parent)
    needed: list[Path] = []
    for path in sorted(written):
        if not any(path.is_relative_to(allowed) for allowed in (_STATE_DIRECTORY, *needed)):
            needed.append(path)
    if needed:
        yield Result("ok", "systemd", f"the shipped unit needs ReadWritePaths={shlex.join(map(str, needed))}")


def _watched(config: Config) -> Iterator[Result]:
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


def _port(config: Config) -> Iterator[Result]:
    address = config.listen
    try:
        address.listen().close()
        yield Result("ok", "listen", f"{address} is free")
    except OSError as error:
        if _daemon_runs(config):
            yield Result("ok", "listen", f"{address} is in use, and the daemon is running")
        else:
            yield Result("error", "listen", describe(error))
    if not re.fullmatch(r"127\.[\d.]+|::1|localhost", address.host):
        yield Result("warning", "listen", f"{address} is open to the network, with no TLS or access control")
