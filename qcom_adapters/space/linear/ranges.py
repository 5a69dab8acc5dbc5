"""The range that linear constraints leave to each variable, by interval propagation."""

import numpy as np

from qcom_adapters._arrays import Floats

# A round passes a limit on by one constraint. Few that matter travel further.
_ROUNDS = 8
# Each range is widened by this share of the terms behind it, which covers their rounding.
_MARGIN = 1e-12


def implied_ranges(low: Floats, high: Floats, matrix: Floats, limits: Floats) -> Floats:
    """Return a row of lower ends and one of upper ends, which hold every allowed point.

    In a·x ≤ b, a term can be at most b less the least that the other terms can be.
    """
    ranges, (row, column) = np.array([low, high]), matrix.nonzero()
    with np.errstate(all="ignore"):  # an open side gives NaN, which fmin and fmax pass over
        for sign, limit in [(1, limits[:, 1]), (-1, -limits[:, 0])] * _ROUNDS:
            a = sign * matrix[row, column]
            least = (a * ranges[:, column]).min(axis=0)
            total, size = (np.bincount(row, terms, len(matrix)) for terms in (least, np.abs(least)))
            end = ((limit - total + _MARGIN * (size + np.abs(limit)))[row] + least) / a
            np.fmin.at(ranges[1], column[a > 0], end[a > 0])
            np.fmax.at(ranges[0], column[a < 0], end[a < 0])
    return ranges
