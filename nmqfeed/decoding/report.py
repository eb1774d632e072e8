"""What is known of a sound product once every cell has been read, and what is odd about it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from nmqfeed.catalog import Catalog
from nmqfeed.formats.model import BadFile, Block, Header, Reason, Variable
from nmqfeed.util.durable import open_regular
from nmqfeed.util.times import DAY, iso, time_in_name
from nmqfeed.util.units import duration_text

MAX_FUTURE = DAY
_CLOCK_SLACK = 600


@dataclass(frozen=True, slots=True)
class Summary:
    variable: Variable
    valid_cells: int
    min: float | None
    max: float | None
    covered: float | None  # the fraction that radars see, at the best-seen level; None if the field cannot tell

    def to_json(self) -> dict[str, Any]:
        entry = {"name": self.variable.name, "units": self.variable.units, "valid_cells": self.valid_cells}
        return (
            entry
            | {"min": self.min, "max": self.max}
            | ({"derived": self.variable.derived} if self.variable.derived else {})
        )


def summarize(header: Header, blocks: Iterator[Block]) -> list[Summary]:
    from nmqfeed.decoding.tally import Tally

    tallies = [Tally(variable, header.nz) for variable in header.variables]
    for block in blocks:
        tallies[block.variable].add(block.level, block.cells)
    summaries = []
    for tally in tallies:
        variable, area = tally.variable, header.geometry.nx * header.geometry.ny
        low, high = (None if cell is None else variable.value(cell) for cell in (tally.low, tally.high))
        tells = variable.kind is None or variable.kind.tells_coverage
        summaries.append(Summary(variable, tally.valid, low, high, 1 - min(tally.uncovered) / area if tells else None))
    return summaries


@dataclass(frozen=True, slots=True)
class Report:
    header: Header
    summaries: list[Summary]
    warnings: list[str]

    @property
    def covered(self) -> float | None:
        return max((summary.covered for summary in self.summaries if summary.covered is not None), default=None)

    def to_json(self) -> dict[str, Any]:
        header, place = self.header, self.header.geometry
        return {
            "ok": True,
            "format": header.format,
            "valid_time": iso(header.valid_time),
            "grid": header.grid.name if header.grid else None,
            "tile": header.tile,
            "nx": place.nx,
            "ny": place.ny,
            "nz": header.nz,
            "nw_lat": place.nw_lat,
            "nw_lon": place.nw_lon,
            "dlat": place.dlat,
            "dlon": place.dlon,
            "heights": header.heights,
            "radars": header.radars,
            "covered": self.covered,
            "unexpected": header.unexpected,
            "warnings": self.warnings,
            "fields": [summary.to_json() for summary in self.summaries],
        }


def judge(header: Header, summaries: list[Summary], name: str, catalog: Catalog, now: float) -> Report | BadFile:
    """`name` is the path or product ID that the product came under."""
    ahead = header.valid_time - now
    if ahead > MAX_FUTURE:
        return BadFile(
            Reason.FUTURE_TIME, f"the valid time {iso(header.valid_time)} is {duration_text(ahead)} in the future"
        )
    warnings = [*header.warnings, *content_warnings(header, summaries), *name_warnings(header, name, catalog)]
    if ahead > _CLOCK_SLACK:
        warnings.append(f"the valid time was {duration_text(ahead)} ahead of this machine's clock")
    return Report(header, summaries, warnings)


def inspect_file(path: str, catalog: Catalog, limit: int, now: float) -> list[dict[str, Any]]:
    from nmqfeed.decoding.split import split

    entries = []
    with open_regular(path) as descriptor:
        for piece in split(descriptor, summarize, catalog, limit=limit):
            found, name = piece.content, piece.frame.product_id or path
            verdict = found if isinstance(found, BadFile) else judge(found.header, found.result, name, catalog, now)
            entries.append(verdict.to_json() | {"offset": piece.position})
    return entries or [BadFile(Reason.EMPTY, "the file holds no product").to_json()]


def content_warnings(header: Header, summaries: list[Summary]) -> Iterator[str]:
    place = header.geometry
    if header.grid is None:
        yield f"unexpected grid: {place.nx} x {place.ny} cells from {place.nw_lat:g}, {place.nw_lon:g} is no known tile"
    for summary in summaries:
        variable, kind = summary.variable, summary.variable.kind
        if kind is None:
            yield f"unexpected product: {variable.name!r} is not in the catalogue"
            continue
        if kind.units and kind.volume != (header.heights is not None):
            yield f"unusual levels: {kind.name} is a {3 if kind.volume else 2}-D product, and this has {header.nz}"
        if kind.limits and summary.min is not None and summary.max is not None:
            in_metres = kind.units.startswith("km") and variable.units.lower().startswith("m")
            least, most = (limit * (1000 if in_metres else 1) for limit in kind.limits)
            if summary.min < least or summary.max > most:
                yield (
                    f"{kind.name} runs from {summary.min:g} to {summary.max:g} {variable.units},"
                    f" outside its physical range of {least:g} to {most:g}"
                )
    if heights := header.heights:
        usual = header.grid.levels if header.grid else tuple(sorted(set(heights)))
        if heights != usual and not (len(heights) == 1 and heights[0] in usual):
            yield f"unusual levels: {len(heights)} from {heights[0]:g} to {heights[-1]:g} m, not the usual ones"
    if {summary.covered for summary in summaries} - {None} == {0}:
        yield "no radar coverage at all"


def name_warnings(header: Header, name: str, catalog: Catalog) -> Iterator[str]:
    parts = PurePosixPath(name).parts[-7:] or ("",)
    base, fields = parts[-1], {variable.name for variable in header.variables}
    if (found := time_in_name(base)) and abs(header.valid_time - found[0]) >= found[1]:
        yield f"the name says {iso(found[0])}, and the content {iso(header.valid_time)}"
    if header.grid and header.tile:
        tiles = {(f"tile{tile}" if tile.isdigit() else tile).lower(): tile for tile in header.grid.tiles}
        words = (re.sub(r"^tile[-_ ]?0*", "tile", part.lower()) for part in reversed(parts[:-1]))
        folder = next((word for word in words if word in tiles or re.fullmatch(r"tile\d+", word)), None)
        if folder and tiles.get(folder) != header.tile:
            yield f"the folder says {folder}, and the content is tile {header.tile}"
    mrms = re.search(r"MRMS_(.+)_(\d\d\.\d\d)_", base)
    for what, word in (("name", mrms[1] if mrms else base.partition(".")[0]), ("folder", "".join(parts[-2:-1]))):
        kind = catalog.product(word, "mrms" if header.format == "grib2" else None)
        levels = re.match(r"mosaic([23])d|mref(3)d", word.lower())
        if (kind and kind.name not in fields) or (levels and ("3" in levels.groups()) != bool(header.heights)):
            content = ", ".join(sorted(fields)) if len(fields) < 4 else "a set of 2-D fields"
            yield f"the {what} says {word}, and the content is {content}"
    if mrms and header.heights and header.nz == 1 and round(float(mrms[2]) * 1000) != header.heights[0]:
        yield f"the name says {mrms[2]} km, and the content is the level at {header.heights[0]:g} m"
    suffixes = {"nc": "netcdf", "netcdf": "netcdf", "grib2": "grib2", "hmrg": "hmrg"}
    if (said := suffixes.get(base.lower().removesuffix(".gz").rpartition(".")[2], header.format)) != header.format:
        yield f"the name says {said}, and the content is {header.format}"
