"""Products with D, the matrix of dummies for absorbed effects.

D is stored as `levels`: for each row and effect, the index of its dummy, or -1 in a row that is not used.
"""

import numpy as np
from numpy.typing import NDArray

from snfp_core.kernel.jit import loop
from snfp_core.kernel.records import MATRIX, Floats

Levels = NDArray[np.int32]
_LEVELS = np.zeros((0, 0), np.int32)


@loop(_LEVELS, MATRIX, MATRIX)
def add_by_level(levels: Levels, by_row: Floats, by_level: Floats) -> None:
    """by_level += D' by_row."""
    for row in range(len(levels)):
        for level in levels[row]:
            if level >= 0:
                for column in range(by_row.shape[1]):
                    by_level[level, column] += by_row[row, column]


@loop(_LEVELS, MATRIX, MATRIX)
def add_by_row(levels: Levels, by_level: Floats, by_row: Floats) -> None:
    """by_row += D by_level."""
    for row in range(len(levels)):
        for level in levels[row]:
            if level >= 0:
                for column in range(by_row.shape[1]):
                    by_row[row, column] += by_level[level, column]
