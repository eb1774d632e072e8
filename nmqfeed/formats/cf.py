"""CF netCDF-4, for xarray, GDAL and the like. It is written only: those tools read it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nmqfeed import __version__
from nmqfeed.formats.cells import classify
from nmqfeed.formats.coordinates import coordinates
from nmqfeed.formats.model import Array, Header, Planes, Variable
from nmqfeed.formats.netcdf.layout import Attributes
from nmqfeed.formats.netcdf.nmq import variable_name
from nmqfeed.util.times import iso

# The values of a field's status flag.
MEASURED = 0
NO_ECHO = 1
NO_COVERAGE = 2
STATUS_TYPE = np.dtype("i1")

_CHUNK_ROWS = 512
_CHUNK_COLUMNS = 1024
_CHUNK_CACHE_BYTES = 1 << 21  # small, since whole planes are written and each variable has a cache of its own

_TIME = {
    "standard_name": "time",
    "axis": "T",
    "units": "seconds since 1970-01-01 00:00:00",
    "calendar": "standard",
    "long_name": "valid time",
}
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "long_name": "grid mapping",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}
_ALTITUDE = {"standard_name": "altitude", "units": "m", "positive": "up", "axis": "Z"}
_LATITUDE = {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}
_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}
_PLACED = {"coordinates": "time", "grid_mapping": "crs"}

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


class Described(NamedTuple):
    """A netCDF variable, in the order in which xarray takes one."""

    dimensions: tuple[str, ...]
    values: Array
    attributes: Attributes


class Encoded(NamedTuple):
    """The two variables that a field becomes, in the order of `describe`."""

    packed: Array
    status: Array


def global_attributes(header: Header) -> Attributes:
    attributes = {
        "Conventions": "CF-1.8",
        "title": f"Radar mosaic valid at {iso(header.valid_time)}",
        "source": header.derived or f"NMQ/MRMS mosaic, received as {header.format}",
        "history": f"converted by nmqfeed {__version__}",
        "grid": header.grid.name if header.grid else None,
        "tile": header.tile,
        "radars": " ".join(header.radars or ()),
        "comment": "; ".join(header.warnings),
    }
    return {name: value for name, value in attributes.items() if value}


def axes(header: Header) -> dict[str, Described]:
    """The coordinates and the grid mapping."""
    lat, lon = coordinates(header)
    described = {
        "time": Described((), np.array(header.valid_time, "f8"), dict(_TIME)),
        "crs": Described((), np.array(0, "i4"), dict(_WGS84)),
    }
    if header.heights:
        described["altitude"] = Described(("altitude",), np.array(header.heights, "f8"), dict(_ALTITUDE))
    described["lat"] = Described(("lat",), lat, dict(_LATITUDE))
    described["lon"] = Described(("lon",), lon, dict(_LONGITUDE))
    return described


def dimensions(header: Header) -> tuple[str, ...]:
    return ("altitude", "lat", "lon") if header.heights else ("lat", "lon")


def describe(variable: Variable, dtype: np.dtype[Any]) -> dict[str, Attributes]:
    """The attributes of a field, then those of the flag that says why a cell of it is empty. By variable name."""
    name = variable_name(variable.name)
    status_name = f"{name}_status"
    title = variable.kind.title if variable.kind else ""
    units = _UNITS.get(variable.units.lower().replace(" ", ""))

    field: Attributes = {"_FillValue": _fill_value(dtype), "long_name": title or variable.name or name}
    if units == "dBZ":
        field["standard_name"] = "equivalent_reflectivity_factor"
    if units:
        field["units"] = units
    if variable.units and variable.units != units:
        field["source_units"] = variable.units
    if variable.scale != 1:
        # Readers unpack to the type of this attribute, and a float of twice the size holds every cell exactly.
        unpacked_type = np.dtype(f"f{2 * dtype.itemsize}")
        field["scale_factor"] = unpacked_type.type(1 / variable.scale)
    field["ancillary_variables"] = status_name
    if variable.derived:
        field["comment"] = variable.derived

    status = {
        "long_name": f"whether {name} has a value, and why not",
        "standard_name": "status_flag",
        "flag_values": np.array([MEASURED, NO_ECHO, NO_COVERAGE], STATUS_TYPE),
        "flag_meanings": "measured no_echo no_coverage",
    }
    return {name: field | _PLACED, status_name: status | _PLACED}


def _fill_value(dtype: np.dtype[Any]) -> Any:
    return dtype.type(np.iinfo(dtype).min)


def encode(planes: Planes, variable: int, level: int) -> Encoded:
    cells = planes.plane(variable, level)
    no_echo, no_coverage = classify(planes.header.variables[variable], cells)
    absent = planes.absent(variable, level)
    if absent is not None:
        no_coverage |= absent
    status = no_echo.astype(STATUS_TYPE)  # False is MEASURED, and True is NO_ECHO
    status[no_coverage] = NO_COVERAGE
    return Encoded(packed=np.where(status, _fill_value(cells.dtype), cells), status=status)


def write(planes: Planes, path: Path) -> None:
    import netCDF4

    header = planes.header
    try:
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts(global_attributes(header))
            _write_axes(file, header)
            for index in range(len(header.variables)):
                for level in range(header.nz):
                    _write_plane(file, planes, index, level)
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(f"{path.parent}: the netCDF library cannot write here ({error})") from None


def _write_axes(file: Any, header: Header) -> None:
    for name, axis in axes(header).items():
        if axis.dimensions:
            file.createDimension(name, len(axis.values))
        variable = file.createVariable(name, axis.values.dtype, axis.dimensions)
        variable.setncatts(axis.attributes)
        variable[...] = axis.values


def _write_plane(file: Any, planes: Planes, variable: int, level: int) -> None:
    header = planes.header
    encoded = encode(planes, variable, level)
    described = describe(header.variables[variable], encoded.packed.dtype)
    for (name, attributes), values in zip(described.items(), encoded, strict=True):
        if level == 0:
            _create_variable(file, header, name, Described(dimensions(header), values, attributes))
        if header.heights:
            file[name][level] = values
        else:
            file[name][...] = values


def _create_variable(file: Any, header: Header, name: str, first_plane: Described) -> None:
    chunk = [min(header.geometry.ny, _CHUNK_ROWS), min(header.geometry.nx, _CHUNK_COLUMNS)]
    if header.heights:
        chunk.insert(0, 1)
    attributes = dict(first_plane.attributes)
    fill_value = attributes.pop("_FillValue", False)  # the library takes it only when the variable is created
    variable = file.createVariable(
        name,
        first_plane.values.dtype,
        first_plane.dimensions,
        compression="zlib",
        complevel=2,
        chunksizes=chunk,
        fill_value=fill_value,
    )
    variable.setncatts(attributes)
    variable.set_auto_maskandscale(False)
    variable.set_var_chunk_cache(_CHUNK_CACHE_BYTES)
