"""Variables without effect: the models leave them out, and every step gives them new values.

A variable that stayed where it is would look settled, and Optuna's importances take that for
importance. The models only raise the suspicion. The proof is a test: the centre with that one
variable far away, whose readings must all be the centre's. So a weak variable fails it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region.neighbours import Neighbours
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Flags, Value

# A variable is tested if it changes no model by more than this share of what the strongest does.
_SUSPECT = 0.05
# Readings are equal within this share of the largest nearby, and coordinates within this distance.
_ROUNDING = 1e-13
# A move of this length shows the noise. A change within so many times the noise counts as none.
_NUDGE, _WITHIN_NOISE = 1e-3, 10.0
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
    #: The change of value over a nudge of an idle variable. NaN until one is asked.
    noise: Value = math.nan

    @classmethod
    def unknown(cls, n: int) -> Idleness:
        """Return the state before any test."""
        return cls(np.zeros(n, bool), np.zeros(n, bool), np.zeros(n, bool))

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

    def judge(self, near: Neighbours, rows: Results, test: Floats) -> Floats | None:
        """Conclude a test, or return a point that shows whether the change in it was mere noise."""
        if not self.under_test.any():
            return None
        tested, differs = self.under_test, np.abs(rows.u - test) > _ROUNDING
        twins = rows[np.flatnonzero(~differs[:, ~(tested | self.is_idle)].any(axis=1))]
        table, places = near.read(twins), twins.u[:, tested]
        is_close = (np.abs(places - test[tested]) < 2 * _NUDGE).all(axis=1)
        noise = np.fmax(self.noise, np.ptp(table[is_close, 0]) if is_close.any() else 0.0)
        tolerances = _ROUNDING * np.fmax.reduce(np.abs(near.readings), axis=0, initial=0.0)
        tolerances[0] = np.fmax(tolerances[0], _WITHIN_NOISE * noise)
        # NumPy 1's isclose cannot take a tolerance for each column if there is a NaN.
        is_equal = np.abs(table - table[:1]) <= tolerances + _ROUNDING * np.abs(table[:1])
        is_equal |= np.isnan(table) & np.isnan(table[:1])
        can_nudge = math.isnan(self.noise) and not near.frame.variables.discrete[tested].any()
        if can_nudge and not is_equal[:, 0].all() and is_equal[:, 1:].all():
            self.noise = 0.0
            return np.where(tested, test + np.where(test < 0.5, _NUDGE, -_NUDGE), test)
        # The test's own result may be lost.
        self.is_idle[tested] = is_idle = len(np.unique(places, axis=0)) > 1 and is_equal.all()
        if is_idle and noise > 0:  # else the nudge has measured a slope
            self.noise = float(noise)
        self.is_tested, self.under_test = self.is_tested | tested, np.zeros_like(tested)
        return None

    def varied(self, run: Run, points: Floats, slot: int = 0) -> Floats:
        """Return the rows of the slots from ``slot`` on, with new values for the idle variables.

        They follow the golden ratio's sequence, in which any few in a row cover the range evenly.
        """
        if not self.is_idle.any():
            return points
        counts = run.known + slot + np.arange(len(points))[:, None]
        values = (_GOLDEN_RATIO * counts + np.sqrt(np.arange(len(self.is_idle)))) % 1
        return np.where(self.is_idle, run.variables.snap(values), points)
