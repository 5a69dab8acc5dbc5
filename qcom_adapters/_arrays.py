"""Names for the array types."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]


def any_in_row(table: Mask) -> Mask:
    """Return for each row whether it holds a True."""
    found: Mask = np.logical_or.reduce(table, axis=1)
    return found
