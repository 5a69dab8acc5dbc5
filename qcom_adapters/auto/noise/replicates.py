"""Whether rows at nearly one point, such as 80.1 and 79.8 degrees, differ by noise.

A deterministic f gives close rows too, wherever a search converges or takes finite differences.
So the rows must look like replicates, and differ by more than f's slope can explain.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core.history.results import Results
from qcom_adapters.space import Variables

# Replicates lie within this share of each range. All other rows are this many times further off.
_CLOSE, _ISOLATION = 0.02, 4.0
# Measured settings scatter on one scale, and a converging search's steps shrink by far more.
_MOST_SHRINKING = 30.0
# Noise is this many times steeper than f is between any two settings, of so many at least.
_STEEPER, _FEWEST_SETTINGS = 2.0, 3
# It is also at least this share of the range of the values.
_LEAST_CHANGE = 0.002


def differ(variables: Variables, rows: Results, new: Ints, judged: Mask) -> bool:
    """Whether a ``new`` row, and most ``judged`` ones with a close row, differ from it by noise.

    The rows all have a value, and come oldest first.
    """
    table = _Table(variables, rows)
    if not any(table.slope_to_replicates(row) > 0 for row in new.tolist()):
        return False
    limit = _STEEPER * table.steepest_slope()
    slopes = np.array([table.slope_to_replicates(row) for row in np.flatnonzero(judged).tolist()])
    return bool(np.count_nonzero(slopes > limit) > np.count_nonzero(slopes <= limit))


class _Table:
    """Rows, and the distances between them in the unit cube."""

    def __init__(self, variables: Variables, rows: Results) -> None:
        self._u, self._values = np.nan_to_num(rows.u, nan=-1.0), rows.value
        self._levels = np.nan_to_num(variables.canonical(rows.x)[:, variables.step > 0], nan=-1.0)
        self._least_change = _LEAST_CHANGE * np.ptp(rows.value)
        self._best = int(rows.ranking()[0])

    def _seen_from(self, row: int) -> tuple[Floats, Floats, Mask]:
        """Each row's distance from this one, its change of value, and whether it is close."""
        offsets = np.abs(self._u - self._u[row])
        is_close = (offsets <= _CLOSE).all(axis=1) & (self._levels == self._levels[row]).all(axis=1)
        return np.linalg.norm(offsets, axis=1), np.abs(self._values - self._values[row]), is_close

    def slope_to_replicates(self, row: int) -> float:
        """The steepest slope to a close row: 0 if those are no replicates, and NaN for none."""
        distances, changes, is_close = self._seen_from(row)
        is_near = is_close & (distances > 0)
        if not is_near.any():
            return np.nan
        nearest, furthest = distances[is_near].min(), distances[is_near].max()
        is_isolated = (distances[~is_close] > _ISOLATION * furthest).all()
        if not is_isolated or furthest > _MOST_SHRINKING * nearest:
            return 0.0
        if np.flatnonzero(is_close)[-1] == self._best:  # perhaps a search's step into a sharp dip
            is_near[self._best] = False
            if row == self._best or not is_near.any():
                return np.nan
        is_near &= changes > self._least_change
        return float((changes[is_near] / distances[is_near]).max(initial=0.0))

    def steepest_slope(self) -> float:
        """The steepest slope between rows that are not close. inf if there are too few."""
        steepest, settings = 0.0, 0
        for row in range(len(self._u)):
            distances, changes, is_close = self._seen_from(row)
            is_far = ~is_close & (distances > 0)
            steepest = (changes[is_far] / distances[is_far]).max(initial=steepest)
            settings += int(is_close.argmax() == row)
        return steepest if settings >= _FEWEST_SETTINGS else np.inf
