"""The colours and type that the parts of a picture share."""

from functools import cache

from PIL import ImageFont

PAPER = "#161b22"
INK = "#f0f3f6"
FAINT = "#aab4c0"
OUTLINE = "#c3ccd6"
TILE_BORDER = "#e3b341"

# The three kinds of nothing. A missing tile is hatched.
NO_ECHO = "#05080d"
NO_COVERAGE = "#363c45"
MISSING = "#3a1a22"
HATCH = "#8c3b4a"
HATCH_SPACING = 12  # pixels
HATCH_WIDTH = 2


@cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)
