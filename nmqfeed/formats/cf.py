"""CF netCDF-4, for xarray, GDAL and the like. It is written only: those tools read it."""

from pathlib import Path
from typing import Any

import numpy as np

from nmqfeed import __version__
from nmqfeed.formats.cells import classify
from nmqfeed.formats.coordinates import coordinates
from nmqfeed.formats.model import Array, Header, Planes, Variable
from nmqfeed.formats.netcdf.nmq import variable_name
from nmqfeed.util.times import iso

Attributes = dict[str, Any]
MEASURED, NO_ECHO, NO_COVERAGE = range(3)

# NSSL's spellings, in lower case and without blanks, to those of UDUNITS.
_UNITS = {
    **{units.lower(): units for units in ("dBZ", "mm", "km", "m", "K", "%")},
    **dict.fromkeys(("n/a", "flag", "index", "non-dim", "none"), "1"),
    **dict.fromkeys(("kmmsl", "kmagl"), "km"),
    **dict.fromkeys(("mmsl", "magl", "meters"), "m"),
    **dict.fromkeys(("kg/m2", "kg/m^2"), "kg m-2"),
    **dict.fromkeys(("g/m3", "g/m^3"), "g m-3"),
    "mm/hr": "mm h-1",
    "db": "0.1 lg(re 1)",
    "c": "degC",
    "kft": "1000 ft",
    "years": "year",
    "0.001/s": "0.001 s-1",
    "m^3/s": "m3 s-1",
    "m^3/s/km^2": "m3 s-1 km-2",
    "flashes/km^2/min": "km-2 min-1",
}


def global_attributes(header: Header) -> Attributes:
    derived = next((variable.derived for variable in header.variables if variable.derived), None)
    attributes = {
        "Conventions": "CF-1.8",
        "title": f"Radar mosaic valid at {iso(header.valid_time)}",
        "source": derived or f"NMQ/MRMS mosaic, received as {header.format}",
        "history": f"converted by nmqfeed {__version__}",
        "grid": header.grid and header.grid.name,
        "tile": header.tile,
        "radars": " ".join(header.radars or ()),
        "comment": "; ".join(header.warnings),
    }
    return {name: value for name, value in attributes.items() if value}


def axes(header: Header) -> dict[str, tuple[tuple[str, ...], Array, Attributes]]:
    """Each coordinate's dimensions, values and attributes, and the grid mapping."""
    lat, lon = coordinates(header)
    time = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "standard", "long_name": "valid time"}
    wgs84 = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563, "longitude_of_prime_meridian": 0.0}
    described: dict[str, tuple[tuple[str, ...], Array, Attributes]] = {
        "time": ((), np.array(header.valid_time, "f8"), {"standard_name": "time", "axis": "T", **time}),
        "crs": (
            (),
            np.array(0, "i4"),
            {"grid_mapping_name": "latitude_longitude", "long_name": "grid mapping", **wgs84},
        ),
    }
    if header.heights:
        height = {"standard_name": "altitude", "units": "m", "positive": "up", "axis": "Z"}
        described["altitude"] = ("altitude",), np.array(header.heights, "f8"), height
    described["lat"] = ("lat",), lat, {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}
    described["lon"] = ("lon",), lon, {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}
    return described


def dimensions(header: Header) -> tuple[str, ...]:
    return ("altitude", "lat", "lon") if header.heights else ("lat", "lon")


def describe(variable: Variable, dtype: np.dtype[Any]) -> dict[str, Attributes]:
    """The attributes of a field, then those of the flag that says why a cell of it is empty."""
    name, kind = variable_name(variable.name), variable.kind
    units = _UNITS.get(variable.units.lower().replace(" ", ""))
    placed = {"coordinates": "time", "grid_mapping": "crs"}
    field = {
        "_FillValue": dtype.type(np.iinfo(dtype).min),
        "long_name": (kind and kind.title) or variable.name or name,
        "standard_name": "equivalent_reflectivity_factor" if units == "dBZ" else None,
        "units": units,
        "source_units": variable.units if variable.units and variable.units != units else None,
        "scale_factor": None if variable.scale == 1 else np.dtype(f"f{2 * dtype.itemsize}").type(1 / variable.scale),
        "ancillary_variables": f"{name}_status",
        "comment": variable.derived or None,
    }
    status = {
        "long_name": f"whether {name} has a value, and why not",
        "standard_name": "status_flag",
        "flag_values": np.array([MEASURED, NO_ECHO, NO_COVERAGE], "i1"),
        "flag_meanings": "measured no_echo no_coverage",
    }
    return {
        name: {key: value for key, value in field.items() if value is not None} | placed,
        f"{name}_status": status | placed,
    }


def encode(planes: Planes, variable: int, level: int) -> tuple[Array, Array]:
    """One plane's packed values and its flags."""
    cells = planes.plane(variable, level)
    no_echo, no_coverage = classify(planes.header.variables[variable], cells)
    if (absent := planes.absent(variable, level)) is not None:
        no_coverage |= absent
    status = no_echo.astype("i1")
    status[no_coverage] = NO_COVERAGE
    return np.where(status, cells.dtype.type(np.iinfo(cells.dtype).min), cells), status


def _write_plane(file: Any, planes: Planes, variable: int, level: int) -> None:
    header, arrays = planes.header, encode(planes, variable, level)
    chunk = (1,) * bool(header.heights) + (min(header.geometry.ny, 512), min(header.geometry.nx, 1024))
    described = describe(header.variables[variable], arrays[0].dtype)
    for (name, attributes), array in zip(described.items(), arrays, strict=True):
        if level == 0:
            fill = attributes.pop("_FillValue", False)
            file.createVariable(
                name, array.dtype, dimensions(header), "zlib", complevel=2, chunksizes=chunk, fill_value=fill
            )
            file[name].setncatts(attributes)
            file[name].set_auto_maskandscale(False)
            file[name].set_var_chunk_cache(1 << 21)  # whole planes are written, and each variable has its own
        file[name][level if header.heights else ...] = array


def write(planes: Planes, path: Path) -> None:
    import netCDF4

    header = planes.header
    try:
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts(global_attributes(header))
            for name, (on, values, attributes) in axes(header).items():
                if on:
                    file.createDimension(name, len(values))
                file.createVariable(name, values.dtype, on).setncatts(attributes)
                file[name][...] = values
            for index in range(len(header.variables)):
                for level in range(header.nz):
                    _write_plane(file, planes, index, level)
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(f"{path.parent}: the netCDF library cannot write here ({error})") from None
