"""What the simulated feed sends, and when: mostly on time, with each kind of mishap once an hour."""

import gzip
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nmqfeed.catalog import Grid
from nmqfeed.catalog.grids import NMQ
from nmqfeed.demo import weather
from nmqfeed.demo.radars import radars
from nmqfeed.util.times import stamp

_STEP = 0.1  # degrees; ten times as coarse as NMQ
_ERROR_PAGE = b"<html><head><title>503 Service Unavailable</title></head><body>simulated</body></html>\n"


class Delivery(NamedTuple):
    time: float
    path: str
    content: bytes

    def write(self, spool: Path) -> None:
        """In place, as pqact does, and dated as if it had come at its time."""
        (path := spool / self.path).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.content)
        os.utime(path, (self.time, self.time))


def settings(port: int) -> dict[str, Any]:
    tiles = {}
    for name, tile in NMQ.tiles.items():
        full = tile.geometries[0]
        size = {"nx": full.nx // 10 + 1, "ny": full.ny // 10 + 1, "nw_lat": full.nw_lat, "nw_lon": full.nw_lon}
        tiles[name] = size | {"dlat": _STEP, "dlon": _STEP, "canadian": tile.canadian}
    return {
        "data_dir": "data",
        "watch": ["spool"],
        "listen": f"127.0.0.1:{port}",
        "spool": {"settle": "1s"},
        "feeds": {"simulated": {}},
        "grids": {"simulated": {"tiles": tiles}},
    }


def _tile(grid: Grid, tile: str, cycle: int, arrival: float, down: set[str], suffix: str = "") -> list[Delivery]:
    """The 3-D grid and the composite as HMRG, then all 2-D fields as netCDF."""
    mosaic, storm = weather.tile_products(grid, tile, cycle, down)
    files = [
        next(weather.encodings(products, format))
        for products, format in ((mosaic, "hmrg"), (storm, "hmrg"), (storm, "netcdf"))
    ]
    return [
        Delivery(
            arrival + 7 * index, f"tile{tile}/{name}/{stamp(cycle)}{suffix}.gz", gzip.compress(content, 2, mtime=0)
        )
        for index, (name, content) in enumerate(files)
    ]


def deliveries(grid: Grid, cycle: int, number: int) -> Iterator[Delivery]:
    """Of the cycle with this number, counted from the start of the simulation."""
    turn = number % 12
    canadian = {radar.name for radar in radars() if radar.name.startswith("W")}
    down = (
        {radar.name for radar in radars() if radar.lat == 32 and -104 < radar.lon < -96}
        if turn in (0, 9, 10, 11) and number
        else set()
    )
    for tile in grid.tiles:
        arrival = cycle + 45 + 17 * int(tile) + 11 * (number * int(tile) % 5)
        files = _tile(grid, tile, cycle, arrival, down | canadian if (turn, tile) == (3, "2") else down)
        match turn, tile:
            case (4, "5"):  # never comes; an earlier cycle could leave the last hour while the demo starts
                files = []
            case (2, "7") | (7, "8"):  # late
                files = [file._replace(time=file.time + 900) for file in files]
            case (4, "1") | (6, "4"):  # held back for the Canadian radars
                files = [file._replace(time=file.time + 1200) for file in files]
            case (3, "2"):  # issued again, with the Canadian radars
                files += _tile(grid, tile, cycle, arrival + 1800, down, ".again")
            case (5, "6"):  # a failed write
                files[0] = files[0]._replace(content=files[0].content[:2000])
            case (8, "3"):
                files[2] = files[2]._replace(content=_ERROR_PAGE)
            case (9, "6"):  # sent twice, and appended
                files[1] = files[1]._replace(content=files[1].content * 2)
        yield from files
