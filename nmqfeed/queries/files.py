"""Archived files, as the API and the events give them."""

from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from nmqfeed.store import naming
from nmqfeed.store.records import Version
from nmqfeed.util.times import iso, iso_or_none

if TYPE_CHECKING:
    pass


def describe_file(version: Version) -> dict[str, Any]:
    """A file, as the API and the events give it."""
    series, path = version.series, naming.path(version)
    return {
        "time": iso(version.valid_time),
        **series._asdict(),
        "path": path,
        "url": None if version.expired else f"/archive/{quote(path)}",
        "size": version.size,
        "sha256": version.sha256,
        "arrived": iso(version.arrived),
        "backfill": version.live is None,
        "current": version.current,
        "expired": iso_or_none(version.expired),
    }
