"""Where things lie in the archive. No text from a file reaches a path except through `slug`."""

import hashlib
import re
from collections.abc import Collection, Sequence

from nmqfeed.catalog import Geometry, fold
from nmqfeed.catalog.products import DERIVED, FIELD_SET, OTHER, STORM_FIELDS, STORM_SET
from nmqfeed.store.records import Series, Version
from nmqfeed.util.times import parse_time, stamp, to_datetime

UNKNOWN_GRID = "unknown"
REVISIONS = "revisions"


def short_hash(text: str, length: int = 8) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:length]


def slug(text: str) -> str:
    """Safe in any path, and different for different text."""
    safe = re.sub(r"[^a-z0-9_]", "_", fold(text))[:32]
    return safe if safe and safe == fold(text) else f"{safe}-{short_hash(fold(text))}"


def unknown_tile(place: Geometry) -> str:
    return f"{place.nx}x{place.ny}_{place.nw_lat:.9g}_{place.nw_lon:.9g}_{place.dlat:.9g}x{place.dlon:.9g}"


def product_folder(fields: Sequence[str], known: Collection[str], derived: Collection[str]) -> str:
    """Files with different sets of fields are different products, so neither revises the other."""
    if len(fields) == 1:
        name = fields[0] if fields[0] in known else OTHER + slug(fields[0])
        return DERIVED + name if derived else name
    if set(fields) == set(STORM_FIELDS) and not derived:
        return STORM_SET
    identity = "\n".join(sorted(fold(name) + "*" * (name in derived) for name in fields))
    return f"{DERIVED if derived else FIELD_SET}{slug(min(fields, key=fold))}-{short_hash(identity)}"


def tile_folder(tile: str) -> str:
    return f"tile{tile}" if tile.isdigit() else tile


def level_folder(level: int | None) -> str:
    return "" if level is None else f"{level:05}m/"


def folder(series: Series, valid_time: int) -> str:
    day = f"{to_datetime(valid_time):%Y/%m/%d}"
    return f"{series.grid}/{day}/{tile_folder(series.tile)}/{series.product}/{level_folder(series.level)}"


def parse_folder(relative: str) -> tuple[str, int] | None:
    """The reverse of `folder`, also for its revisions/: the part that names the series, and the day's start."""
    found = re.fullmatch(rf"([^/]+)/(\d{{4}}/\d\d/\d\d)/([^/]+/[^/]+/(?:[-\d]+m/)?)(?:{REVISIONS}/)?", relative + "/")
    try:
        return (f"{found[1]}/{found[3]}", int(parse_time(found[2], 0))) if found else None
    except ValueError:
        return None


def series_folder(series: Series) -> str:
    return f"{series.grid}/{tile_folder(series.tile)}/{series.product}/{level_folder(series.level)}"


def path(version: Version, current: bool | None = None) -> str:
    """Below archive/: where the version lies, or where it would lie as the `current` one or as an earlier one."""
    name = stamp(version.valid_time)
    if not (version.current if current is None else current):
        name = f"{REVISIONS}/{name}.{version.digest[:16]}"
    return f"{folder(version.series, version.valid_time)}{name}.{version.series.format}{'.gz' * version.gzipped}"
