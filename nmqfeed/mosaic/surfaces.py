"""Terrain and temperature heights, from a number, an array or a file, on the grid of a volume."""

import os
from pathlib import Path

import numpy as np

from nmqfeed.decoding.reader import StrPath, read
from nmqfeed.formats.coordinates import coordinates
from nmqfeed.formats.model import Array, BadFile, Header, Incompatible, Reason


def _from_netcdf(path: StrPath) -> tuple[Array, Array, Array, str]:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        lat, lon = (
            next((v for name, v in file.variables.items() if name.lower() in names and v.ndim == 1), None)
            for names in (("lat", "latitude"), ("lon", "longitude"))
        )
        on = (*lat.dimensions, *lon.dimensions) if lat and lon else None
        fields = [v for v in file.variables.values() if v.dimensions[-2:] == on and v.size == np.prod(v.shape[-2:])]
        fields = [field for field in fields if "flag_values" not in field.ncattrs()]
        if lat is None or lon is None or len(fields) != 1:
            raise Incompatible(
                f"{os.fspath(path)} must have the coordinates lat and lon, and exactly one variable on them"
            )
        values = np.ma.filled(fields[0][...].astype("f4"), np.nan).reshape(fields[0].shape[-2:])
        return np.asarray(lat[:]), (np.asarray(lon[:]) + 180) % 360 - 180, values, str(getattr(fields[0], "units", "m"))


def _nearest(have: Array, want: Array, path: StrPath) -> Array:
    order = np.argsort(have)
    step = np.median(np.diff(have[order])) if len(have) > 1 else 0
    nearest: Array = order[np.rint(np.interp(want, have[order], np.arange(len(have)))).astype(int)]
    if np.abs(have[nearest] - want).max() > step + 1e-6:
        raise Incompatible(
            f"{os.fspath(path)} does not cover the grid, which runs from {want[0]:g} to {want[-1]:g} degrees"
        )
    return nearest


def _from_file(path: StrPath, header: Header) -> Array:
    if os.fspath(path).endswith(".npy"):
        try:
            return np.asarray(np.load(path), "f4")
        except (ValueError, EOFError) as error:
            raise Incompatible(f"{os.fspath(path)} is not an array of numbers: {error}") from None
    try:
        product = read(path)
        field, *others = product.fields.values()
        if others or product.heights is not None:
            raise Incompatible(f"{os.fspath(path)} must hold exactly one 2-D field")
        lat, lon, values, units = product.lat, product.lon, field.values, field.units
    except BadFile as error:
        if error.reason != Reason.LOOKALIKE:
            raise
        lat, lon, values, units = _from_netcdf(path)
    if not units.lower().startswith(("m", "km", "gpm")) or (
        units.lower().startswith("mm") and "msl" not in units.lower()
    ):
        raise Incompatible(f"{os.fspath(path)} is in {units!r}, which is not metres or kilometres")
    rows, columns = (_nearest(have, want, path) for have, want in zip((lat, lon), coordinates(header), strict=True))
    sampled: Array = values[np.ix_(rows, columns)] * (1000 if units.lower().startswith("km") else 1)
    return sampled


def resolve(
    given: "float | Array | StrPath | None", default: Array | float, header: Header, what: str
) -> tuple[Array, str]:
    """Metres above sea level for each cell, with `default` where there is no value, and words for their source."""
    shape = header.geometry.ny, header.geometry.nx
    if isinstance(given, str | os.PathLike):
        values, words = _from_file(given, header), f"from {Path(given).name}"
    else:
        values = np.ma.filled(np.ma.asarray(default if given is None else given, "f4"), np.nan)
        words = "from an array" if values.ndim else f"{values:g} m{' (assumed)' * (given is None)}"
    if values.shape not in ((), shape):
        raise Incompatible(f"the {what} has the shape {values.shape}, and the grid {shape}")
    values = np.where(np.isnan(values), default, values) if np.isnan(values).any() else values
    if not (np.abs(values) < 25_000).all():
        raise Incompatible(f"the {what} must be in metres above sea level, and it reaches {np.abs(values).max():g}")
    return np.broadcast_to(values, shape), f"{what} {words}"
