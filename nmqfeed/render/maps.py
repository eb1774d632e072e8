"""The map in a picture: cells, outlines and the borders of tiles."""

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from nmqfeed.catalog import Geometry
from nmqfeed.formats.cells import classify
from nmqfeed.formats.model import Array
from nmqfeed.mosaic.stitch import Box, Mosaic
from nmqfeed.render import outlines
from nmqfeed.render.palettes import Palette
from nmqfeed.render.style import (
    BORDER,
    HATCH,
    MISSING,
    NO_COVERAGE,
    NO_ECHO,
    OUTLINE,
    sized_font,
)


def _shrink(cells: Array, rows: Array, columns: Array) -> Array:
    """Each pixel takes the greatest of its cells: an average or a sample would lose the cores of storms."""
    ends = np.maximum(np.append(rows[1:], len(cells)), rows + 1)
    fewer_rows = np.stack([cells[first:end].max(0) for first, end in zip(rows, ends, strict=True)])
    return np.maximum.reduceat(fewer_rows, columns, axis=1)


def draw_map(mosaic: Mosaic, level: int, palette: Palette, width: int, height: int) -> Image.Image:
    place, variable = mosaic.header.geometry, mosaic.header.variables[0]
    rows, columns = np.arange(height) * place.ny // height, np.arange(width) * place.nx // width
    cells = mosaic.plane(0, level)
    lowest = np.iinfo(cells.dtype).min
    codes = variable.no_coverage + variable.no_echo
    if list(codes) != sorted(codes) or max(codes) > -variable.scale:  # a special value that would beat an echo
        no_echo, no_coverage = classify(variable, cells)
        cells[no_echo], cells[no_coverage] = lowest + 1, lowest
    cells = _shrink(cells, rows, columns)
    no_echo, no_coverage = classify(variable, cells)
    values = cells / variable.scale
    index = 4 + palette.places(values).astype("u1")
    index[no_echo | (cells == lowest + 1) | (palette.dry & (values <= 0 if palette.labels else values == 0))] = 0
    index[no_coverage | (cells == lowest)] = 1
    if (absent := mosaic.absent(0, level)) is not None:
        absent = ~_shrink(~absent, rows, columns)
        index[absent] = (2 + (np.add.outer(np.arange(height), np.arange(width)) % 12 < 2))[absent]
    image = Image.fromarray(index)
    image.putpalette(
        [
            part
            for colour in (NO_ECHO, NO_COVERAGE, MISSING, HATCH, *palette.colours)
            for part in ImageColor.getrgb(colour)
        ]
    )
    lines = _outlines(place, width, height)
    drawn = image.convert("RGB")
    drawn.paste(OUTLINE, mask=lines)
    # Lines go behind strong echoes, where they would hide what matters most.
    drawn.paste(image.convert("RGB"), mask=Image.fromarray(index >= 4 + len(palette.steps) // 2))
    return drawn


def _pixels(place: Geometry, points: Array, width: int, height: int) -> Array:
    x = ((points[:, 0] - place.nw_lon) / place.dlon + 0.5) * width / place.nx
    return np.column_stack([x, ((place.nw_lat - points[:, 1]) / place.dlat + 0.5) * height / place.ny]).clip(-1e6, 1e6)


def _outlines(place: Geometry, width: int, height: int) -> Image.Image:
    mask = Image.new("L", (2 * width, 2 * height))  # at twice the size, for smooth lines
    draw = ImageDraw.Draw(mask)
    for line in outlines.lines(Box(place.nw_lon, place.south, place.east, place.nw_lat)):
        draw.line(_pixels(place, line, 2 * width, 2 * height).ravel().tolist(), fill=200, width=2)
    return mask.reduce(2)


def draw_tile_borders(image: Image.Image, mosaic: Mosaic) -> None:
    header, draw = mosaic.header, ImageDraw.Draw(image, "RGBA")
    for name, tile in header.grid.tiles.items() if header.grid and not header.tile else ():
        edge = tile.geometries[0]
        corners = np.array([[edge.nw_lon, edge.nw_lat], [edge.east, edge.south]])
        left, top, right, bottom = _pixels(header.geometry, corners, *image.size).ravel().tolist()
        draw.rectangle((left, top, right, bottom), outline=BORDER + "70")
        label = f"{name}: missing" if name in mosaic.missing_tiles else name
        draw.text((left + 8, top + 5), label, BORDER, sized_font(17), stroke_width=2, stroke_fill=NO_ECHO)
