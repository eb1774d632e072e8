"""`nmqfeed.convert` and `nmqfeed.derive`: from files to files."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from zlib_ng import gzip_ng

from nmqfeed.catalog import Catalog, fold
from nmqfeed.catalog.products import NMQ_PRODUCTS, SUFFIXES, Target
from nmqfeed.decoding.reader import StrPath
from nmqfeed.formats import cf, hmrg, netcdf
from nmqfeed.formats.model import Array, Incompatible, Planes
from nmqfeed.formats.netcdf.nmq import variable_name
from nmqfeed.mosaic import derived
from nmqfeed.mosaic.derived import Assumptions, Surface
from nmqfeed.mosaic.parts import Parts
from nmqfeed.mosaic.planes import Picked
from nmqfeed.mosaic.stitch import Box, Mosaic
from nmqfeed.util import durable
from nmqfeed.util.times import stamp

_gzip: Any = gzip_ng.GzipNGFile

# Readers of the NMQ formats know these by their old names.
_NMQ_NAMES = {"MergedReflectivityQC": "mrefl_mosaic", "MergedReflectivityQCComposite": "cref"}


class _AsNmq(Picked):
    def __init__(self, planes: Planes) -> None:
        super().__init__(planes, range(len(planes.header.variables)))
        self.header.variables = tuple(
            replace(v, name=_NMQ_NAMES[v.name], kind=NMQ_PRODUCTS[_NMQ_NAMES[v.name]]) if v.name in _NMQ_NAMES else v
            for v in self.header.variables
        )

    def plane(self, variable: int, level: int) -> Array:
        cells = super().plane(variable, level)
        if cells.itemsize > 2:
            name = self.header.variables[variable].name
            raise Incompatible(f"{name} does not fit the 16-bit cells of the NMQ formats: convert it to cf-netcdf")
        return cells


def write(planes: Planes, target: Path, to: str) -> None:
    """Atomically; gzipped if the name ends in .gz."""
    gzipped = target.suffix.lower() == ".gz"
    if to == "cf-netcdf" and gzipped:
        raise Incompatible("CF netCDF-4 is compressed inside, and its readers cannot open a .gz: name it .nc")
    with durable.replacing(target) as draft:
        if to == "cf-netcdf":
            cf.write(planes, draft)
            return
        with draft.open("wb") as raw, _gzip("", "wb", 3, raw, mtime=0) if gzipped else raw as file:
            (hmrg if to == "hmrg" else netcdf).write(_AsNmq(planes), file)


def require_products(parts: Parts, products: Iterable[str], catalog: Catalog) -> None:
    have = set(map(fold, parts.offered))
    for word in products:
        if fold(catalog.product_name(word)) not in have:
            raise Incompatible(f"no input holds {word}; they hold {', '.join(parts.offered)}")


@contextmanager
def _mosaic(
    inputs: StrPath | Iterable[StrPath],
    output: Path,
    products: Sequence[str],
    box: Sequence[float] | None,
    stitch: bool,
    catalog: Catalog,
) -> Iterator[Mosaic]:
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not paths:
        raise Incompatible("there are no inputs")
    if output.is_file() and any(output.samefile(path) for path in paths):
        raise Incompatible(f"{output} is one of the inputs")
    durable.make_folders(output.absolute().parent)
    # Scratch space is taken beside the output, since /tmp is often held in memory.
    with Parts(catalog, output if output.is_dir() else output.absolute().parent) as parts:
        for path in paths:
            parts.load(path, products)
        require_products(parts, products, catalog)
        mosaic = Mosaic(parts.parts, stitch=stitch, box=Box(*box) if box else None)
        for warning in mosaic.header.warnings:
            warnings.warn(warning, stacklevel=4)
        yield mosaic


def _save(planes: Planes, output: StrPath, to: str) -> list[Path]:
    """HMRG has a file for each variable, so several of them need a folder."""
    if to not in SUFFIXES:
        raise Incompatible(f"{to!r} is not a format to write; allowed: {', '.join(SUFFIXES)}")
    header, path = planes.header, Path(output).absolute()
    several = to == "hmrg" and len(header.variables) > 1
    if several and not path.is_dir() and (path.exists() or path.suffix.lower() in (".gz", ".hmrg", ".bin")):
        raise Incompatible(
            f"HMRG holds one field, and there are {len(header.variables)}: name a folder, or pick a product"
        )
    targets: dict[Path, Planes] = {path: planes}
    if several or path.is_dir() or os.fspath(output).endswith("/"):
        sets = [Picked(planes, [index]) for index in range(len(header.variables))] if to == "hmrg" else []
        targets = {
            path / f"{variable_name(one.header.variables[0].name)}.{stamp(header.valid_time)}{SUFFIXES[to]}": one
            for one in sets
        } or {path / f"{stamp(header.valid_time)}{SUFFIXES[to]}": planes}
    for target, one in targets.items():
        write(one, target, to)
    return list(targets)


def convert(
    inputs: StrPath | Iterable[StrPath],
    output: StrPath,
    to: Target,
    *,
    products: Sequence[str] = (),
    box: Sequence[float] | None = None,
    stitch: bool = False,
    _catalog: Catalog | None = None,
) -> list[Path]:
    """Join tiles, levels or 2-D fields of one valid time, and write them. Returns the files written.

    `box` is (west, south, east, north) in degrees. Several tiles make the national grid, as one does with `stitch`.
    Raises `BadFile` for an input that is not sound, and `Incompatible` for inputs that do not go together.
    """
    with _mosaic(inputs, Path(output), products, box, stitch, _catalog or Catalog()) as mosaic:
        return _save(mosaic, output, to)


def derive(
    inputs: StrPath | Iterable[StrPath],
    output: StrPath,
    *,
    terrain: Surface = None,
    freezing_level: Surface = None,
    minus20_level: Surface = None,
    to: Target = "nmq-netcdf",
    box: Sequence[float] | None = None,
    _catalog: Catalog | None = None,
) -> list[Path]:
    """Write the 16 2-D products of a 3-D reflectivity grid, marked as derived. Returns the files written.

    Each height is in metres above sea level: a number, a north-first array, or a file.
    The defaults are 0, 3000, and 3000 above the freezing level.
    """
    with _mosaic(inputs, Path(output), (), box, False, _catalog or Catalog()) as volume:
        return _save(derived.derive(volume, Assumptions(terrain, freezing_level, minus20_level)), output, to)
