"""A picture of one plane, with its title, outlines and legend."""

import io
import math
from collections.abc import Iterable

from PIL import Image, ImageDraw

from nmqfeed.catalog import Catalog
from nmqfeed.decoding.reader import StrPath
from nmqfeed.formats.model import Incompatible
from nmqfeed.mosaic.convert import require_products
from nmqfeed.mosaic.parts import Parts
from nmqfeed.mosaic.stitch import Box, Mosaic
from nmqfeed.render import palettes
from nmqfeed.render.captions import draw_legend, draw_title
from nmqfeed.render.maps import draw_map, draw_tile_borders
from nmqfeed.render.palettes import Palette
from nmqfeed.render.style import BOTTOM, PAPER, TOP

WIDTH = 1400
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
    drawn = draw_map(mosaic, level, palette, map_width, height)
    draw_tile_borders(drawn, mosaic)
    image = Image.new("RGB", (width, TOP + height + BOTTOM), PAPER)
    image.paste(drawn, ((width - map_width) // 2, TOP))
    draw = ImageDraw.Draw(image)
    draw_title(draw, mosaic.header, level, width)
    draw_legend(draw, mosaic.header, palette, TOP + height, width)
    return image
