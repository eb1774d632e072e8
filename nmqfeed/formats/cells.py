"""What the cells of a field mean."""

import numpy as np

from nmqfeed.formats.model import Array, Variable


def classify(variable: Variable, cells: Array) -> tuple[Array, Array]:
    """Where there is no echo, and where there is no coverage."""
    no_echo, no_coverage = np.zeros(cells.shape, bool), np.zeros(cells.shape, bool)
    for mask, codes in ((no_echo, variable.no_echo), (no_coverage, variable.no_coverage)):
        for code in codes:
            mask |= cells == code
    if variable.floor is not None:
        no_coverage |= (cells < variable.floor) & ~no_echo
    return no_echo, no_coverage
