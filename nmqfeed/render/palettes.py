"""The colours for each kind of product. A value takes the colour of the last step that it reaches."""

import math
from typing import NamedTuple

import numpy as np

from nmqfeed.formats.model import Array, Variable


class Palette(NamedTuple):
    steps: list[float]
    colours: list[str]
    labels: list[str] | None = None  # for categories
    dry: bool = False  # zero is "nothing there", and is drawn as no echo

    def places(self, values: Array) -> Array:
        """Each value's place in `colours`."""
        reached: Array = (np.searchsorted(self.steps, values, "right") - 1).clip(0)
        return (
            np.where(np.take(self.steps, reached) == values, reached, len(self.steps) - 1) if self.labels else reached
        )


def _palette(steps: str, colours: str, *, dry: bool = False) -> Palette:
    return Palette([float(step) for step in steps.split()], [f"#{colour}" for colour in colours.split()], dry=dry)


def _categories(entries: dict[int, tuple[str, str]]) -> Palette:
    """The last colour is for any value that is not listed."""
    labels, colours = zip(*entries.values(), ("other", "8d6e63"), strict=True)
    return Palette([*entries, math.inf], [f"#{colour}" for colour in colours], list(labels), dry=True)


# From 5 dBZ up, the National Weather Service's reflectivity scale.
_RAINBOW = "04e9e7 019ff4 2b3cf4 02fd02 01c501 008e00 fdf802 e5bc00 fd9500 fd0000 d40000 a00000 f800fd 9854c6 fdfdfd"
_REFLECTIVITY = _palette("-30 -10 0 5 10 15 20 25 30 35 40 45 50 55 60 65 70 75", f"26405c 3a6088 5c8fb0 {_RAINBOW}")
_BY_UNITS = {
    "dbz": _REFLECTIVITY,
    "km": _palette("0 1 2 3 4 5 6 7 8 9 10 12 14 16 18", _RAINBOW),
    "m": _palette("0 1000 2000 3000 4000 5000 6000 7000 8000 9000 10000 12000 14000 16000 18000", _RAINBOW),
    "kg/m2": _palette("0 1 2 4 7 10 15 20 25 30 35 40 50 60 70", _RAINBOW, dry=True),
    "g/m3": _palette("0 .25 .5 .75 1 1.5 2 2.5 3 3.5 4 4.5 5 6 8", _RAINBOW, dry=True),
    "%": _palette(
        "0 10 20 30 40 50 60 70 80 90",
        "04e9e7 019ff4 2b3cf4 02fd02 008e00 fdf802 fd9500 fd0000 a00000 f800fd",
        dry=True,
    ),
    "mm": _palette("0 .5 1 2 4 6 10 15 20 30 40 50 75 100 150", _RAINBOW, dry=True),
}
_BY_UNITS["mm/hr"] = _BY_UNITS["mm"]
_FLAGS = {
    1: ("warm stratiform", "03a9f4"),
    3: ("snow", "fdfdfd"),
    6: ("convective", "fd3000"),
    7: ("hail", "f800fd"),
    10: ("cool stratiform", "6bf0d8"),
    91: ("tropical strat.", "01c501"),
    96: ("tropical conv.", "fdf802"),
}
_NUMBERED = ("03a9f4", "9ad0ec", "fdfdfd", "9854c6", "01c501", "fd3000", "f800fd", "fd9500", "fdf802", "6bf0d8")
_BY_NAME = {
    "shi": _palette("0 5 10 20 30 40 50 60 80 100 150 250 400 600 1000", _RAINBOW, dry=True),
    "mergedrhohv": _palette(".2 .45 .65 .75 .8 .85 .9 .93 .95 .96 .97 .98 .99 1 1.05", _RAINBOW),
    "mergedzdr": _palette("-4 -2 -.5 0 .25 .5 1 1.5 2 2.5 3 4 5 6 8", _RAINBOW),
    "precipflag": _categories(_FLAGS),
    # The NMQ specification does not number its categories, so they are shown by number.
    "pcp_flag": _categories({number: (str(number), colour) for number, colour in enumerate(_NUMBERED, 1)}),
}
_BY_NAME["pcp_type"] = _BY_NAME["cs_pcp_flag"] = _BY_NAME["pcp_flag"]


def choose(variable: Variable, low: float | None, high: float | None) -> Palette:
    """The customary scale, or an even one from `low` to `high` for a product that has none."""
    units = variable.units.lower().replace(" ", "").replace("^", "").removesuffix("msl").removesuffix("agl")
    if known := _BY_NAME.get(variable.name.lower()) or _BY_UNITS.get(units):
        return known
    low, high = low or 0, high or 0
    rough = (high - low) / 14 or 1
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    steps = (math.floor(low / step) + np.arange(15)) * step
    return Palette(steps.round(9).tolist(), _REFLECTIVITY.colours[3:], dry=True)
