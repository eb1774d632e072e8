"""The SQLite ledger: opening it, its schema version, and transactions."""

import fcntl
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from nmqfeed.layout import LEDGER, Layout
from nmqfeed.store.errors import DamagedLedger, DiskAway, StoreError, explain, is_disk_full

# The script at index N takes a ledger from schema version N to N + 1. Append; never edit a released one.
MIGRATIONS = (Path(__file__).with_name("schema.sql"),)
NEEDS_REINDEX = "needs_reindex"  # in `meta`: this ledger was begun beside an archive that already had files
OLDEST_SQLITE = (3, 26)  # what RHEL 8 and its rebuilds have


class FileIdentity(NamedTuple):
    device: int
    inode: int


def identity(path: Path) -> FileIdentity | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return FileIdentity(status.st_dev, status.st_ino)


def _refuse_stand_in(data_dir: Path) -> None:
    """Opening another file with the daemon's WAL beside it would ruin both, so wait until its own is back."""
    links = Layout(data_dir).ledger_links
    with suppress(OSError):
        kept = identity(links / LEDGER)
        if kept is None or kept == identity(Layout(data_dir).ledger):
            return
        with links.with_suffix(".lock").open("rb") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise DiskAway(f"{Layout(data_dir).ledger} is not the ledger that the running daemon uses") from None


class Ledger:
    """One connection, for one thread at a time."""

    _connection: sqlite3.Connection

    def __init__(self, data_dir: Path, *, write: bool = False, create: bool = True) -> None:
        """With `create`, a ledger that does not exist is made for a writer, and is empty to a reader."""
        if sqlite3.sqlite_version_info < OLDEST_SQLITE:
            needed = ".".join(map(str, OLDEST_SQLITE))
            raise StoreError(f"this Python uses SQLite {sqlite3.sqlite_version}, and nmqfeed needs {needed} or later")
        self.path = Layout(data_dir).ledger
        self.cache: dict[str, Any] = {}  # of rows that never change once committed
        self.is_exclusive = False  # the disk is too full to share it with other connections
        self.damage: DamagedLedger | None = None
        self._identity: FileIdentity | None = None
        _refuse_stand_in(data_dir)
        if not create and not self.path.exists():
            raise DiskAway(f"{self.path} is not there")
        try:
            self._open(write)
        except sqlite3.DatabaseError as error:
            self.close()
            raise explain(error, self.path) from error
        if write:
            self._identity = identity(self.path)

    def _open(self, write: bool) -> None:
        if write:
            self._connect_to_file("rwc")
            self._use_wal()
            self.execute("PRAGMA synchronous = FULL")  # an inbox entry is deleted on the strength of a commit
            self.execute("PRAGMA journal_size_limit = 67108864")
        elif self.path.exists():
            try:
                self._connect_to_file("rw")
            except sqlite3.OperationalError:
                # Someone who may not write here cannot make the WAL's files. If they are absent, so is any writer.
                if self.path.with_name(f"{LEDGER}-wal").exists():
                    raise
                self._connect(f"{self.path.as_uri()}?mode=ro&immutable=1")
        if not write and not (self.path.exists() and self._version()):
            self._connect(":memory:")  # nothing has arrived yet
        if self._version() > len(MIGRATIONS):
            raise StoreError(f"{self.path} has schema version {self._version()}, which needs a newer nmqfeed")
        if self._version() < len(MIGRATIONS):
            self._migrate()

    def _connect_to_file(self, mode: str) -> None:
        uri = f"{self.path.as_uri()}?mode={mode}"
        try:
            self._connect(uri)
        except sqlite3.OperationalError as error:
            if not is_disk_full(error):
                raise
            # There is no room for the WAL's index. A connection that excludes all others keeps that in memory.
            self.is_exclusive = True
            self._connect(uri)

    def _connect(self, uri: str) -> None:
        self.close()
        self._connection = sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None, check_same_thread=False)
        if self.is_exclusive:
            self.execute("PRAGMA locking_mode = EXCLUSIVE")
        self._version()

    def _use_wal(self) -> None:
        for attempts_left in reversed(range(100)):
            try:
                self.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                # SQLite does not wait for the lock when two make a ledger at once.
                if error.sqlite_errorname != "SQLITE_BUSY" or not attempts_left:
                    raise
                time.sleep(0.05)

    def _version(self) -> int:
        return int(self.value("PRAGMA user_version"))

    def _migrate(self) -> None:
        with self.transaction():
            version = self._version()
            for script in MIGRATIONS[version:]:
                statement = ""
                for line in script.read_text().splitlines(keepends=True):  # executescript would end the transaction
                    if sqlite3.complete_statement(statement := statement + line):
                        self.execute(statement)
                        statement = ""
            if version == 0:  # so that event IDs keep rising when a lost ledger is rebuilt
                self.execute("INSERT INTO sqlite_sequence VALUES ('events', ?)", time.time_ns() // 10**6)
            self.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")

    def execute(self, sql: str, *parameters: object) -> sqlite3.Cursor:
        return self._connection.execute(sql, parameters)

    def value(self, sql: str, *parameters: object) -> Any:
        row = self.execute(sql, *parameters).fetchone()
        return row[0] if row else None

    def insert(self, table: str, **columns: object) -> int:
        sql = f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({marks(list(columns))})"
        return self.execute(sql, *columns.values()).lastrowid or 0

    def get(self, key: str) -> Any:
        return self.value("SELECT value FROM meta WHERE key = ?", key)

    def put(self, key: str, value: object) -> None:
        self.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", key, value)

    def confirm(self) -> None:
        """Raise if the file has lost its name. SQLite itself would go on writing to it without a word."""
        if self.damage:
            raise self.damage.with_traceback(None)
        if self._identity and identity(self.path) != self._identity:
            raise DiskAway(f"{self.path} was deleted or replaced while in use, or its disk is gone")

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """All that is read inside is of one moment."""
        self.execute("BEGIN")
        try:
            yield
        finally:
            self._connection.rollback()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Also the lock on the archive's files: only one process at a time is inside."""
        self.confirm()
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.confirm()
            self.execute("COMMIT")
        except BaseException:
            self.cache.clear()
            self._connection.rollback()
            raise

    def close(self) -> None:
        if hasattr(self, "_connection"):
            self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def is_lost(data_dir: Path) -> bool:
    """The archive has files, and there is no ledger."""
    return not (Layout(data_dir).ledger).exists() and any((Layout(data_dir).archive).glob("*/*"))


def marks(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))
