"""What the names in a netCDF file mean under NSSL's NMQ specification, in either container."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nmqfeed.catalog import Catalog, Geometry
from nmqfeed.catalog.products import NO_COVERAGE
from nmqfeed.formats.model import MAX_LEVELS, Array, BadFile, Header, Incompatible, Reason, Variable, nmq_variable, text
from nmqfeed.formats.netcdf.classic import Declaration, Layout

DERIVED = "Derived"  # our own attribute, on fields that were computed locally
PLANE, VOLUME = ("Lat", "Lon"), ("Ht", "Lat", "Lon")
_MAX_VARIABLES = 200


def _text(attributes: Mapping[str, Any], name: str) -> str:
    value = attributes.get(name, b"")
    return text(value if isinstance(value, bytes) else str(value).encode(errors="replace"))[:500]


def _number(attributes: Mapping[str, Any], name: str, default: float | None = None) -> float:
    if name not in attributes and default is not None:
        return default
    value = np.ravel(attributes.get(name, []))
    if value.size != 1 or value.dtype.kind not in "iuf" or not np.isfinite(value[0]):
        raise BadFile(Reason.BAD_HEADER, f"the netCDF attribute {name} is missing or is not a number")
    return float(str(value[0]))  # by its shortest decimal, so that 0.01f is 0.01


def _lookalike(layout: Layout, grids: list[Declaration]) -> str | None:
    names = {variable.name for variable in layout.variables}
    data_type = _text(layout.attributes, "DataType")
    if "wgrib2" in (_text(layout.attributes, "history") + _text(layout.attributes, "History")) or (
        "GRIB2_grid_template" in layout.attributes
    ):
        return "a wgrib2 conversion of GRIB2"
    if "MREFL" in names:
        return "one of NSSL's CF conversions (variable MREFL)"
    if "mrefl_mosaic" in names and {"x", "y"} <= set(layout.dimensions):
        return "a 14-tile AWIPS mosaic (dimensions x and y)"
    if data_type and data_type not in ("LatLonGrid", "LatLonHeightGrid"):
        return f"a WDSS-II {data_type[:40]}"
    if data_type and any(grid.dtype.kind == "f" for grid in grids):
        return f"a WDSS-II {data_type} (floating-point cells)"
    if data_type and any(np.array_equal(np.ravel(a.get("MissingData", 0)), [-99900]) for a in _all_attributes(layout)):
        return f"a WDSS-II {data_type} (missing value -99900)"
    if not data_type or not grids or any({"scale_factor", "add_offset"} & set(grid.attributes) for grid in grids):
        conventions = _text(layout.attributes, "Conventions")[:40]
        return f"{conventions} netCDF" if conventions else "netCDF or HDF5 with another layout"
    return None


def _all_attributes(layout: Layout) -> list[dict[str, Any]]:
    return [layout.attributes, *(variable.attributes for variable in layout.variables)]


def _variable(grid: Declaration, layout: Layout, catalog: Catalog) -> Variable:
    if (grid.dtype.kind, grid.dtype.itemsize) != ("i", 2):
        raise BadFile(Reason.UNSUPPORTED, f"{grid.name!r} holds {grid.dtype.name}; NMQ cells are int16")
    kind = catalog.product(grid.name)
    missing = _number(layout.attributes, "MissingData", kind.missing if kind else NO_COVERAGE)
    variable = nmq_variable(
        grid.name,
        _text(grid.attributes, "Units")[:40],
        _number(grid.attributes, "Scale", 1),
        _number(grid.attributes, "MissingData", missing),
        catalog,
        _text(grid.attributes, DERIVED),
    )
    if "_FillValue" in grid.attributes:
        fill = int(_number(grid.attributes, "_FillValue"))
        if fill not in variable.no_echo + variable.no_coverage and -32768 <= fill <= 32767:
            return replace(variable, no_coverage=(*variable.no_coverage, fill))
    return variable


def interpret(layout: Layout, catalog: Catalog) -> tuple[Header, list[Declaration]]:
    """The header, and the declaration of each of its variables. Heights are provisional until `set_heights`."""
    grids = [variable for variable in layout.variables if set(PLANE) <= set(variable.dimensions)]
    if name := _lookalike(layout, grids):
        raise BadFile(Reason.LOOKALIKE, f"this is {name}, not NMQ netCDF")
    shapes = {grid.dimensions for grid in grids}
    if shapes not in ({PLANE}, {VOLUME}) or len(grids) > _MAX_VARIABLES:
        found = ", ".join(sorted(f"({', '.join(shape)})" for shape in shapes))[:200]
        raise BadFile(Reason.UNSUPPORTED, f"{len(grids)} variables on {found}; NMQ has (Lat, Lon) or (Ht, Lat, Lon)")
    if not all(layout.dimensions[name] for name in grids[0].dimensions):
        raise BadFile(Reason.UNSUPPORTED, "a grid dimension is unlimited or empty, which NMQ files never are")
    variables = tuple(_variable(grid, layout, catalog) for grid in grids)
    if len({variable.name for variable in variables}) < len(variables):
        raise BadFile(Reason.BAD_HEADER, "two netCDF variables name the same product")
    if not 0 < (time := _number(layout.attributes, "Time")) < 2**37:
        raise BadFile(Reason.BAD_HEADER, f"the netCDF attribute Time is {time:g}")
    place = (_number(layout.attributes, name) for name in ("Latitude", "Longitude", "LatGridSpacing", "LonGridSpacing"))
    geometry = Geometry(layout.dimensions["Lon"], layout.dimensions["Lat"], *place)
    header = Header("netcdf", int(time), geometry, variables).locate(catalog, tolerance=0.001)
    if shapes == {VOLUME}:
        nz, height = layout.dimensions["Ht"], height_variable(layout)
        if nz > MAX_LEVELS or height is None:
            raise BadFile(Reason.BAD_HEADER, f"{nz} levels, {'and' if height else 'but no'} a variable Height(Ht)")
        header.heights = header.grid.levels if header.grid and len(header.grid.levels) == nz else (math.nan,) * nz
    return header, grids


def height_variable(layout: Layout) -> Declaration | None:
    return next(
        (v for v in layout.variables if (v.name, v.dimensions) == ("Height", ("Ht",)) and v.dtype.kind in "iuf"), None
    )


def set_heights(header: Header, variable: Declaration, values: Array) -> None:
    metres = 1000 if _text(variable.attributes, "Units").lower().startswith("k") else 1
    header.set_heights(tuple(round(float(value) * metres, 2) for value in values))


def variable_name(product: str) -> str:
    """A name that netCDF and CF both allow."""
    name = "".join(c if c.isascii() and c.isalnum() else "_" for c in product.replace("_-", "_minus"))
    return name if name[:1].isalpha() else f"x{name}"


def layout_of(header: Header) -> Layout:
    """The reverse of `interpret`, with the attributes in the order of NSSL's own files."""
    place, first, heights, f32 = header.geometry, header.variables[0], header.heights, np.float32
    if heights and len(header.variables) > 1:
        raise Incompatible("a 3-D NMQ netCDF file holds one product")

    def given(attributes: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in attributes.items() if value is not None}

    variables = [
        Declaration(
            variable_name(variable.name),
            np.dtype(">i2"),
            VOLUME if heights else PLANE,
            given(
                {
                    "Units": variable.units,
                    "TypeName": None if heights else variable.name,
                    "MissingData": None if heights else f32(variable.missing),
                    "Scale": None if variable.scale == 1 else f32(variable.scale),
                    "attributes": None if heights else "",
                    DERIVED: variable.derived or None,
                }
            ),
        )
        for variable in header.variables
    ]
    attributes = {
        "TypeName": first.name if heights else None,
        "DataType": "LatLonHeightGrid" if heights else "LatLonGrid",
        "Time": np.int32(header.valid_time) if header.valid_time < 2**31 else np.float64(header.valid_time),
        "FractionalTime": f32(0),
        "MissingData": f32(first.missing) if heights else None,
        "RangeFolded": f32(-1000 if heights else -99901),
        "Latitude": f32(place.nw_lat),
        "Longitude": f32(place.nw_lon),
        "Height": f32(heights[0] if heights else 0),
        "LatGridSpacing": f32(place.dlat),
        "LonGridSpacing": f32(place.dlon),
        "attributes": "" if heights else None,
        DERIVED: next((variable.derived for variable in header.variables if variable.derived), None),
    }
    if heights:
        variables.append(Declaration("Height", np.dtype(">f4"), ("Ht",), {"Units": "Meters"}))
    dimensions = {"Ht": len(heights) if heights else None, "Lat": place.ny, "Lon": place.nx}
    return Layout(given(dimensions), given(attributes), variables)
