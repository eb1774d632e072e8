"""The SQLite ledger: opening it, its schema version, and transactions."""

import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

# The script at index N takes a ledger from schema version N to N + 1. Append; never edit a released one.
MIGRATIONS = (Path(__file__).with_name("schema.sql"),)
FILE_NAME = "ledger.sqlite"
OLDEST_SQLITE = (3, 26)  # what RHEL 8 and its rebuilds have


class StoreError(Exception):
    """The data folder cannot be used as it is. The message says what to do."""


class DamagedLedger(StoreError):
    pass


STORE_FAULTS = (OSError, sqlite3.Error, StoreError)  # the machine's trouble, which is never a reason to refuse a file


class Ledger:
    """One connection, for one thread at a time."""

    _connection: sqlite3.Connection

    def __init__(self, data_dir: Path, *, write: bool = False) -> None:
        if sqlite3.sqlite_version_info < OLDEST_SQLITE:
            needed = ".".join(map(str, OLDEST_SQLITE))
            raise StoreError(f"this Python uses SQLite {sqlite3.sqlite_version}, and nmqfeed needs {needed} or later")
        self.path = data_dir / FILE_NAME
        self.cache: dict[str, Any] = {}  # of rows that never change once committed
        try:
            self._open(write)
        except sqlite3.DatabaseError as error:
            raise _explain(error, self.path) from None

    def _open(self, write: bool) -> None:
        if write:
            self._connect(f"{self.path.as_uri()}?mode=rwc")
            self._use_wal()
            self.execute("PRAGMA synchronous = FULL")  # an inbox entry is deleted on the strength of a commit
            self.execute("PRAGMA journal_size_limit = 67108864")
        elif self.path.exists():
            try:
                self._connect(f"{self.path.as_uri()}?mode=rw")
            except sqlite3.OperationalError:
                # Someone who may not write here cannot make the WAL's files. If they are absent, so is any writer.
                if self.path.with_name(f"{FILE_NAME}-wal").exists():
                    raise
                self._connect(f"{self.path.as_uri()}?mode=ro&immutable=1")
        if not write and not (self.path.exists() and self._version()):
            self._connect(":memory:")  # nothing has arrived yet
        if self._version() > len(MIGRATIONS):
            raise StoreError(f"{self.path} has schema version {self._version()}, which needs a newer nmqfeed")
        if self._version() < len(MIGRATIONS):
            self._migrate()

    def _connect(self, uri: str) -> None:
        if hasattr(self, "_connection"):
            self._connection.close()
        self._connection = sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None, check_same_thread=False)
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

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Also the lock on the archive's files: only one process at a time is inside."""
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.execute("COMMIT")
        except BaseException:
            self.cache.clear()
            self._connection.rollback()
            raise

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def is_lost(data_dir: Path) -> bool:
    """The archive has files, and there is no ledger."""
    return not (data_dir / FILE_NAME).exists() and any((data_dir / "archive").glob("*/*"))


def _explain(error: sqlite3.Error, path: Path | str = "the ledger") -> StoreError:
    if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return DamagedLedger(f"{path} is damaged ({error}): stop the daemon and run `nmqfeed reindex`")
    return StoreError(f"{path}: {error}")


def describe(error: BaseException) -> str:
    """A fault in words for an operator."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename2 or error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(_explain(error) if isinstance(error, sqlite3.Error) else error)


def marks(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))
