"""Synthetic storms seen by invented radars. All is a function of place and time, so tiles agree at their edges."""

import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from nmqfeed.catalog import Catalog, Grid
from nmqfeed.catalog.products import NMQ_PRODUCTS, STORM_FIELDS
from nmqfeed.demo.radars import beam_heights
from nmqfeed.formats import hmrg, netcdf
from nmqfeed.formats.coordinates import coordinates
from nmqfeed.formats.model import Array, Header, nmq_variable
from nmqfeed.mosaic import columns
from nmqfeed.mosaic.planes import Arrays

# Storm systems: latitude, longitude, length and width in degrees, tilt, and how convective each is.
_SYSTEMS = [
    (37, -96.5, 6, 1.0, 0.55, 1),
    (42, -93, 3.5, 4.5, 0.3, 0.1),
    (28.5, -82, 2.2, 1.2, -0.3, 0.9),
    (47, -121.5, 4, 2.2, 0.3, 0),
    (43, -75, 2.5, 3, 0.9, 0.45),
    (34, -109, 2, 2.4, 0, 0.55),
]


def _noise(lat: Array, lon: Array, wavelength: float, seed: int) -> Array:
    """A smooth field of about unit size: a sum of waves, as one matrix product."""
    random = np.random.default_rng(seed)
    north, east = random.normal(0, 4.4 / wavelength, (2, 48))
    a, b = np.outer(lat, north) + random.uniform(0, 7, 48), np.outer(east, lon)
    field: Array = (np.hstack([np.cos(a), -np.sin(a)]) @ np.vstack([np.cos(b), np.sin(b)]) / 5).astype("f4")
    return field


def volume(header: Header, levels: Sequence[int], down: Collection[str] = ()) -> tuple[Array, list[str]]:
    """Reflectivity in tenths of dBZ, and the radars that saw it."""
    lat, lon = coordinates(header)
    hours = header.valid_time % 86400 / 3600
    carried, sway = lon - 0.6 * hours, 3 * np.sin(hours / 12 * np.pi)
    broad, cells, grain = (_noise(lat, carried, size, seed) for seed, size in enumerate((4, 0.9, 0.12)))
    peak = np.full(broad.shape, -99, "f4")
    for centre_lat, centre_lon, length, width, tilt, convective in _SYSTEMS:
        north, east = (lat[:, None] - centre_lat).astype("f4"), (lon - centre_lon - sway).astype("f4")
        outside = (north / length) ** 2 + ((east - np.float32(tilt) * north + 0.35 * broad) / width) ** 2
        np.maximum(
            peak, 27 + 14 * convective - 24 * outside + 4 * broad + (2.5 + 7 * convective) * cells + grain, out=peak
        )
    peak = peak.clip(max=68)
    beam, used = beam_heights(lat, lon, down)
    echo = np.flatnonzero(peak > 0)
    strength = peak.ravel()[echo]
    top = 3500 + 3.2 * strength**2
    z = np.full((len(levels), *peak.shape), -990, "i2")
    for plane, height in zip(z, levels, strict=True):
        dbz = strength * (1 - (abs(height - 2000) / top) ** 2)
        plane.ravel()[echo] = np.where(dbz > 0, np.rint(2 * dbz) * 5, -990)
        plane[beam > height + 400] = -9990
    return z, used


def tile_products(grid: Grid, tile: str, time: int, down: Collection[str] = ()) -> tuple[Arrays, Arrays]:
    """The 3-D mosaic and the eighteen 2-D fields."""
    variables = [nmq_variable(k.name, k.units, k.scale, k.missing, Catalog()) for k in NMQ_PRODUCTS.values()]
    header = Header("hmrg", time, grid.tiles[tile].geometries[0], (variables[0],), grid.levels)
    z, used = volume(header, grid.levels, down)
    header.radars = tuple(used)
    flat = z.reshape(len(z), -1)
    heights = (np.broadcast_to(np.float32(height), flat.shape[1]) for height in (0, 3000, 6000))
    fields = columns.products(flat, np.array(grid.levels, float), *heights)
    fields["pcp_flag"] = np.select([fields["hsr"] > 400, fields["hsr"] > 50], [6, 1], -999).astype("i2")
    fields["pcp_type"] = np.where(fields["hsr"] > 50, 1, -999).astype("i2")
    storm = replace(header, variables=tuple(v for v in variables if v.name in STORM_FIELDS), heights=None)
    return Arrays(header, [z]), Arrays(storm, [fields[name].reshape(1, *z.shape[1:]) for name in STORM_FIELDS])


def encodings(products: Arrays, format: str) -> Iterator[tuple[str, bytes]]:
    """The files that NSSL would send, uncompressed, each with its product's name."""
    header = products.header
    if format == "netcdf":
        netcdf.write(products, file := io.BytesIO())
        yield "mosaic3d_nc" if header.heights else "mosaic2d_nc", file.getvalue()
        return
    for variable, cells in zip(header.variables, products.cells, strict=True):
        hmrg.write(Arrays(replace(header, variables=(variable,)), [cells]), file := io.BytesIO())
        yield variable.name, file.getvalue()
