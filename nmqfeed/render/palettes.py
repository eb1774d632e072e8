"""The colours for each kind of product. A value takes the colour of the last step that it reaches."""

import math
from typing import NamedTuple

import numpy as np

from nmqfeed.formats.model import Array, Variable
from nmqfeed.mosaic.parts import ValueRange


class Palette(NamedTuple):
    steps: list[float]
    colours: list[str]  # one for each step
    labels: list[str] | None = None  # for categories
    hides_zero: bool = False  # zero is "nothing there", and is drawn as no echo

    def places(self, values: Array) -> Array:
        """Each value's place in `colours`. A category must be met exactly, or it takes the last place."""
        reached: Array = (np.searchsorted(self.steps, values, "right") - 1).clip(min=0)
        if not self.labels:
            return reached
        is_listed = np.take(self.steps, reached) == values
        return np.where(is_listed, reached, len(self.steps) - 1)

    def hides(self, values: Array) -> Array:
        """Where a value means that nothing is there."""
        if not self.hides_zero:
            return np.zeros(values.shape, bool)
        hidden: Array = values <= 0 if self.labels else values == 0
        return hidden


class _Category(NamedTuple):
    value: float
    label: str
    colour: str


def _scale(steps: str, colours: str, *, hides_zero: bool = False) -> Palette:
    return Palette(
        steps=[float(step) for step in steps.split()],
        colours=[f"#{colour}" for colour in colours.split()],
        hides_zero=hides_zero,
    )


def _categories(listed: list[_Category]) -> Palette:
    """The last colour is for any value that is not listed."""
    categories = [*listed, _Category(math.inf, "other", "8d6e63")]
    return Palette(
        steps=[category.value for category in categories],
        colours=[f"#{category.colour}" for category in categories],
        labels=[category.label for category in categories],
        hides_zero=True,
    )


# From 5 dBZ up, the National Weather Service's reflectivity scale.
_RAINBOW = "04e9e7 019ff4 2b3cf4 02fd02 01c501 008e00 fdf802 e5bc00 fd9500 fd0000 d40000 a00000 f800fd 9854c6 fdfdfd"
_REFLECTIVITY = _scale("-30 -10 0 5 10 15 20 25 30 35 40 45 50 55 60 65 70 75", f"26405c 3a6088 5c8fb0 {_RAINBOW}")
_PRECIPITATION = _scale("0 .5 1 2 4 6 10 15 20 30 40 50 75 100 150", _RAINBOW, hides_zero=True)
_BY_UNITS = {
    "dbz": _REFLECTIVITY,
    "km": _scale("0 1 2 3 4 5 6 7 8 9 10 12 14 16 18", _RAINBOW),
    "m": _scale("0 1000 2000 3000 4000 5000 6000 7000 8000 9000 10000 12000 14000 16000 18000", _RAINBOW),
    "kg/m2": _scale("0 1 2 4 7 10 15 20 25 30 35 40 50 60 70", _RAINBOW, hides_zero=True),
    "g/m3": _scale("0 .25 .5 .75 1 1.5 2 2.5 3 3.5 4 4.5 5 6 8", _RAINBOW, hides_zero=True),
    "%": _scale(
        "0 10 20 30 40 50 60 70 80 90",
        "04e9e7 019ff4 2b3cf4 02fd02 008e00 fdf802 fd9500 fd0000 a00000 f800fd",
        hides_zero=True,
    ),
    "mm": _PRECIPITATION,
    "mm/hr": _PRECIPITATION,
}
_MRMS_FLAGS = _categories(
    [
        _Category(1, "warm stratiform", "03a9f4"),
        _Category(3, "snow", "fdfdfd"),
        _Category(6, "convective", "fd3000"),
        _Category(7, "hail", "f800fd"),
        _Category(10, "cool stratiform", "6bf0d8"),
        _Category(91, "tropical strat.", "01c501"),
        _Category(96, "tropical conv.", "fdf802"),
    ]
)
# The NMQ specification does not number its categories, so they are shown by number.
_NMQ_COLOURS = ("03a9f4", "9ad0ec", "fdfdfd", "9854c6", "01c501", "fd3000", "f800fd", "fd9500", "fdf802", "6bf0d8")
_NMQ_FLAGS = _categories([_Category(number, str(number), colour) for number, colour in enumerate(_NMQ_COLOURS, 1)])
# 100% of the flash flood guidance is where flooding is expected to begin, so yellow starts there.
_OF_GUIDANCE = _scale("0 10 25 50 70 85 100 125 150 175 200 250 300 400 500", _RAINBOW, hides_zero=True)
_BY_NAME = {
    **{f"flash_qpe_ffg{period}": _OF_GUIDANCE for period in ("01h", "03h", "06h", "max")},
    "shi": _scale("0 5 10 20 30 40 50 60 80 100 150 250 400 600 1000", _RAINBOW, hides_zero=True),
    "mergedrhohv": _scale(".2 .45 .65 .75 .8 .85 .9 .93 .95 .96 .97 .98 .99 1 1.05", _RAINBOW),
    "mergedzdr": _scale("-4 -2 -.5 0 .25 .5 1 1.5 2 2.5 3 4 5 6 8", _RAINBOW),
    "precipflag": _MRMS_FLAGS,
    "pcp_flag": _NMQ_FLAGS,
    "pcp_type": _NMQ_FLAGS,
    "cs_pcp_flag": _NMQ_FLAGS,
}


def choose(variable: Variable, values: ValueRange | None) -> Palette:
    """The customary scale, or an even one over the values for a product that has none."""
    units = variable.units.lower().replace(" ", "").replace("^", "").removesuffix("msl").removesuffix("agl")
    customary = _BY_NAME.get(variable.name.lower()) or _BY_UNITS.get(units)
    return customary or _even_scale(values or ValueRange(0, 0))


def _even_scale(values: ValueRange) -> Palette:
    colours = [f"#{colour}" for colour in _RAINBOW.split()]
    exact_step = (values.high - values.low) / (len(colours) - 1)
    step = _round_up(exact_step) if exact_step else 1
    steps = (math.floor(values.low / step) + np.arange(len(colours))) * step
    return Palette(steps.round(9).tolist(), colours, hides_zero=True)


def _round_up(number: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power: float = 10 ** math.floor(math.log10(number))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= number)
