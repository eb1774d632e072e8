"""The title above a map and the legend below it."""

from PIL import ImageDraw

from nmqfeed.formats.model import Header
from nmqfeed.render.palettes import Palette
from nmqfeed.render.style import (
    FAINT,
    HATCH,
    INK,
    MISSING,
    NO_COVERAGE,
    NO_ECHO,
    TOP,
    sized_font,
)
from nmqfeed.util.times import to_datetime


def draw_title(draw: ImageDraw.ImageDraw, header: Header, level: int, width: int) -> None:
    variable, large = header.variables[0], sized_font(21 if width >= 1000 else 15)
    title = ((variable.kind and variable.kind.title) or variable.name)[:60]
    title += f" at {header.heights[level] / 1000:g} km MSL" if header.heights else ""
    place = header.grid.name + (f", tile {header.tile}" if header.tile else "") if header.grid else ""
    valid = f"{to_datetime(header.valid_time):%Y-%m-%d %H:%M:%S} UTC"
    draw.text((12, TOP / 2), title, INK, large, "lm")
    draw.text((width - 12, TOP / 2), valid, INK, large, "rm")
    note = " - ".join(filter(None, (place, "derived locally" if variable.derived else "")))
    draw.text(
        (26 + draw.textlength(title, large), TOP / 2 + 1), note, FAINT, sized_font(15 if width >= 1000 else 12), "lm"
    )


def draw_legend(draw: ImageDraw.ImageDraw, header: Header, palette: Palette, top: int, width: int) -> None:
    variable, font = header.variables[0], sized_font(14 if width >= 1000 else 11)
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
            (x + step / 2 * bool(palette.labels), top + 33),
            label,
            INK,
            sized_font(11) if palette.labels else font,
            "mt",
        )
