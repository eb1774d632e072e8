"""One coding of cells for parts that came in several: each GRIB2 level, for one, has its own offset."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmqfeed.catalog.products import NO_COVERAGE, NO_ECHO
from nmqfeed.formats.cells import classify
from nmqfeed.formats.model import Array, Incompatible, Variable
from nmqfeed.mosaic.parts import Part


def _coding(variable: Variable) -> object:
    return variable.scale, variable.offset, set(variable.no_echo), set(variable.no_coverage), variable.floor


def nmq_coding(variable: Variable, scale: float) -> Variable:
    codes = {"no_echo": (round(NO_ECHO * scale),), "no_coverage": (round(NO_COVERAGE * scale),)}
    return replace(variable, scale=scale, offset=0, floor=None, missing=NO_COVERAGE, **codes)  # type: ignore[arg-type]


def common(parts: Sequence[Part]) -> tuple[Variable, np.dtype[Any]]:
    """The parts' own coding where they share an int16 one, so that no cell changes; otherwise NMQ's."""
    first = replace(parts[0].variable, derived=max(part.variable.derived for part in parts))
    if len(units := {part.variable.units.lower().replace(" ", "") for part in parts}) > 1:
        raise Incompatible(f"the inputs give {first.name} in different units: {', '.join(sorted(units))}")
    codes = first.no_echo + first.no_coverage
    if codes and all(part.dtype == "i2" and _coding(part.variable) == _coding(first) for part in parts):
        return first, np.dtype("i2")
    scale = max(1, *(part.variable.scale for part in parts))
    if any(abs(part.variable.offset) % 1 or (scale / part.variable.scale) % 1 for part in parts):
        scale *= 1000
    bounds = [abs(value) for part in parts for value in (part.summary.min, part.summary.max) if value is not None]
    largest = max([-NO_COVERAGE, *bounds]) * scale
    if largest >= 2**31:
        raise Incompatible(f"{first.name} needs more than 32 bits for each cell")
    return nmq_coding(first, scale), np.dtype("i2" if largest < 2**15 else "i4")


def recode(cells: Array, source: Variable, target: Variable, dtype: np.dtype[Any]) -> Array:
    if cells.dtype == dtype and _coding(source) == _coding(target):
        return cells
    if source.scale == target.scale and not source.offset % 1:
        # Wrapping round is harmless: every valid result fits, and the rest is overwritten.
        result: Array = cells.astype(dtype) + np.array(int(source.offset)).astype(dtype)
    else:
        with np.errstate(invalid="ignore"):
            result = np.rint((cells.astype("f8") + source.offset) * (target.scale / source.scale)).astype(dtype)
    no_echo, no_coverage = classify(source, cells)
    result[no_echo], result[no_coverage] = target.no_echo[0], target.no_coverage[0]
    return result
