"""Variables without effect: the models leave them out, and every step gives them new values.

A variable that stayed where it is would look settled, and Optuna's importances take that for
importance. The models only raise the suspicion. The proof is a test: the centre with that one
variable far away, whose readings must all be the centre's. So a weak variable fails it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region.neighbours import Neighbours
from qcom_adapters.core.results import Results
from qcom_adapters.core.run import Run
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Flags

# A variable is tested if it changes no model by more than this share of what the strongest does.
_SUSPECT = 0.05
# Readings are equal within this share of the largest nearby, and coordinates within this distance.
_ROUNDING = 1e-13
# A test takes the furthest of so many random values.
_DRAWS = 8
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass
class Idleness:
    """What the tests of one trust region have shown, for each variable."""

    is_idle: Flags
    is_tested: Flags
    #: The variables that the trial tests. There are none if it is no test.
    under_test: Flags

    @classmethod
    def unknown(cls, n: int) -> Idleness:
        """Return the state before any test."""
        return cls(*np.zeros((3, n), bool))

    def first_test(
        self, run: Run, near: Neighbours, effects: Floats, rng: np.random.Generator
    ) -> Floats | None:
        """Return the point that tests a category or the weakest variable, if one is due."""
        variables, frame = run.variables, near.frame
        is_open = ~(self.is_idle | near.is_inactive)
        if variables.linear is not None:  # such a variable cannot move alone
            is_open &= ~variables.linear.matrix[:, variables.free].any(axis=0)
        is_suspect = is_open & variables.choice[variables.free]
        effects = np.where(is_open & frame.moves, effects, np.inf)
        is_suspect[effects.argmin()] |= effects.min() < _SUSPECT
        if not (is_suspect := is_suspect & ~self.is_tested).any():
            return None
        j = int(is_suspect.argmax())
        self.under_test[j] = True
        draws = np.array([moves.redraw(variables, frame.centre, j, rng) for _ in range(_DRAWS)])
        return variables.snap(draws[[np.abs(draws[:, j] - frame.centre[j]).argmax()]]).ravel()

    def second_test(self, centre: Floats, surprise: Floats) -> Floats:
        """Return the point that tests whether a surprising result is due to the idle variables."""
        self.under_test = self.is_idle.copy()
        return np.where(self.is_idle & ~np.isnan(surprise), surprise, centre)

    def judge(self, near: Neighbours, rows: Results, test: Floats) -> None:
        """Conclude a test from the results that differ from it only in what may be idle."""
        tested, self.under_test = self.under_test, np.zeros_like(self.under_test)
        differs = np.abs(rows.u - test) > _ROUNDING
        twins = rows[np.flatnonzero(~differs[:, ~(tested | self.is_idle)].any(axis=1))]
        has_pair = len(np.unique(twins.u[:, tested], axis=0)) > 1  # the test may be lost
        table = near.read(twins)
        sizes = np.fmax.reduce(np.abs(near.readings), axis=0, initial=0.0)
        is_equal = np.isclose(table, table[:1], _ROUNDING, _ROUNDING * sizes, equal_nan=True)
        self.is_idle[tested] = has_pair and is_equal.all()
        self.is_tested |= tested

    def varied(self, run: Run, points: Floats, slot: int = 0) -> Floats:
        """Return the rows of the slots from ``slot`` on, with new values for the idle variables.

        They follow the golden ratio's sequence, in which any few in a row cover the range evenly.
        """
        if not self.is_idle.any():
            return points
        counts = run.known + slot + np.arange(len(points))[:, None]
        values = (_GOLDEN_RATIO * counts + np.sqrt(np.arange(len(self.is_idle)))) % 1
        return np.where(self.is_idle, run.variables.snap(values), points)
