"""Convert what the archive holds for a period, for `nmqfeed export` and for the `directory` subscriber."""

import itertools
import os
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nmqfeed.bulk.runner import Progress, Runner
from nmqfeed.catalog import Catalog, fold
from nmqfeed.catalog.feed import cycle_of
from nmqfeed.catalog.products import DERIVABLE, MOSAIC, STORM_FIELDS, STORM_SET, SUFFIXES
from nmqfeed.store import naming
from nmqfeed.store.errors import describe
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Series, Version
from nmqfeed.store.selection import Selection
from nmqfeed.util import durable
from nmqfeed.util.times import stamp

NATIONAL = "national"


@dataclass(frozen=True)
class Recipe:
    archive: Path
    selection: Selection
    to: str
    stitch: bool = False
    box: tuple[float, float, float, float] | None = None
    fill: tuple[float | str | None, ...] | None = None  # terrain, 0 C and -20 C heights, to derive what never arrived


class Output(NamedTuple):
    series: Series  # what it would be called in the archive
    time: int
    suffix: str

    @property
    def path(self) -> str:
        return naming.folder(self.series, self.time) + stamp(self.time) + self.suffix


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    sources: list[tuple[Version, list[str]]]  # each file with the fields to take from it
    fills: list[tuple[Version, list[str]]]  # each volume with the fields to derive from it
    outputs: list[Output]

    @property
    def fingerprint(self) -> int:
        """Kept in the nanoseconds of an output's modification time, it tells a rerun what is done."""
        inputs = [(version.digest, fields) for version, fields in self.sources + self.fills]
        options = self.recipe.to, self.recipe.stitch, self.recipe.box, self.recipe.fill
        return int(naming.short_hash(repr((inputs, *options))), 16) % 10**9

    def is_done(self, targets: Iterable[Path]) -> bool:
        with suppress(OSError):
            return all(target.stat().st_mtime_ns % 10**9 == self.fingerprint for target in targets)
        return False


def common_time(version: Version, catalog: Catalog) -> int:
    """Tiles stamped within moments of a cycle's time belong together."""
    cadence = grid.cadence if (grid := catalog.grids.get(version.series.grid)) else 1
    cycle = cycle_of(version.valid_time, cadence)
    return cycle if version.valid_time - cycle <= cadence / 10 else version.valid_time


def jobs(recipe: Recipe, versions: Iterable[Version]) -> Iterator[Job]:
    """`versions` are current files of one grid, in time order."""
    catalog = recipe.selection.catalog
    for when, at_once in itertools.groupby(versions, lambda version: common_time(version, catalog)):
        places: defaultdict[str, list[Version]] = defaultdict(list)
        for version in at_once:
            grid = catalog.grids.get(version.series.grid)
            places[NATIONAL if recipe.stitch and grid and grid.stitched else version.series.tile].append(version)
        for place, held in places.items():
            yield from _jobs_of(recipe, when, place, held)


def _asked(selection: Selection, series: Series, fields: tuple[str, ...]) -> list[str]:
    """Which of these storm fields are wanted, whatever files they are in."""
    return selection.fields(series._replace(product=STORM_SET, fields=fields))


def _jobs_of(recipe: Recipe, when: int, place: str, held: list[Version]) -> Iterator[Job]:
    selection, grid = recipe.selection, held[0].series.grid
    storm, derivable = (_asked(selection, held[0].series, fields) for fields in (STORM_FIELDS, DERIVABLE))
    # Where a product came in two formats the later arrival is used, so that a re-issue in either one counts.
    by_arrival = sorted(held, key=lambda version: version.order)
    chosen = {(v.series.tile, name, v.series.level): v for v in by_arrival for name in v.series.fields}
    sources: defaultdict[str, dict[Version, list[str]]] = defaultdict(dict)
    fills: dict[Version, list[str]] = {}
    for (tile, name, level), version in chosen.items():
        wanted = name in storm or name in selection.fields(version.series)
        if wanted and (level is None or (tile, name, None) not in chosen):
            sources[STORM_SET if name in STORM_FIELDS else name].setdefault(version, []).append(name)
        lacking = [field for field in derivable if (tile, field, None) not in chosen]
        if recipe.fill is not None and (name, level) == (MOSAIC.name, None) and lacking:
            fills[version] = lacking
            sources.setdefault(STORM_SET, {})
    for group, taken in sources.items():
        made = fills if group == STORM_SET else {}
        names = list({name: None for fields in (*taken.values(), *made.values()) for name in fields})
        known = [name for name in names if selection.catalog.product(name, grid)]
        joined = group == STORM_SET and recipe.to != "hmrg" and len(storm) > 1
        sets = {STORM_SET: names} if joined else {naming.product_folder([name], known, ()): [name] for name in names}
        format = "hmrg" if recipe.to == "hmrg" else "netcdf"
        outputs = [
            Output(Series(grid, place, product, format, None, tuple(fields), False), when, SUFFIXES[recipe.to])
            for product, fields in sets.items()
        ]
        yield Job(recipe, list(taken.items()), list(made.items()), outputs)


def produce(order: tuple[Job, list[Path]]) -> list[str]:
    """In a worker: write a job's outputs to these paths. Returns the warnings."""
    from nmqfeed.mosaic import convert, derived
    from nmqfeed.mosaic.parts import Parts
    from nmqfeed.mosaic.stitch import Box, Mosaic

    job, targets = order
    recipe, folder, warnings = job.recipe, targets[0].parent, list[str]()
    durable.make_folders(folder)
    with Parts(recipe.selection.catalog, folder) as parts:
        for version, fields in job.sources:
            parts.load(recipe.archive / naming.path(version), fields)
        for version, fields in job.fills:
            with Parts(recipe.selection.catalog, folder) as volume, tempfile.TemporaryDirectory() as scratch:
                volume.load(recipe.archive / naming.path(version))
                made = derived.derive(Mosaic(volume.parts), derived.Assumptions(*recipe.fill or ()))
                convert.write(made, Path(scratch, "derived.gz"), "nmq-netcdf")
                parts.load(Path(scratch, "derived.gz"), fields)
            warnings.append(f"derived for tile {version.series.tile}, since they never arrived: {', '.join(fields)}")
        for output, target in zip(job.outputs, targets, strict=True):
            own = [part for part in parts.parts if fold(part.variable.name) in map(fold, output.series.fields)]
            mosaic = Mosaic(own, stitch=recipe.stitch, box=Box(*recipe.box) if recipe.box else None, gaps=True)
            convert.write(mosaic, target, recipe.to)
            os.utime(target, ns=(written := int(time.time()) * 10**9 + job.fingerprint, written))
            warnings += mosaic.header.warnings
    return list(dict.fromkeys(warnings))


def inputs(ledger: Ledger, recipe: Recipe, start: float, end: float) -> Iterator[Iterator[Version]]:
    """For each grid, the files that the recipe may use: those that were not asked for too, to fill from."""
    chosen = recipe.selection
    by_grid: defaultdict[str, list[int]] = defaultdict(list)
    for key in Selection(chosen.catalog, chosen.grids, chosen.tiles, (), chosen.formats).series(ledger):
        series = files.all_series(ledger)[key]
        if chosen.has(series) or {MOSAIC.name, *STORM_FIELDS} & set(series.fields):
            by_grid[series.grid].append(key)
    for name, keys in by_grid.items():
        slack = grid.cadence / 10 if (grid := chosen.catalog.grids.get(name)) else 0
        near = files.in_time_order(ledger, keys, start - slack, end + slack)
        yield (v for v in near if start <= v.valid_time <= end or start <= common_time(v, chosen.catalog) <= end)


def export(
    data_dir: Path, recipe: Recipe, start: float, end: float, out: Path, runner: Runner, progress: Progress
) -> Counter[str]:
    tally = Counter[str]()

    def planned() -> Iterator[Job]:
        with Ledger(data_dir) as ledger:
            for versions in inputs(ledger, recipe, start, end):
                yield from (job for job in jobs(recipe, versions) if _in_box(job))

    def todo() -> Iterator[tuple[Job, list[Path]]]:
        for job in planned():
            if job.is_done(targets := [out / output.path for output in job.outputs]):
                tally["unchanged"] += len(targets)
                progress.advance()
            else:
                yield job, targets

    progress.expect(lambda: sum(1 for _ in planned()))
    for (_, targets), result in runner.map(produce, todo()):
        progress.advance()
        tally["failed" if isinstance(result, Exception) else "written"] += len(targets)
        for line in [f"not written: {describe(result)}"] if isinstance(result, Exception) else result:
            progress.say(f"{targets[0]}: {line}")
    return tally


def _in_box(job: Job) -> bool:
    """A tile that lies outside the box is no failure."""
    series, box = job.outputs[0].series, job.recipe.box
    grid = job.recipe.selection.catalog.grids.get(series.grid)
    if not box or not grid or series.tile not in grid.tiles:
        return True
    place, (west, south, east, north) = grid.tiles[series.tile].geometries[0], box
    return west < place.east and east > place.nw_lon and south < place.nw_lat and north > place.south
