"""Which files the retention rules name. Nothing is deleted here."""

import heapq
import math
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple, Self

from nmqfeed.catalog import Catalog
from nmqfeed.config import Config
from nmqfeed.config.settings import Retention
from nmqfeed.layout import ARCHIVE, QUARANTINE
from nmqfeed.store import naming, quarantine
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.quarantine import Entry
from nmqfeed.store.records import Series, Version
from nmqfeed.store.selection import Selection

_PAGE = 50  # rows held for each series at once


class Expiry(NamedTuple):
    item: Version | Entry
    rule: str  # the key that asks for it
    needed: int  # the bytes of it that the rule asks for: the last file under a cap frees more than that

    @property
    def path(self) -> str:
        if isinstance(self.item, Version):
            return f"{ARCHIVE}/{naming.path(self.item)}"
        return f"{QUARANTINE}/{self.item.path}"


class Amount(NamedTuple):
    files: int = 0
    size: int = 0

    def plus(self, files: int, size: int) -> "Amount":
        return Amount(self.files + files, self.size + size)


@dataclass(frozen=True)
class Lifetimes:
    """The rules that go by age, in seconds. None is for ever."""

    keep: float | None
    products: Mapping[str, float | None]
    quarantine: float | None

    @classmethod
    def of(cls, rules: Retention) -> Self:
        return cls(rules.keep, rules.products, rules.quarantine)

    def of_series(self, catalog: Catalog, series: Series) -> float:
        """A file with several fields is kept as long as any of them is wanted, unless its own folder has a rule."""
        fields = series.fields or ("",)
        by_field: dict[str, float | None] = {}
        for word, keep in self.products.items():
            chosen = Selection(catalog, products=[word]).fields(series)
            if len(chosen) == len(fields):
                return keep or math.inf
            by_field |= dict.fromkeys(chosen, keep)
        return max(by_field.get(name, self.keep) or math.inf for name in fields)


class Plan:
    """What the rules name at one moment, oldest first. It is the same whether or not the caller deletes as it goes."""

    def __init__(self, ledger: Ledger, config: Config, now: float) -> None:
        self._ledger, self._rules, self._now = ledger, config.retention, now
        lifetimes = Lifetimes.of(self._rules)
        self._cutoffs = {
            key: max(-1, now - lifetimes.of_series(config.catalog, series))
            for key, series in files.all_series(ledger).items()
        }
        excess = {}
        if self._rules.max_size is not None:
            excess["max_size"] = ledger.get("archive_bytes") - self._rules.max_size
        archive = config.layout.archive
        if self._rules.min_free is not None and archive.is_dir():
            excess["min_free"] = self._rules.min_free - shutil.disk_usage(archive).free
        self._cap = max(excess, key=excess.__getitem__, default="")
        self._excess: int = excess.get(self._cap, 0)
        self._quarantine_excess = quarantine.totals(ledger)[1] - self._rules.quarantine_max_size
        self._unpinned = "expired IS NULL" + " AND valid_time NOT BETWEEN ? AND ?" * len(self._rules.pinned)
        self._pins = [time for period in self._rules.pinned for time in (period.start, period.end)]

    def __iter__(self) -> Iterator[Expiry]:
        excess = self._excess
        too_old = (self._archived_between(key, -1, cutoff) for key, cutoff in self._cutoffs.items())
        for version in heapq.merge(*too_old, key=_by_age):
            yield Expiry(version, "keep", version.size)
            excess -= version.size
        if excess > 0:
            younger = (self._archived_between(key, cutoff, math.inf) for key, cutoff in self._cutoffs.items())
            for version in heapq.merge(*younger, key=_by_age):
                yield Expiry(version, self._cap, min(version.size, excess))
                excess -= version.size
                if excess <= 0:
                    break
        yield from self._from_quarantine()

    def _archived_between(self, series: int, start: float, end: float) -> Iterator[Version]:
        """The unpinned files of a series that were archived after `start` and no later than `end`."""
        where = f"""series = ? AND archived BETWEEN ? AND ? AND (archived, files.id) > (?, ?) AND {self._unpinned}
            ORDER BY archived, files.id LIMIT {_PAGE}"""
        last_time, last_id = start, 1 << 62
        while True:
            parameters = (series, last_time, end, last_time, last_id, *self._pins)
            page = list(files.select(self._ledger, where, *parameters, index="files_by_age"))
            if not page:
                return
            yield from page
            last_time, last_id = page[-1].archived, page[-1].id

    def _from_quarantine(self) -> Iterator[Expiry]:
        excess, lifetime = self._quarantine_excess, self._rules.quarantine or math.inf
        for entry in quarantine.entries(self._ledger):
            if entry.time <= self._now - lifetime:
                yield Expiry(entry, "quarantine", entry.size)
            elif excess > 0:
                yield Expiry(entry, "quarantine_max_size", min(entry.size, excess))
            else:
                return
            excess -= entry.size

    def amount(self) -> Amount:
        """How much is named. A slip can name millions of files, so they are summed without being fetched."""
        named = Amount()
        sql = f"""SELECT count(*), total(size) FROM files INDEXED BY files_by_age
            WHERE series = ? AND archived <= ? AND {self._unpinned}"""
        for key, cutoff in self._cutoffs.items():
            count, size = self._ledger.execute(sql, key, cutoff, *self._pins).fetchone()
            named = named.plus(count, int(size))
        if named.size < self._excess:
            named = named.plus(*self._amount_under_cap(self._excess - named.size))
        for expiry in self._from_quarantine():
            named = named.plus(1, expiry.item.size)
        return named

    def _amount_under_cap(self, excess: int) -> Amount:
        count, total = 0, 0
        sql = f"SELECT series, archived, size FROM files NOT INDEXED WHERE {self._unpinned} ORDER BY id"
        with closing(self._ledger.execute(sql, *self._pins)) as rows:
            for series, archived, size in rows:
                if archived > self._cutoffs.get(series, -1):
                    count += 1
                    total += size
                    if total >= excess:
                        break
        return Amount(count, total)


def _by_age(version: Version) -> tuple[int, int, int]:
    return version.archived, version.valid_time, version.id
