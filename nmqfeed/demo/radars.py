"""Invented radars, and how low they can see."""

from collections.abc import Collection
from functools import cache
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np

from nmqfeed.formats.model import Array

_RANGE = 330  # km
# At some latitudes, the longitudes between which there are radars: roughly the United States and southern Canada.
_LAND = {
    26: (-82, -80),
    29: (-101, -81),
    32: (-116, -81),
    35: (-120, -77),
    38: (-122, -76),
    41: (-123, -71),
    44: (-123, -66),
    47: (-123, -65),
    50: (-123, -95),
}


class Radar(NamedTuple):
    name: str
    lat: float
    lon: float


@cache
def radars() -> list[Radar]:
    places = [
        (lat, lon)
        for lat, (west, east) in _LAND.items()
        for lon in np.linspace(west, east, round((east - west) / 3.6) + 1)
    ]
    return [
        Radar(
            ("W" if lat > 49 or (lat > 46 and lon > -85) else "KZ")
            + ascii_uppercase[number // 26]
            + ascii_uppercase[number % 26],
            lat,
            lon,
        )
        for number, (lat, lon) in enumerate(places)
    ]


def beam_heights(lat: Array, lon: Array, down: Collection[str]) -> tuple[Array, list[str]]:
    """The lowest height in metres that any radar sees, and the radars that reach these cells."""
    nearest, used = np.full((len(lat), len(lon)), np.inf, "f4"), []
    for radar in radars():
        north, east = (lat - radar.lat) * 111, (lon - radar.lon) * 111 * np.cos(np.radians(radar.lat))
        rows, across = np.flatnonzero(abs(north) < _RANGE), np.flatnonzero(abs(east) < _RANGE)
        if rows.size and across.size and radar.name not in down:
            window = nearest[rows[0] : rows[-1] + 1, across[0] : across[-1] + 1]
            np.minimum(window, np.hypot(north[rows, None], east[across]), out=window)
            used.append(radar.name)
    return np.where(nearest < _RANGE, nearest**2 / 17, np.inf), used
