"""The 2-D storm products of columns of reflectivity, by the rules of NSSL's 2006 mosaic program (docs/convert.md)."""

import numpy as np

from nmqfeed.catalog.products import DERIVABLE, NMQ_PRODUCTS
from nmqfeed.formats.model import Array

_NO_ECHO, _NO_COVERAGE = -990, -9990
_KFT = 304.8
_LAYERS = {"lcr_low": (0, 24), "lcr_high": (24, 60), "lcr_super": (33, 60)}

# By reflectivity in tenths of dBZ, from 0.
_DBZ = np.arange(1501) / 10
_LIQUID = (3.44e-6 * 10 ** (np.minimum(_DBZ, 55) / 10 * 4 / 7) * (_DBZ > 5)).astype("f4")
_HAIL = (5e-6 * 10 ** (0.084 * _DBZ) * np.clip((_DBZ - 40) / 10, 0, 1)).astype("f4")


def _highest(mask: Array) -> Array:
    """The last true level of each column, or -1. A maximum along the levels is many times faster than argmax."""
    numbers = np.arange(1, len(mask) + 1, dtype="u1" if len(mask) < 255 else "u2")
    highest: Array = (mask * numbers[:, None]).max(0).astype(np.intp) - 1
    return highest


def _lowest(mask: Array) -> Array:
    """The first true level of each column, or the number of levels."""
    return len(mask) - 1 - _highest(mask[::-1])


def _at(z: Array, levels: Array) -> Array:
    picked: Array = z.take(levels.clip(0, len(z) - 1) * z.shape[1] + np.arange(z.shape[1]))
    return picked


def products(z: Array, heights: Array, ground: Array, freezing: Array, minus20: Array) -> dict[str, Array]:
    """From `z`, (level, column) in tenths of dBZ, and heights in metres, to the int16 cells of NMQ files."""
    cells = {
        name: np.full(z.shape[1], NMQ_PRODUCTS[name].missing * NMQ_PRODUCTS[name].scale, "i2") for name in DERIVABLE
    }

    def put(name: str, where: Array, values: Array, valid: Array) -> None:
        cells[name][where[valid]] = np.rint(values[valid] * NMQ_PRODUCTS[name].scale).clip(-32767, 32767)

    h = heights[:, None]
    below = np.diff(heights, prepend=0.0)  # each level's distance from the one below it
    above = np.append(below[1:], below[-1])
    cells["cref"] = z.max(0)
    for name, (bottom, top) in _LAYERS.items():
        first, stop = np.searchsorted(heights, [bottom * _KFT, top * _KFT], "right")
        cells[name] = z[first if bottom else 0 : stop].max(0, initial=_NO_COVERAGE)

    # Comparing level numbers in bytes is much cheaper than comparing heights.
    numbers = np.arange(len(z), dtype="u1" if len(z) < 255 else "u2")[:, None]

    def first_at_or_above(levels: Array, limits: Array) -> Array:
        return np.searchsorted(levels, limits).astype(numbers.dtype)

    low_top = first_at_or_above(heights, ground + 4000)
    reach = int(low_top.max()) + 1
    low = z[:reach] if low_top.min() + 1 == reach else np.where(numbers[:reach] <= low_top, z[:reach], _NO_COVERAGE)
    cells["lcref"] = low.max(0)

    bases = heights - above / 2
    usable = (z != _NO_COVERAGE) & (numbers >= first_at_or_above(bases, ground))
    usable[:-1] &= (z[:-1] != _NO_ECHO) | (z[1:] <= _NO_ECHO)
    level = _lowest(usable)
    cells["hsr"] = np.where(level < len(z), _at(z, level), _NO_COVERAGE)
    put("hsrh", np.arange(z.shape[1]), (bases.take(level, mode="clip") - ground) / 1000, level < len(z))

    # The rest needs an echo, which few columns have.
    echo = np.flatnonzero(cells["cref"] > 0)
    z, ground = z.take(echo, axis=1), ground[echo]
    for name, peak in (("hgt_cref", cells["cref"][echo]), ("hgt_lcref", cells["lcref"][echo])):
        put(name, echo, heights.take(_lowest(z == peak), mode="clip") / 1000, peak > 0)

    for name, threshold in (("etp18", 180), ("strmtop30", 300)):
        level = _highest(z >= threshold)
        here, over = _at(z, level).astype(float), _at(z, level + 1).clip(0)
        share = np.where(level == len(z) - 1, 0.5, (here - threshold) / np.maximum(here - over, 1))
        put(name, echo, (heights[level] + above[level] * share) / 1000, level >= 0)

    level = _lowest(z > 50)
    filled = np.where(numbers < level.astype(numbers.dtype), _at(z, level), z) * (
        numbers >= first_at_or_above(heights, ground)
    )
    vil, depth = np.zeros((2, len(echo)), "f4")
    for cut, thickness in zip(filled, below.astype("f4"), strict=True):
        vil += _LIQUID.take(cut, mode="clip") * thickness
        depth += (cut > 50) * thickness
    put("vil", echo, vil, depth > 0)
    put("vilD", echo, 1000 * vil / depth.clip(1), depth > 0)

    hail = np.flatnonzero(cells["cref"][echo] > 400)
    z, hail = z.take(hail, axis=1), echo[hail]
    freezing, minus20 = freezing[hail].astype("f4"), minus20[hail].astype("f4")
    weight = ((h.astype("f4") - freezing) / (minus20 - freezing)).clip(0, 1)
    shi = 0.1 * np.einsum("k,kc,kc->c", np.append(above[0], below[1:]), weight, _HAIL.take(z, mode="clip"))
    posh = 29 * np.log(shi.clip(0.1) / np.maximum(20, 57.5 * freezing / 1000 - 121)) + 50
    put("shi", hail, shi, shi > 0.1)
    put("posh", hail, posh.clip(max=100), (shi > 0.1) & (posh > 0))
    put("mehs", hail, (2.54 * np.sqrt(shi)).clip(max=100), shi > 0.1)
    return cells
