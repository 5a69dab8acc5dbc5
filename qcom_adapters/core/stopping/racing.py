"""When to stop a cross-validation early: once its folds so far show that it will not be the best.

A fold's difficulty is common to all trials, so they are compared in pairs on the same folds, as in
Birattari's F-Race and Kuhn's futility analysis.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from qcom_adapters._checks import whole_number
from qcom_adapters.core.history.curves import MAX_FOLDS, Curve

# A trial stops once it is behind by so many standard errors.
_STANDARD_ERRORS = 1.0
# If so many trials have finished and none has reported every fold, the count of folds is wrong.
_INCOMPLETE = 3


def checked_folds(folds: int | None) -> int | None:
    """Return the number of folds, if there are any."""
    return None if folds is None else whole_number("folds", folds, 2, MAX_FOLDS)


def check_fold_count(finished: Sequence[Curve], folds: int) -> None:
    """Refuse to go on if several trials have finished, and none reported every fold."""
    most = max((len(curve.steps) for curve in finished), default=0)
    if len(finished) >= _INCOMPLETE and most < folds:
        raise ValueError(
            f"folds={folds}, but the finished trials have reported at most {most} of the steps "
            f"0 to {folds - 1}: pass the true number of folds, and report each, the last one too."
        )


def check_fold_numbers(steps: Iterable[float], folds: int) -> None:
    """Refuse a step that is no fold's number."""
    for step in steps:
        if not (0 <= step < folds and step == int(step)):
            raise ValueError(
                f"Step {step:g} does not fit folds={folds}: report each fold's own score with its "
                f"number, from 0 to {folds - 1}. For a learning curve, leave out folds."
            )


class Racing:
    """Judges the folds' scores by those of the finished trials, which come best first."""

    def __init__(self, finished: Sequence[Curve], folds: int) -> None:
        scores = [curve.values for curve in finished if len(curve.values) == folds]
        self._scores = np.array([row for row in scores if np.isfinite(row).all()])
        self._folds, self.has_leader = folds, len(self._scores) > 0

    def should_prune(self, curve: Curve, number: int) -> bool:
        """Whether the trial with these scores should stop."""
        done, folds = len(curve.steps), self._folds
        if len(self._scores) < 2 or not 0 < done < folds:
            return False
        # The error of a mean of some folds, as an estimate of the mean of all.
        error = self._deviation() * math.sqrt(1 / done - 1 / folds)
        return self.gap(curve) > _STANDARD_ERRORS * error

    def gap(self, curve: Curve) -> float:
        """Return how far behind the best a trial with some scores would probably end."""
        best = self._scores[0, curve.steps.astype(int)] if self.has_leader else 0.0
        with np.errstate(over="ignore"):
            return float(np.mean(curve.values - best))

    def share_done(self, curve: Curve) -> float:
        """Return the share of the folds that are done."""
        return len(curve.steps) / self._folds

    def _deviation(self) -> float:
        """Of the difference of two good trials on one fold, from the better half's residuals."""
        good = self._scores[: max(math.ceil(len(self._scores) / 2), 2)]
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = good - good.mean(axis=0)
            residuals -= residuals.mean(axis=1, keepdims=True)
            return math.sqrt(2 * np.sum(residuals**2) / ((len(good) - 1) * (self._folds - 1)))
