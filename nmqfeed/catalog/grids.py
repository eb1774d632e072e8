"""The grids NSSL has published on, their tiles and their levels."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Geometry:
    """A latitude/longitude grid, placed by the centre of its north-west cell."""

    nx: int
    ny: int
    nw_lat: float
    nw_lon: float
    dlat: float = 0.01
    dlon: float = 0.01

    @property
    def south(self) -> float:
        return self.nw_lat - (self.ny - 1) * self.dlat

    @property
    def east(self) -> float:
        return self.nw_lon + (self.nx - 1) * self.dlon

    def matches(self, other: "Geometry", tolerance: float) -> bool:
        return (
            (self.nx, self.ny) == (other.nx, other.ny)
            and max(abs(self.nw_lat - other.nw_lat), abs(self.nw_lon - other.nw_lon)) <= tolerance
            and max(abs(self.dlat - other.dlat) * self.ny, abs(self.dlon - other.dlon) * self.nx) <= tolerance
        )


@dataclass(frozen=True, slots=True)
class Tile:
    geometries: tuple[Geometry, ...]  # more than one where some products come on a finer grid
    canadian: bool = False  # within range of Canadian radars


@dataclass(frozen=True, slots=True)
class Grid:
    name: str
    tiles: Mapping[str, Tile]
    levels: tuple[int, ...]  # metres above sea level
    cadence: int
    stitched: bool = True  # whether the tiles join into one map; MRMS domains lie oceans apart
    products: tuple[str, ...] = field(default=())  # what a feed expects by default, if not the NMQ suite


NMQ_LEVELS = (*range(500, 3001, 250), *range(3500, 9001, 500), *range(10000, 16001, 1000), 18000)
MRMS_LEVELS = tuple(sorted((*NMQ_LEVELS, 17000, 19000)))

NMQ = Grid(
    "nmq",
    {
        str(4 * row + column + 1): Tile((Geometry(nx, ny, north, west),), canadian=row == 0)
        for row, (north, ny) in enumerate([(55.0, 1501), (40.0, 2001)])
        for column, (west, nx) in enumerate([(-130.0, 2001), (-110.0, 2001), (-90.0, 1001), (-80.0, 2001)])
    },
    NMQ_LEVELS,
    cadence=300,
)
MRMS_TILES = Grid(
    "mrms-tiles",
    {
        str(2 * row + column + 1): Tile((Geometry(3500, 1750, north, west),), canadian=row == 0)
        for row, north in enumerate([54.995, 37.495])
        for column, west in enumerate([-129.995, -94.995])
    },
    MRMS_LEVELS,
    cadence=120,
)
MRMS = Grid(
    "mrms",
    {
        "CONUS": Tile(
            (Geometry(7000, 3500, 54.995, -129.995), Geometry(14000, 7000, 54.9975, -129.9975, 0.005, 0.005)),
            canadian=True,
        ),
        "ALASKA": Tile((Geometry(5000, 2200, 71.995, -175.995),)),
        "CARIB": Tile((Geometry(3000, 1500, 24.995, -89.995),)),
        "HAWAII": Tile((Geometry(2600, 2200, 25.9975, -163.9975, 0.005, 0.005),)),
        "GUAM": Tile((Geometry(2000, 1800, 17.9975, 140.0025, 0.005, 0.005),)),
    },
    MRMS_LEVELS,
    cadence=120,
    stitched=False,
    products=("MergedReflectivityQC", "MergedReflectivityQCComposite", "PrecipRate"),
)
