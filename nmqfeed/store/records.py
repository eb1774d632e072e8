"""The facts that are stored."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal, NamedTuple

Via = Literal["watch", "hook", "ingest"]


class Outcome(StrEnum):
    ARCHIVED = "archived"
    REVISED = "revised"
    DUPLICATE = "duplicate"
    QUARANTINED = "quarantined"


class Series(NamedTuple):
    """What stays the same from cycle to cycle. With a valid time it names a product, which may have versions."""

    grid: str
    tile: str
    product: str  # its folder: the name of the one field, or of the set of fields
    format: str
    level: int | None  # metres, where a volume comes a level at a time
    fields: tuple[str, ...]  # those that count as received
    unexpected: bool


@dataclass(frozen=True, slots=True)
class Arrival:
    via: Via
    source: str
    time: float  # when it reached the site
    position: int = 0  # orders the products of one file, which share its time
    product_id: str | None = None
    origin: str | None = None
    created: float | None = None

    @property
    def live(self) -> float | None:
        return None if self.via == "ingest" else self.time


@dataclass(frozen=True, slots=True)
class Accepted:
    series: Series
    valid_time: int
    digest: str  # of the inflated bytes
    gzipped: bool
    radars: tuple[str, ...] | None
    covered: float | None
    statistics: dict[str, list[Any]]  # field -> units, valid cells, min, max
    warnings: list[str]


@dataclass(frozen=True, slots=True)
class Refused:
    reason: str
    message: str
    copied: bool = True  # a file past the size limit stays where it is


@dataclass(frozen=True, slots=True)
class Staged:
    """A checked copy, flushed to the disk, that waits to be committed."""

    path: str
    sha256: str
    size: int
    verdict: Accepted | Refused
    arrival: Arrival


class Version(NamedTuple):
    """One distinct content of a product: a row of `files`."""

    id: int
    series: Series
    valid_time: int
    digest: str
    arrived: float  # first, by any route
    position: int
    live: float | None  # its first arrival that was not backfill
    radars: tuple[str, ...] | None = None
    covered: float | None = None
    gzipped: bool = True
    current: bool = True
    expired: int | None = None
    archived: int = 0
    size: int = 0
    sha256: str = ""

    @property
    def order(self) -> tuple[float, int, str]:
        """The greatest is the current version. It rests on the arrivals alone, not on when they were processed."""
        return self.arrived, self.position, self.digest
