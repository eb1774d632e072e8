"""Where the cells of a product lie."""

import numpy as np

from nmqfeed.formats.model import Array, Header


def coordinates(header: Header) -> tuple[Array, Array]:
    place = header.geometry
    lat, lon = place.nw_lat - place.dlat * np.arange(place.ny), place.nw_lon + place.dlon * np.arange(place.nx)
    return lat.round(7), lon.round(7)
