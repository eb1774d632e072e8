"""How much the daemon may delete unasked, so that no slip in a rule, wrong clock or full disk empties the archive.

It may delete as much as has come in, plus a share of the archive for each day that it runs. What comes in is not
saved up, since six months of it would pay for the whole archive. It counts in two ways instead:

- At once, for the next pass. That is what a cap needs.
- When the file itself comes of age: it was within its lifetime at the last pass, which left nothing waiting, and has
  outlived that same lifetime in the short while since. That is what `keep` needs, however much the weather varies.
"""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import cache

from nmqfeed.config import Config
from nmqfeed.store import quarantine
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Version
from nmqfeed.store.retention import Expiry, Lifetimes
from nmqfeed.util.times import DAY

DAILY_SHARE = 0.05
_SHORT_WHILE = 3600  # seconds on top of the time between passes; enough for a reboot
_KEY = "deletion_allowance"


@dataclass
class _Account:
    """As it is kept in the ledger, so that a restart renews nothing."""

    lifetimes: Lifetimes
    caps: list[int | None]
    last_file: int  # what has come in is counted up to this file
    last_refusal: int
    inflow: float = 0  # bytes
    accrued: float = 0  # bytes, by running
    settled_at: float | None = None  # the time of the last pass, if it left nothing waiting


def _new_account(ledger: Ledger, config: Config) -> _Account:
    rules = config.retention
    return _Account(
        lifetimes=Lifetimes.of(rules),
        caps=[rules.max_size, rules.min_free, rules.quarantine_max_size],
        last_file=files.last_id(ledger),
        last_refusal=ledger.value("SELECT max(id) FROM quarantine") or 0,
    )


def _stored_account(ledger: Ledger) -> _Account | None:
    if not (text := ledger.get(_KEY)):
        return None
    fields = json.loads(text)
    return _Account(**fields | {"lifetimes": Lifetimes(**fields["lifetimes"])})


def begin(ledger: Ledger, config: Config) -> None:
    """Start to count what comes in, unless that is under way."""
    if _stored_account(ledger) is None:
        _store(ledger, _new_account(ledger, config))


def _store(ledger: Ledger, account: _Account) -> None:
    ledger.put(_KEY, json.dumps(asdict(account)))


def is_settled(ledger: Ledger) -> bool:
    account = _stored_account(ledger)
    return account is not None and account.settled_at is not None


class Allowance:
    """For one pass. Make it in the same snapshot as the plan, so that both see the same arrivals."""

    def __init__(self, ledger: Ledger, config: Config, now: float, seconds_run: float) -> None:
        """`seconds_run` is how long the daemon has run since its last pass, by a clock that cannot be set."""
        self._ledger, self._now = ledger, now
        self._account = account = _new_account(ledger, config)
        self._before = before = _stored_account(ledger) or account
        self._daily = DAILY_SHARE * (ledger.get("archive_bytes") + quarantine.totals(ledger)[1])
        self._longest_gap = config.retention.interval + _SHORT_WHILE
        self._lifetime_before = cache(lambda series: before.lifetimes.of_series(config.catalog, series))
        self.is_exhausted = False
        account.accrued = before.accrued + self._daily * min(seconds_run, self._longest_gap) / DAY
        # What came in under other rules pays for nothing: a slip shows first as a change of the rules.
        if (before.lifetimes, before.caps) == (account.lifetimes, account.caps):
            account.inflow = before.inflow + self._come_in_since(before)
            account.settled_at = before.settled_at  # until `close`, so that a pass that a crash cuts short can go on

    def _come_in_since(self, before: _Account) -> float:
        """Only the last day counts, which leaves nothing after the clock has leapt ahead."""
        recently = self._now - max(DAY, self._longest_gap)
        archived = "SELECT total(size) FROM files NOT INDEXED WHERE id > ? AND archived > ?"
        refused = "SELECT total(size) FROM quarantine WHERE id > ? AND time > ?"
        size = self._ledger.value(archived, before.last_file, recently)
        size += self._ledger.value(refused, before.last_refusal, recently)
        return float(size)

    def covered(self, plan: Iterable[Expiry]) -> Iterator[Expiry]:
        """The start of the plan, as far as the allowance reaches."""
        account = self._account
        for expiry in plan:
            if not self._came_of_age(expiry):
                if expiry.needed > account.inflow + account.accrued:
                    self.is_exhausted = True
                    return
                from_inflow = min(expiry.needed, account.inflow)
                account.inflow -= from_inflow
                account.accrued -= expiry.needed - from_inflow
            yield expiry

    def _came_of_age(self, expiry: Expiry) -> bool:
        last_pass, item = self._before.settled_at, expiry.item
        if last_pass is None or self._now - last_pass > self._longest_gap:
            return False
        if isinstance(item, Version):
            due = item.archived + self._lifetime_before(item.series)
        else:
            due = item.time + (self._before.lifetimes.quarantine or math.inf)
        return last_pass < due <= self._now

    def save(self) -> None:
        _store(self._ledger, self._account)

    def close(self) -> None:
        """After a pass that left nothing waiting, what has come in lapses, and one day's share at most is kept."""
        account = self._account
        if self.is_exhausted:
            account.settled_at = None
        else:
            account.settled_at = self._now
            account.inflow = 0
            account.accrued = min(account.accrued, self._daily)
        with self._ledger.transaction():
            self.save()
