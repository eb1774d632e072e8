"""A picture of one plane, with its title, outlines and legend."""

import io
import math
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from nmqfeed.catalog import Catalog, Geometry
from nmqfeed.decoding.reader import StrPath
from nmqfeed.formats.cells import classify
from nmqfeed.formats.model import Array, Header, Incompatible
from nmqfeed.mosaic.convert import require_products
from nmqfeed.mosaic.parts import Parts
from nmqfeed.mosaic.stitch import Box, Mosaic
from nmqfeed.render import outlines, palettes
from nmqfeed.render.palettes import Palette
from nmqfeed.util.times import to_datetime

WIDTH = 1400
PAPER, INK, FAINT, OUTLINE, BORDER = "#161b22", "#f0f3f6", "#aab4c0", "#c3ccd6", "#e3b341"
NO_ECHO, NO_COVERAGE, MISSING, HATCH = "#05080d", "#363c45", "#3a1a22", "#8c3b4a"
_TOP, _BOTTOM = 44, 62  # pixels of title and of legend
_DEFAULT_HEIGHT = 3000


def picture(
    paths: Iterable[StrPath],
    catalog: Catalog,
    *,
    product: str | None = None,
    height: float | None = None,
    stitch: bool = False,
    box: Box | None = None,
    width: int = WIDTH,
    one_cycle: bool = False,
) -> bytes:
    """A PNG. Without a product it shows the first field, and without a height the level nearest 3 km."""
    with Parts(catalog) as parts:
        for path in paths:
            parts.load(path, [product] if product else (), height)
        require_products(parts, [product] if product else (), catalog)
        if not parts.parts:
            raise Incompatible(
                f"there is no level at {height:g} m; there are {', '.join(f'{h:g}' for h in sorted(parts.heights))}"
            )
        mosaic = Mosaic(parts.parts, stitch=stitch, box=box, gaps=one_cycle)
        bounds = [
            v
            for part in parts.parts
            if part.variable.name == mosaic.header.variables[0].name
            for v in (part.summary.min, part.summary.max)
            if v is not None
        ]
        heights = mosaic.header.heights or (0,)
        level = min(range(len(heights)), key=lambda index: abs(heights[index] - _DEFAULT_HEIGHT))
        palette = palettes.choose(mosaic.header.variables[0], min(bounds, default=None), max(bounds, default=None))
        image = _compose(mosaic, level, palette, width)
    image.save(png := io.BytesIO(), "PNG", compress_level=3)
    return png.getvalue()


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def _shrink(cells: Array, rows: Array, columns: Array) -> Array:
    """Each pixel takes the greatest of its cells: an average or a sample would lose the cores of storms."""
    ends = np.maximum(np.append(rows[1:], len(cells)), rows + 1)
    fewer_rows = np.stack([cells[first:end].max(0) for first, end in zip(rows, ends, strict=True)])
    return np.maximum.reduceat(fewer_rows, columns, axis=1)


def _map(mosaic: Mosaic, level: int, palette: Palette, width: int, height: int) -> Image.Image:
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


def _tile_borders(image: Image.Image, mosaic: Mosaic) -> None:
    header, draw = mosaic.header, ImageDraw.Draw(image, "RGBA")
    for name, tile in header.grid.tiles.items() if header.grid and not header.tile else ():
        edge = tile.geometries[0]
        corners = np.array([[edge.nw_lon, edge.nw_lat], [edge.east, edge.south]])
        left, top, right, bottom = _pixels(header.geometry, corners, *image.size).ravel().tolist()
        draw.rectangle((left, top, right, bottom), outline=BORDER + "70")
        label = f"{name}: missing" if name in mosaic.missing_tiles else name
        draw.text((left + 8, top + 5), label, BORDER, _font(17), stroke_width=2, stroke_fill=NO_ECHO)


def _title(draw: ImageDraw.ImageDraw, header: Header, level: int, width: int) -> None:
    variable, large = header.variables[0], _font(21 if width >= 1000 else 15)
    title = ((variable.kind and variable.kind.title) or variable.name)[:60]
    title += f" at {header.heights[level] / 1000:g} km MSL" if header.heights else ""
    place = header.grid.name + (f", tile {header.tile}" if header.tile else "") if header.grid else ""
    valid = f"{to_datetime(header.valid_time):%Y-%m-%d %H:%M:%S} UTC"
    draw.text((12, _TOP / 2), title, INK, large, "lm")
    draw.text((width - 12, _TOP / 2), valid, INK, large, "rm")
    note = " - ".join(filter(None, (place, "derived locally" if variable.derived else "")))
    draw.text((26 + draw.textlength(title, large), _TOP / 2 + 1), note, FAINT, _font(15 if width >= 1000 else 12), "lm")


def _legend(draw: ImageDraw.ImageDraw, header: Header, palette: Palette, top: int, width: int) -> None:
    variable, font = header.variables[0], _font(14 if width >= 1000 else 11)
    tells = variable.kind is None or variable.kind.tells_coverage
    keys = [("no echo", NO_ECHO), ("no coverage", NO_COVERAGE)] if tells else [("none", NO_ECHO)]
    keys += [("missing tile", MISSING)] if header.grid and not header.tile else []
    key_width = 92 if width >= 1000 else 68
    for number, (label, colour) in enumerate(keys):
        left = width - (len(keys) - number) * key_width
        draw.rectangle((left, top + 12, left + key_width - 12, top + 30), colour, FAINT)
        for foot in range(left + 2, left + key_width - 28, 12) if colour == MISSING else ():
            draw.line((foot, top + 29, foot + 16, top + 13), HATCH, 2)
        draw.text((left + key_width / 2 - 6, top + 33), label, FAINT, font, "ma")
    units = variable.units[:18]
    draw.text((12, top + 21), units, INK, font, "lm")
    start = 30 + draw.textlength(units, font)
    step = (width - len(keys) * key_width - 24 - start) / len(palette.steps)
    for number, colour in enumerate(palette.colours):
        x = start + number * step
        draw.rectangle((x, top + 12, x + step, top + 30), colour)
        label = palette.labels[number] if palette.labels else f"{palette.steps[number]:g}"
        draw.text(
            (x + step / 2 * bool(palette.labels), top + 33), label, INK, _font(11) if palette.labels else font, "mt"
        )


def _compose(mosaic: Mosaic, level: int, palette: Palette, width: int) -> Image.Image:
    place = mosaic.header.geometry
    # Degrees of longitude are narrowed as at the middle latitude, so that shapes look right.
    aspect = (
        place.ny
        * place.dlat
        / (place.nx * place.dlon * max(0.2, math.cos(math.radians((place.nw_lat + place.south) / 2))))
    )
    height = max(1, min(round(width * aspect), round(width * 0.8)))
    map_width = max(1, min(width, round(height / aspect)))
    width = max(map_width, min(width, 1000))
    drawn = _map(mosaic, level, palette, map_width, height)
    _tile_borders(drawn, mosaic)
    image = Image.new("RGB", (width, _TOP + height + _BOTTOM), PAPER)
    image.paste(drawn, ((width - map_width) // 2, _TOP))
    draw = ImageDraw.Draw(image)
    _title(draw, mosaic.header, level, width)
    _legend(draw, mosaic.header, palette, _TOP + height, width)
    return image
