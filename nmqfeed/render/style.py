"""The colours, sizes and type that the parts of a picture share."""

from functools import cache
from typing import Any

from PIL import ImageFont

PAPER, INK, FAINT, OUTLINE, BORDER = "#161b22", "#f0f3f6", "#aab4c0", "#c3ccd6", "#e3b341"
NO_ECHO, NO_COVERAGE, MISSING, HATCH = "#05080d", "#363c45", "#3a1a22", "#8c3b4a"
TOP, BOTTOM = 44, 62  # pixels of title and of legend


@cache
def sized_font(size: int) -> Any:
    return ImageFont.load_default(size)
