"""How closely a nonlinear equality must hold: a share of its own size, so that no unit matters.

Write it as h = g(x) − target = 0. Its size is how far h has been seen to reach on both sides of 0:

    size = min(max h, max −h)

The shorter side counts, since the longer one grows with the box: x·x − 1 has the size 1 in any
box. The size is learned from the run's results, and so costs no call of a constraint. It only
grows, so a result that was once found feasible stays so.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core import QCOMStrategy
from qcom_adapters.driver._constraints import Layout
from qcom_adapters.driver._objective import Evaluations

# The tolerance, as a share of the size. The local searches meet it about as soon as a wider one,
# and it is still small where h spans many powers of ten.
_SHARE_OF_SIZE = 1e-7
# A target other than 0 is also met to this share of itself, whatever the size.
_SHARE_OF_TARGET = 1e-4
# What is smaller than this share of a number is taken for its rounding.
_ROUNDING = 1e-12
# An h that keeps its sign for so many results, as a square does, has their median for its size.
_FIRST_RESULTS = 20


class Equalities:
    """Widens the columns of equalities by their tolerances. Its state is in the run's notes."""

    def __init__(self, strategy: QCOMStrategy) -> None:
        self._strategy = strategy
        self._tolerances = np.empty(0)

    def widen(self, outcome: Evaluations) -> None:
        """Learn from the results in ``outcome``, and give them the tolerances, in place."""
        for row, layout in outcome.layouts.items():
            columns = outcome.columns[row]
            if columns is None or not layout.targets.size or row >= len(outcome.values):
                continue
            h = layout.misses(columns)
            if np.isfinite(h).all():
                self._learn(h, layout)
            if len(self._tolerances) == len(h):
                columns[layout.sides] = np.array([-h, h]) - self._tolerances

    def _learn(self, h: Floats, layout: Layout) -> None:
        notes = self._strategy.notes
        first, reach = notes.get("equalities") or ([], [[], []])
        if len(reach[0]) != len(h):
            first, reach = [], np.zeros((2, len(h)))
        first, reach = [*first, np.abs(h).tolist()][:_FIRST_RESULTS], np.maximum(reach, [-h, h])
        notes["equalities"] = [first, reach.tolist()]

        size, target = reach.min(axis=0), np.abs(layout.targets)
        if len(first) == _FIRST_RESULTS and not size.all():
            size = np.where(size > 0, size, np.median(first, axis=0))
        most = np.where(target > _ROUNDING * size, _SHARE_OF_TARGET * target, np.inf)
        tolerances = np.maximum(np.minimum(_SHARE_OF_SIZE * size, most), _ROUNDING * target)
        if not np.array_equal(tolerances, self._tolerances):
            self._tolerances = tolerances
            self._judge_the_best_again(layout.of_told())

    def _judge_the_best_again(self, layout: Layout) -> None:
        """An early result, such as ``x0``, may have missed only a tolerance that was unknown."""
        if not 0 < self._strategy.best.violation < np.inf:
            return
        result = self._strategy.result()
        if len(columns := result.constraints) == len(layout.told):
            h = layout.misses(columns)
            columns[layout.sides] = np.array([-h, h]) - self._tolerances
            if (columns <= 0).all():
                self._strategy.observe(result.x, [result.fun], [columns], charge=False, warn=False)
