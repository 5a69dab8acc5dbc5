"""Telling an objective that has stopped working, as on a full disk, from a region that fails.

After a run of failures that is too long for chance, the best point is evaluated again. It has
worked before, so if it fails too, the points are not to blame.
"""

from __future__ import annotations

import math

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core import Batch, QCOMStrategy
from qcom_adapters.driver._jobs import batch_of
from qcom_adapters.driver._objective import Evaluations
from qcom_adapters.driver._stopping import OUTAGE_STATUS, Stop

# A search that walks into a failing region often loses a few evaluations in a row.
_SHORTEST_STREAK = 10
# The chance that a run whose evaluations fail at random is ever taken for an outage is about this.
_FALSE_ALARM = 1e-4


class Outages:
    """Counts the calls of the objective that worked and that failed, in the run's notes."""

    def __init__(self, strategy: QCOMStrategy, vectorized: bool) -> None:
        self._strategy, self._vectorized = strategy, vectorized
        #: The calls that worked, those that failed before the present streak, and its length.
        self._counts: list[int] = strategy.notes.setdefault("calls", [0, 0, 0])
        self._is_too_long = False  # so a resumed run first tries a new point
        self._recheck: int | None = None  # the id of the best point, while it is evaluated again

    @property
    def is_suspected(self) -> bool:
        """Whether the best point should be evaluated again now."""
        return self._is_too_long and self._recheck is None and self._strategy.best.x is not None

    def recheck(self) -> Batch:
        """Return the best point as a candidate."""
        x = self._strategy.best.x
        self._recheck = self._strategy.claim(None, x)
        return batch_of(x, self._recheck)

    def count(self, batch: Batch, outcome: Evaluations, violations: Floats | None) -> Stop | None:
        """Take results. Return a stop if the best point is among them, and ends no streak."""
        rows = np.isfinite(outcome.values).reshape(len(outcome.values), -1)
        if violations is not None:
            rows = np.hstack([rows, ~np.isnan(violations)])
        points: list[bool] = np.logical_and.reduce(rows, axis=1).tolist()
        worked, failed, streak = self._counts
        for has_worked in [any(points)] if self._vectorized else points:
            if has_worked:
                worked, failed, streak = worked + 1, failed + streak, 0
            else:
                streak += 1
        self._counts[:] = worked, failed, streak
        self._is_too_long = (
            worked > 0
            and streak >= _SHORTEST_STREAK
            and worked * _chance_of(streak, worked, failed) < _FALSE_ALARM
        )
        if batch.ids[0] != self._recheck:
            return None
        self._recheck = None
        if not self._is_too_long:
            return None
        cause = outcome.failures.get(0, (None, "a result that is not finite"))[1]
        return Stop(
            OUTAGE_STATUS,
            f"The last {streak} calls of fun failed, and one was at the best point, which had "
            f"worked: mend the cause, and resume. The last failure was {cause}.",
        )


def _chance_of(streak: int, worked: int, failed: int) -> float:
    """The chance of so many failures in a row after these counts, by Laplace's rule of succession.

    It is the product of (failed + 1 + i) / (worked + failed + 2 + i), for i below ``streak``.
    """
    top, bottom = failed + 1, worked + failed + 2
    rise = math.lgamma(top + streak) - math.lgamma(top)
    return math.exp(rise - math.lgamma(bottom + streak) + math.lgamma(bottom))
