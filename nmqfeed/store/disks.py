"""Tell the data's disks from the bare mount points that show when they are not mounted.

There is no marker file. The ledger knows which files the archive holds, and those are the evidence.
"""

import json
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nmqfeed.config import Config
from nmqfeed.store import naming
from nmqfeed.store.errors import DiskAway
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Version
from nmqfeed.util import mounts
from nmqfeed.util.units import counted

_KEY = "archive_place"
_WITNESS_SERIES = 50


class _Place(NamedTuple):
    device: int
    inode: int
    is_mount: bool


def require_mounts(config: Config) -> None:
    """Before anything is made: a data folder whose disk is missing looks just like a new one."""
    points = config.mounts
    if points is None:
        points = mounts.listed_for(config.data_dir) + mounts.listed_for(config.layout.archive)
    for point in points:
        if not mounts.is_mounted(point):
            source = "/etc/fstab" if config.mounts is None else "the key `mounts`"
            raise DiskAway(f"{point} is not mounted, and {source} says that the data lies there")


class ArchiveDisk:
    def __init__(self, root: Path, ledger: Ledger) -> None:
        self._root, self._ledger = root, ledger
        self._confirmed: _Place | None = None

    def confirm(self) -> None:
        """Raise unless the folder is the archive that the ledger describes. While it stays so, this costs one stat."""
        if self._confirmed and self._still_at(self._confirmed):
            return
        place = self.look()
        if place and place != self._recorded():
            with suppress(sqlite3.OperationalError):  # on a full disk it is noted another time
                self._ledger.put(_KEY, json.dumps(place))
        self._confirmed = place

    def look(self) -> _Place | None:
        """As `confirm`, but it writes nothing. None if the folder is yet to be made."""
        place, recorded = self._place(), self._recorded()
        if place is None or place != recorded:
            self._require_evidence(place, recorded)
        return place

    def accept(self) -> None:
        """Take the folder for the archive, whatever it lacks."""
        self._root.mkdir(exist_ok=True)
        self._ledger.put(_KEY, json.dumps(self._place()))

    def _still_at(self, place: _Place) -> bool:
        try:
            status = self._root.stat()
        except FileNotFoundError:
            return False
        return (status.st_dev, status.st_ino) == (place.device, place.inode)

    def _place(self) -> _Place | None:
        try:
            status = self._root.stat()
        except FileNotFoundError:
            return None
        return _Place(status.st_dev, status.st_ino, mounts.is_mounted(self._root))

    def _recorded(self) -> _Place | None:
        text = self._ledger.get(_KEY)
        return _Place(*json.loads(text)) if text else None

    def _require_evidence(self, place: _Place | None, recorded: _Place | None) -> None:
        """Device numbers change with a reboot and inodes with a move, so a new place may well be the right one."""
        if place is None and self._root.is_symlink():
            raise DiskAway(f"{self._root} is a link to {self._root.readlink()}, which is not there: is it mounted?")
        witnesses = self._witnesses()
        found = sum(self._holds(version) for version in witnesses)
        if recorded and recorded.is_mount and not (place and place.is_mount):
            # A commit that was under way when the disk went can have left a file in the bare mount point.
            if 2 * found > len(witnesses):
                return
            cause = "was a mount point, and now nothing is mounted there"
        elif witnesses and not found:
            count = counted(self._ledger.get("archive_files"), "file")
            cause = f"lacks the {count} that the ledger has for it, as if its disk were not mounted"
        else:
            return
        raise DiskAway(f"{self._root} {cause}. If that disk is gone for good, run `nmqfeed reindex --new-disk`")

    def _witnesses(self) -> list[Version]:
        """The first and the last file of some series."""
        witnesses: list[Version] = []
        for series in list(files.all_series(self._ledger)):
            for direction in ("ASC", "DESC"):
                where = f"series = ? AND expired IS NULL ORDER BY archived {direction} LIMIT 1"
                witnesses += files.select(self._ledger, where, series, index="files_by_age")
            if len(witnesses) >= 2 * _WITNESS_SERIES:
                break
        return witnesses

    def _holds(self, version: Version) -> bool:
        try:
            return (self._root / naming.path(version)).stat().st_size == version.size
        except (FileNotFoundError, NotADirectoryError):
            return False
