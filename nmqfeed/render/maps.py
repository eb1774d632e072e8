"""The map in a picture: cells, outlines and the borders of tiles."""

from typing import NamedTuple

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from nmqfeed.catalog import Geometry
from nmqfeed.formats.cells import classify
from nmqfeed.formats.model import Array, Variable
from nmqfeed.mosaic.stitch import Box, Mosaic, is_stitched
from nmqfeed.render import outlines, style
from nmqfeed.render.palettes import Palette

# A pixel is first a place in a table of colours. The table begins with these, and goes on with the palette's.
_SPECIAL_COLOURS = (style.NO_ECHO, style.NO_COVERAGE, style.MISSING, style.HATCH)
_NO_ECHO, _NO_COVERAGE, _MISSING, _HATCH = range(len(_SPECIAL_COLOURS))
_PALETTE_START = len(_SPECIAL_COLOURS)

_OUTLINE_OPACITY = 200  # of 255
_TILE_BORDER_OPACITY = "70"  # in hexadecimal, to follow a colour
_OVERSAMPLING = 2  # outlines are drawn larger and then reduced, which smooths them
_MAX_COORDINATE = 1e6  # pixels; in a small box, the far end of a line would lie further out still


class Size(NamedTuple):
    width: int
    height: int


def draw_map(mosaic: Mosaic, level: int, palette: Palette, size: Size) -> Image.Image:
    """Of the mosaic's first field."""
    places = _colour_places(mosaic, level, palette, size)
    cells = _paint(places, palette)
    image = cells.copy()
    image.paste(style.OUTLINE, mask=_outline_mask(mosaic.header.geometry, size))
    # Lines go behind strong echoes, where they would hide what matters most.
    is_strong = places >= _PALETTE_START + len(palette.steps) // 2
    image.paste(cells, mask=Image.fromarray(is_strong))
    if is_stitched(mosaic.header):
        _draw_tile_borders(image, mosaic)
    return image


def _colour_places(mosaic: Mosaic, level: int, palette: Palette, size: Size) -> Array:
    variable = mosaic.header.variables[0]
    cells = mosaic.plane(0, level)
    # Shrinking keeps the greatest cell. Where special cells would win that, they are first given the lowest of all.
    lowest_no_coverage = np.iinfo(cells.dtype).min
    lowest_no_echo = lowest_no_coverage + 1
    if not _special_cells_rank_last(variable):
        no_echo, no_coverage = classify(variable, cells)
        cells[no_echo] = lowest_no_echo
        cells[no_coverage] = lowest_no_coverage
    cells = shrink(cells, size)

    no_echo, no_coverage = classify(variable, cells)
    values = cells / variable.scale
    places: Array = _PALETTE_START + palette.places(values).astype("u1")
    places[no_echo | (cells == lowest_no_echo) | palette.hides(values)] = _NO_ECHO
    places[no_coverage | (cells == lowest_no_coverage)] = _NO_COVERAGE

    absent = mosaic.absent(0, level)
    if absent is not None:
        has_tile = shrink(~absent, size)
        places[~has_tile] = _MISSING
        places[~has_tile & _hatching(size)] = _HATCH
    return places


def _special_cells_rank_last(variable: Variable) -> bool:
    """Whether no coverage is less than no echo, and both are values of -1 or less."""
    special = [*variable.no_coverage, *variable.no_echo]
    return special == sorted(special) and max(special) <= -variable.scale


def shrink(cells: Array, size: Size) -> Array:
    """Each pixel takes the greatest of its cells: an average or a sample would lose the cores of storms."""
    ny, nx = cells.shape
    first_rows = np.arange(size.height) * ny // size.height
    first_columns = np.arange(size.width) * nx // size.width
    # Where there are more pixels than cells, neighbours start at the same row, and each still takes one.
    stop_rows = np.maximum(np.append(first_rows[1:], ny), first_rows + 1)
    fewer_rows = np.stack([cells[first:stop].max(axis=0) for first, stop in zip(first_rows, stop_rows, strict=True)])
    return np.maximum.reduceat(fewer_rows, first_columns, axis=1)


def _hatching(size: Size) -> Array:
    diagonals = np.add.outer(np.arange(size.height), np.arange(size.width))
    return diagonals % style.HATCH_SPACING < style.HATCH_WIDTH


def _paint(places: Array, palette: Palette) -> Image.Image:
    colours = (*_SPECIAL_COLOURS, *palette.colours)
    image = Image.fromarray(places)
    image.putpalette([channel for colour in colours for channel in ImageColor.getrgb(colour)])
    return image.convert("RGB")


def _outline_mask(geometry: Geometry, size: Size) -> Image.Image:
    large = Size(size.width * _OVERSAMPLING, size.height * _OVERSAMPLING)
    mask = Image.new("L", large)
    draw = ImageDraw.Draw(mask)
    box = Box(west=geometry.nw_lon, south=geometry.south, east=geometry.east, north=geometry.nw_lat)
    for points in outlines.lines(box):
        draw.line(_to_pixels(points, geometry, large), fill=_OUTLINE_OPACITY, width=_OVERSAMPLING)
    return mask.reduce(_OVERSAMPLING)


def _draw_tile_borders(image: Image.Image, mosaic: Mosaic) -> None:
    header = mosaic.header
    assert header.grid is not None
    draw = ImageDraw.Draw(image, "RGBA")
    for name, tile in header.grid.tiles.items():
        extent = tile.geometry
        corners = np.array([[extent.nw_lon, extent.nw_lat], [extent.east, extent.south]])
        left, top, right, bottom = _to_pixels(corners, header.geometry, Size(*image.size))
        draw.rectangle((left, top, right, bottom), outline=style.TILE_BORDER + _TILE_BORDER_OPACITY)
        label = f"{name}: missing" if name in mosaic.missing_tiles else name
        draw.text(
            (left + 8, top + 5),
            label,
            fill=style.TILE_BORDER,
            font=style.font(17),
            stroke_width=2,
            stroke_fill=style.NO_ECHO,
        )


def _to_pixels(points: Array, geometry: Geometry, size: Size) -> list[float]:
    """From rows of (longitude, latitude) to x, y, x, y and so on. A grid begins half a cell before its first centre."""
    columns = (points[:, 0] - geometry.nw_lon) / geometry.dlon + 0.5
    rows = (geometry.nw_lat - points[:, 1]) / geometry.dlat + 0.5
    pixels = np.column_stack([columns * size.width / geometry.nx, rows * size.height / geometry.ny])
    flat: list[float] = pixels.clip(-_MAX_COORDINATE, _MAX_COORDINATE).ravel().tolist()
    return flat
