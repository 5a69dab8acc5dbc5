"""How closely a nonlinear equality must hold: a share of its own size, so that no unit matters.

Write it as h = g(x) − target = 0. Its size is how far h has been seen to reach on both sides of 0:

    size = min(max h, max −h)

The shorter side counts, since the longer one grows with the box: x·x − 1 has the size 1 in any
box. The size is learned from the run's results, and so costs no call of a constraint.

The tolerance begins tight, since h may span many powers of ten, and the local searches mostly meet
that. It widens in a run that goes on with no feasible result. It never shrinks, so a result that
was once found feasible stays so.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core import QCOMStrategy
from qcom_adapters.driver._constraints import Layout
from qcom_adapters.driver._objective import Evaluations

# The tolerance, as a share of the size.
_TIGHT_SHARE = 1e-8
# A very wide box overstates the size. So the tolerance passes CEC 2006's only by widening.
_FIRST_MOST = 1e-4
# While no result is feasible, it grows tenfold as each of these shares of the run is spent.
_WIDENINGS = (0.3, 0.4, 0.5, 0.6)
# For that, a longer run counts as having this many evaluations for each variable.
_HORIZON = 250
# A target other than 0 is also met to this share of itself, whatever the size.
_SHARE_OF_TARGET = 1e-4
# What is smaller than this share of a number is taken for its rounding.
_ROUNDING = 1e-12
# Before h has been seen on both sides, a start may miss by this share of the one side, or of 1.
_LAST_DIGITS = 1e-15
# An h that keeps its sign, as a square does, has no size. Once the tolerance widens, it takes its
# median over so many of the latest results.
_LATEST_RESULTS = 20


class Equalities:
    """Widens the columns of equalities by their tolerances. Its state is in the run's notes."""

    def __init__(self, strategy: QCOMStrategy) -> None:
        self._strategy = strategy
        self._tolerances = np.empty(0)

    def widen(self, outcome: Evaluations) -> None:
        """Learn from the results in ``outcome``, and give them the tolerances, in place."""
        rows = [
            (columns, layout, layout.misses(columns))
            for row, layout in outcome.layouts.items()
            if layout.targets.size
            and row < len(outcome.values)
            and (columns := outcome.columns[row]) is not None
        ]
        for _, layout, h in rows:
            if np.isfinite(h).all():
                self._learn(h, layout)
        for columns, layout, h in rows:
            if len(self._tolerances) == len(h):
                columns[layout.sides] = np.array([-h, h]) - self._tolerances

    def _learn(self, h: Floats, layout: Layout) -> None:
        notes = self._strategy.notes
        latest, learned = notes.get("equalities") or ([], [[]])
        if len(learned[0]) != len(h):
            latest, learned = [], np.zeros((3, len(h)))
        latest = [*latest, np.abs(h).tolist()][-_LATEST_RESULTS:]
        reach: Floats = np.maximum(learned[:2], [-h, h])
        before: Floats = np.array(learned[2])

        size, target, widenings = reach.min(axis=0), np.abs(layout.targets), self._widenings()
        if widenings and not size.all():
            size = np.where(size > 0, size, np.median(latest, axis=0))
        most = np.where(target > _ROUNDING * size, _SHARE_OF_TARGET * target, np.inf)
        most = most if widenings else np.minimum(most, _FIRST_MOST)
        wanted = np.minimum(_TIGHT_SHARE * 10**widenings * size, most)
        last_digits = _LAST_DIGITS * np.minimum(reach.max(axis=0), 1.0)
        self._tolerances = np.max([before, wanted, _ROUNDING * target, last_digits], axis=0)
        notes["equalities"] = [latest, [*reach.tolist(), self._tolerances.tolist()]]
        if (self._tolerances > before).any():
            self._judge_the_best_again(layout.of_told())

    def _widenings(self) -> int:
        """By how many powers of ten to widen now: 0, unless a new stage finds nothing feasible."""
        strategy = self._strategy
        horizon = min(strategy.budget or np.inf, _HORIZON * strategy.n_variables)
        stage = sum(strategy.nfev >= share * horizon for share in _WIDENINGS)
        is_new, strategy.notes["widenings"] = stage != strategy.notes.get("widenings"), stage
        return stage if is_new and strategy.best.violation > 0 else 0

    def _judge_the_best_again(self, layout: Layout) -> None:
        """An earlier result, such as ``x0``, may have missed only the tolerance of its time."""
        if not 0 < self._strategy.best.violation < np.inf:
            return
        result = self._strategy.result()
        if len(columns := result.constraints) == len(layout.told):
            h = layout.misses(columns)
            columns[layout.sides] = np.array([-h, h]) - self._tolerances
            if (columns <= 0).all():
                self._strategy.observe(result.x, [result.fun], [columns], charge=False, warn=False)
