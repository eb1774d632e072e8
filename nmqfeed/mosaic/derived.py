"""The 2-D products of a whole volume, and sets of planes to write them from."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from nmqfeed import __version__
from nmqfeed.catalog import Catalog
from nmqfeed.catalog.products import DERIVABLE, NMQ_PRODUCTS
from nmqfeed.decoding.reader import StrPath
from nmqfeed.formats.model import Array, Incompatible, nmq_variable
from nmqfeed.mosaic import coding, columns, surfaces
from nmqfeed.mosaic.planes import Arrays
from nmqfeed.mosaic.stitch import Mosaic

Surface: TypeAlias = "float | Array | StrPath | None"
_STRIP_CELLS = 1 << 15  # columns worked on at once, so that their levels stay in the cache


@dataclass(frozen=True)
class Assumptions:
    terrain: Surface = None
    freezing_level: Surface = None
    minus20_level: Surface = None


def derive(volume: Mosaic, assumptions: Assumptions) -> Arrays:
    header, source = volume.header, volume.header.variables[0]
    if not header.heights or header.nz < 2 or source.units.lower() != "dbz":
        held = ", ".join(variable.name for variable in header.variables)
        raise Incompatible(f"deriving needs a 3-D reflectivity grid, and this is {held} with {header.nz} level(s)")
    ground, terrain_note = surfaces.resolve(assumptions.terrain, 0, header, "terrain height")
    freezing, freezing_note = surfaces.resolve(assumptions.freezing_level, 3000, header, "0 C height")
    uniform = not any(freezing.strides)
    minus20, minus20_note = surfaces.resolve(
        assumptions.minus20_level, (freezing[0, 0] if uniform else freezing) + 3000, header, "-20 C height"
    )
    if assumptions.minus20_level is None and not uniform:
        minus20_note = "-20 C height 3000 m above that (assumed)"
    if not (minus20 - freezing >= 100).all():
        raise Incompatible("the -20 C height must be at least 100 m above the 0 C height, both in metres")

    place, heights, tenths = header.geometry, np.array(header.heights, float), coding.nmq_coding(source, 10)
    cells = {name: np.empty((1, place.ny, place.nx), "i2") for name in DERIVABLE}
    step = max(1, _STRIP_CELLS // place.nx)
    for top in range(0, place.ny, step):
        rows = slice(top, top + step)
        z = np.stack([volume.plane(0, level, rows).ravel() for level in range(header.nz)])
        z = coding.recode(z, source, tenths, np.dtype("i2"))
        for name, values in columns.products(
            z, heights, *(s[rows].ravel() for s in (ground, freezing, minus20))
        ).items():
            cells[name][0, rows] = values.reshape(-1, place.nx)

    note = f"derived locally by nmqfeed {__version__} from {source.name}, not received;"
    note += f" {terrain_note}, {freezing_note}, {minus20_note}"
    kinds = [NMQ_PRODUCTS[name] for name in cells]
    variables = tuple(nmq_variable(kind.name, kind.units, kind.scale, kind.missing, Catalog(), note) for kind in kinds)
    return Arrays(replace(header, variables=variables, heights=None), list(cells.values()))
