"""Join parts: tiles side by side, levels on top of each other, fields into a set."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nmqfeed.catalog import Geometry
from nmqfeed.catalog.products import NMQ_PRODUCTS
from nmqfeed.formats.model import Array, Header, Incompatible
from nmqfeed.mosaic import coding
from nmqfeed.mosaic.parts import Part
from nmqfeed.mosaic.placement import whole_grid
from nmqfeed.util.times import iso


class Box(NamedTuple):
    west: float
    south: float
    east: float
    north: float


def _cut(place: Geometry, box: Box) -> Geometry:
    """The cells whose centres lie in the box."""
    if not (box.west < box.east and box.south < box.north):
        raise Incompatible("a box is west, south, east, north in degrees, with west longitudes negative")
    lat, lon = place.nw_lat - place.dlat * np.arange(place.ny), place.nw_lon + place.dlon * np.arange(place.nx)
    lat, lon = (
        lat[(lat > box.south - 1e-7) & (lat < box.north + 1e-7)],
        lon[(lon > box.west - 1e-7) & (lon < box.east + 1e-7)],
    )
    if not (lat.size and lon.size):
        raise Incompatible(
            f"the box holds no cell of the grid, which spans {place.nw_lon:g},{place.south:g},"
            f"{place.east:g},{place.nw_lat:g} (west, south, east, north)"
        )
    return Geometry(lon.size, lat.size, round(float(lat[0]), 7), round(float(lon[0]), 7), place.dlat, place.dlon)


def _listed(things: Iterable[object]) -> str:
    names = sorted(set(map(str, things)))
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")


def _place_name(header: Header) -> str:
    place = header.geometry
    size = f"{place.nx} x {place.ny}"
    return (
        f"{header.grid.name} tile {header.tile} ({size})"
        if header.grid
        else f"{size} from {place.nw_lat:g}, {place.nw_lon:g}"
    )


class Mosaic:
    """Several tiles make the whole grid, as one does with `stitch`.

    With `gaps`, the caller vouches that the parts are of one cycle, and tiles may differ in what they hold.
    """

    def __init__(
        self, parts: Sequence[Part], *, stitch: bool = False, box: Box | None = None, gaps: bool = False
    ) -> None:
        first = parts[0].header
        self._warnings = list({warning: None for part in parts for warning in part.header.warnings})
        valid_time = self._one_time(parts, gaps)
        places = {part.header.geometry for part in parts}
        joinable = first.grid and first.grid.stitched and all(part.header.grid == first.grid for part in parts)
        if len(places) > 1 and not joinable:
            raise Incompatible(
                f"the inputs are on grids that do not join: {_listed(_place_name(p.header) for p in parts)}"
            )
        grid = first.grid if joinable and (stitch or len(places) > 1) else None
        geometry = whole_grid(grid) if grid else first.geometry
        self._geometry = _cut(geometry, box) if box else geometry

        self._parts: defaultdict[tuple[str, float | None], list[Part]] = defaultdict(list)
        for part in parts:
            self._parts[part.variable.name, part.height].append(part)
        order = {name: index for index, name in enumerate(NMQ_PRODUCTS)}
        names = sorted({part.variable.name: None for part in parts}, key=lambda name: order.get(name, len(order)))
        heights = tuple(sorted({part.height for part in parts if part.height is not None})) or None
        if heights and (len(names) > 1 or any(part.height is None for part in parts)):
            volume = next(part.variable.name for part in parts if part.height is not None)
            others = _listed([name for name in names if name != volume]) or "a 2-D field of that name"
            raise Incompatible(f"the inputs are different products: the 3-D {volume} cannot be joined with {others}")
        self._check_tiles(places, gaps)
        codings = [coding.common([part for part in parts if part.variable.name == name]) for name in names]
        self.dtypes = [dtype for _, dtype in codings]

        present = {part.header.tile for part in parts}
        self.missing_tiles = [
            name
            for name, tile in (grid.tiles.items() if grid else ())
            if name not in present and self._reaches(tile.geometries[0])
        ]
        if self.missing_tiles:
            self._warnings.append(f"missing tiles are written as no coverage: {', '.join(self.missing_tiles)}")
        if heights and first.grid and (lacking := set(first.grid.levels) - set(heights)):
            self._warnings.append(
                f"the volume lacks {len(lacking)} of the grid's levels: {', '.join(map(str, sorted(lacking)))} m"
            )
        radars = {radar: None for part in parts for radar in part.header.radars or ()}
        self.header = Header(
            " and ".join(sorted({part.header.format for part in parts})),
            valid_time,
            self._geometry,
            tuple(variable for variable, _ in codings),
            heights,
            tuple(radars) or None,
            first.grid,
            None if grid else first.tile,
            self._warnings,
        )

    def _one_time(self, parts: Sequence[Part], vouched: bool) -> int:
        times, grid = Counter(part.header.valid_time for part in parts), parts[0].header.grid
        chosen = max(times, key=lambda time: (times[time], time))
        if not vouched and max(times) - min(times) > (grid.cadence / 5 if grid else 0):
            raise Incompatible(f"the inputs have different valid times: {_listed(map(iso, times))}")
        if len(times) > 1:
            self._warnings.append(f"the valid times differ by {max(times) - min(times)} s; {iso(chosen)} is written")
        return chosen

    def _check_tiles(self, places: set[Geometry], gaps: bool) -> None:
        for (name, height), parts in self._parts.items():
            what = name if height is None else f"{name} at {height:g} m"
            for part in parts:
                if twin := next(
                    (p for p in parts if p is not part and p.header.geometry == part.header.geometry), None
                ):
                    raise Incompatible(f"{what} is given twice for one tile, in {part.source} and {twin.source}")
            if len(parts) < len(places):
                lack = f"only tile {_listed(part.header.tile for part in parts)} has {what}"
                if not gaps:
                    raise Incompatible(f"the tiles hold different products or levels: {lack}")
                self._warnings.append(lack)

    def _overlap(self, tile: Geometry, first: int, stop: int) -> tuple[int, int, slice, slice]:
        """The row and column of the tile's corner, and the rows and columns that it covers."""
        place = self._geometry
        row, column = round((place.nw_lat - tile.nw_lat) / place.dlat), round((tile.nw_lon - place.nw_lon) / place.dlon)
        top, left = max(first, row), max(0, column)
        return (
            row,
            column,
            slice(top, max(top, min(stop, row + tile.ny))),
            slice(left, max(left, min(place.nx, column + tile.nx))),
        )

    def _reaches(self, tile: Geometry) -> bool:
        _, _, rows, columns = self._overlap(tile, 0, self._geometry.ny)
        return bool(rows.stop > rows.start and columns.stop > columns.start)

    def _parts_of(self, variable: int, level: int) -> list[Part]:
        return self._parts[
            self.header.variables[variable].name, self.header.heights[level] if self.header.heights else None
        ]

    def absent(self, variable: int, level: int, rows: slice = slice(None)) -> Array | None:
        first, stop, _ = rows.indices(self._geometry.ny)
        if self.header.tile or not self.header.grid:
            return None
        absent = np.ones((stop - first, self._geometry.nx), bool)
        for part in self._parts_of(variable, level):
            _, _, down, across = self._overlap(part.header.geometry, first, stop)
            absent[down.start - first : down.stop - first, across] = False
        return absent if absent.any() else None

    def plane(self, variable: int, level: int, rows: slice = slice(None)) -> Array:
        target, dtype = self.header.variables[variable], self.dtypes[variable]
        first, stop, _ = rows.indices(self._geometry.ny)
        cells = np.full((stop - first, self._geometry.nx), np.iinfo(dtype).min, dtype)
        for part in self._parts_of(variable, level):
            row, column, down, across = self._overlap(part.header.geometry, first, stop)
            step = max(1, (1 << 21) // part.header.geometry.nx)
            for top in range(down.start, down.stop if across.stop > across.start else 0, step):
                bottom = min(top + step, down.stop)
                given = part.rows(top - row, bottom - row)[:, across.start - column : across.stop - column]
                region = cells[top - first : bottom - first, across]
                # NMQ tiles share their edges. Should they disagree there, an echo wins over none.
                np.maximum(region, coding.recode(given, part.variable, target, dtype), out=region)
        if (absent := self.absent(variable, level, rows)) is not None:
            cells[absent] = (target.no_coverage + target.no_echo)[0]
        return cells
