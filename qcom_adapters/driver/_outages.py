"""Telling an objective that has stopped working, as on a full disk, from a region that fails.

After a run of failures that is too long for chance, the best point is evaluated again. It has
worked before, so if it fails too, the points are not to blame.
"""

from __future__ import annotations

import math

from qcom_adapters.core import QCOMStrategy

# A search that walks into a failing region often loses a few evaluations in a row.
_SHORTEST_STREAK = 10
# The chance that a run whose evaluations fail at random is ever taken for an outage is about this.
_FALSE_ALARM = 1e-4


class Streaks:
    """Counts the calls of the objective that worked and that failed, in the run's notes."""

    def __init__(self, strategy: QCOMStrategy) -> None:
        #: The calls that worked, those that failed before the present streak, and its length.
        self._counts: list[int] = strategy.notes.setdefault("calls", [0, 0, 0])
        #: Whether the streak is too long for chance. A resumed run first tries a new point.
        self.is_suspicious = False

    @property
    def length(self) -> int:
        """The number of the latest calls that have all failed."""
        return self._counts[2]

    def count(self, calls: list[bool]) -> None:
        """Take for each call, in order, whether it worked."""
        worked, failed, streak = self._counts
        for has_worked in calls:
            if has_worked:
                worked, failed, streak = worked + 1, failed + streak, 0
            else:
                streak += 1
        self._counts[:] = worked, failed, streak
        self.is_suspicious = (
            worked > 0
            and streak >= _SHORTEST_STREAK
            and worked * _chance_of(streak, worked, failed) < _FALSE_ALARM
        )


def _chance_of(streak: int, worked: int, failed: int) -> float:
    """The chance of so many failures in a row after these counts, by Laplace's rule of succession.

    It is the product of (failed + 1 + i) / (worked + failed + 2 + i), for i below ``streak``.
    """
    top, bottom = failed + 1, worked + failed + 2
    rise = math.lgamma(top + streak) - math.lgamma(top)
    return math.exp(rise - math.lgamma(bottom + streak) + math.lgamma(bottom))
