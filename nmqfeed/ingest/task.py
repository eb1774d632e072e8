"""What a worker is asked to do with one input file, and what it answers."""

from dataclasses import dataclass, field
from pathlib import Path

from nmqfeed.catalog import Catalog
from nmqfeed.formats.model import BadFile, Reason
from nmqfeed.store.ledger.seen import Seen
from nmqfeed.store.records import Arrival, Staged, Via
from nmqfeed.workers.pool import WorkerDied, WorkerHung

STRIKES = 3  # workers that one file may cost before it is quarantined
PRELOAD = "nmqfeed.ingest.examine"


@dataclass(frozen=True)
class Task:
    path: str
    via: Via
    folder: Path  # under staging/, for this task alone
    catalog: Catalog
    limit: int
    now: float
    seen: Seen | None = None
    settle: float | None = None  # None: nobody is still writing the file
    remote: bool = False  # its writer may be on another machine, with another clock
    unchanged: tuple[str, float] = ("", 0)  # a signature, and for how long the caller has known the file to have it
    insist: bool = False  # the file never rests, so take what is whole now
    budget: float = 10  # seconds after which to hand in what is done and leave the rest for the next task
    condemned: BadFile | None = None  # quarantine it without decoding
    arrival: Arrival | None = None  # the original one, when a quarantined file is tried again


@dataclass(frozen=True)
class Examined:
    staged: list[Staged] = field(default_factory=list)
    seen: Seen | None = None
    retry_in: float | None = None  # there is more to come, or to wait for
    seconds: float = 0


def examine(task: Task) -> Examined:
    """What the pool is given, so that the process that submits it never imports numpy or a decoder."""
    from nmqfeed.ingest.examine import examine

    return examine(task)


def condemn(error: WorkerDied) -> BadFile:
    reason = Reason.DECODER_HANG if isinstance(error, WorkerHung) else Reason.DECODER_CRASH
    return BadFile(reason, f"{error}, {STRIKES} times in a row with this file")
