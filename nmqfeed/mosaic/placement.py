"""Where tiles lie in the grid that they make up."""

from nmqfeed.catalog import Geometry, Grid
from nmqfeed.formats.model import Incompatible


def whole_grid(grid: Grid) -> Geometry:
    tiles = [tile.geometries[0] for tile in grid.tiles.values()]
    dlat, dlon = tiles[0].dlat, tiles[0].dlon
    north, west = max(tile.nw_lat for tile in tiles), min(tile.nw_lon for tile in tiles)
    offsets = [offset for tile in tiles for offset in ((north - tile.nw_lat) / dlat, (tile.nw_lon - west) / dlon)]
    if any((tile.dlat, tile.dlon) != (dlat, dlon) for tile in tiles) or any(abs(x - round(x)) > 0.01 for x in offsets):
        raise Incompatible(f"the tiles of {grid.name} do not lie on one grid")
    ny = round((north - min(tile.south for tile in tiles)) / dlat) + 1
    return Geometry(round((max(tile.east for tile in tiles) - west) / dlon) + 1, ny, north, west, dlat, dlon)
