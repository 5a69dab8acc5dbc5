"""A greedy descent of one point, for where a model or the cloud cannot serve.

With few evaluations none can be spent on averaging. So the point keeps the best that it has seen,
and each triple's own parabola gives the step: its gain is half the bifurcation value T₂.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.probes import probes
from qcom_adapters.auto.sizing import ROUNDING
from qcom_adapters.core.engine import triples
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import UPDATE, random_signs
from qcom_adapters.core.history.results import HUGE, Best, Results
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Point, Share

# The first probes nearly reach the walls, since the start may lie on a plateau.
FIRST_RADIUS, _MAX_RADIUS = 0.45, 0.6
# Below this radius the round is over: what is left is work for the local search.
_LAST_RADIUS = 1e-3
# The radius's log rises or falls by these, over √N. It holds still if 3 probes in 8 win.
_RISE, _FALL = 0.5, 0.3
# The parabola is trusted this many radii out.
_MAX_STEP = 1.5


@dataclass
class Descent(Phase):
    """One point, whose radius follows its success, until ``end`` evaluations have been told."""

    end: int
    radius: Share
    anchor: Point  # where it began
    x: Point
    best: Best  # of this round, in unit coordinates
    gain: float = 0.0  # the last step, in radii

    @classmethod
    def begin(cls, run: Run, u: Floats, best: Best, radius: float, length: float) -> Descent:
        """Start at the unit coordinates ``u``, for at most ``length`` evaluations."""
        return cls(run.nfev + math.ceil(length), radius, u, u.copy(), best)

    def size(self, run: Run) -> int:
        return 3

    def candidates(self, run: Run, block: int) -> Floats:
        rng, x, inactive = run.random(block), self.x[None], self.best.inactive
        if block:
            x = x[triples.owners(1, block)]
        draw, offsets = rng.random(x.shape), self.radius * random_signs(rng, x.shape)
        n = x.shape[1]
        if inactive is not None:
            draw[:, inactive], n = 1.0, max(n - int(inactive.sum()), 1)
        # About √N variables move, and at least one: real parameters differ widely in their effect.
        offsets *= draw <= np.maximum(draw.min(axis=1, keepdims=True), n**-0.5)
        scout = self._scout(run, rng) if block == 0 and self._is_known(run) else None
        rows = probes(run, x, offsets, self.anchor, block)
        rows = moves.short_of_walls(run.variables, self.x, rows, rng)
        if scout is not None:
            rows[triples.CENTRE] = scout
        if inactive is not None:  # should a row switch them on, they get a new try
            rows = np.where(inactive, moves.anywhere(run.variables, rows, rng), rows)
        return rows

    def _is_known(self, run: Run) -> bool:
        """Whether the centre is the best point, whose value need not be asked again."""
        if self.best.u is None:
            return False
        rows = np.array([self.x, self.best.u])
        if run.variables.any_discrete:
            rows = run.variables.decode(rows)
        return bool((rows[0] == rows[1]).all())

    def _scout(self, run: Run, rng: np.random.Generator) -> Floats:
        """The centre with one variable drawn anew; in a conditional space, a likely switch."""
        variables, draw = run.variables, rng.random(len(self.x))
        if self.best.inactive is not None:
            draw += 3 * self.best.inactive - variables.discrete - variables.choice[variables.free]
        return moves.redraw(variables, self.x, int(draw.argmin()), rng)

    def advance(self, run: Run, results: Results) -> Reason | None:
        variables, old, known = run.variables, self.best, self._is_known(run)
        told = results
        results = dataclasses.replace(told, u=np.where(np.isnan(told.u), self.x, told.u))
        row = old.improved_by(results)
        won, probe_won = row is not None, row is not None and results.slot[row] != triples.CENTRE
        if row is not None:
            self.best = Best.at(told, row, self.x)

        triple = self._own_triple(run, results)
        f0, plus, minus = self._triple_values(triple, old if known else None)
        rise, bend = plus - minus, plus + minus - 2 * f0
        flat = rise == bend == 0
        if flat or self.best.u is None:
            self.radius *= moves.WIDENING
        elif probe_won or not won:
            change = _RISE if won else -_FALL * len(results) / 3
            self.radius *= math.exp(change / math.sqrt(len(self.x)))
        self.radius = min(max(self.radius, ROUNDING), _MAX_RADIUS)

        if self.best.u is None or (flat and self.radius == _MAX_RADIUS):
            self.x = moves.anywhere(variables, self.x, run.random(UPDATE))
        elif rise and not math.isnan(bend) and (won or self.best.inactive is None):
            self.gain = abs(rise) / max(2 * bend, abs(rise) / _MAX_STEP)
            step = math.copysign(self.gain / 2, rise) * (triple.u[2] - triple.u[1])
            by_triple = won and self.best.value in (f0, plus, minus)
            x = (self.x if by_triple else self.best.u) + step
            self.x = variables.clip(np.where(variables.unordered, self.best.u, x))
        else:  # back to the best point, so that a scout takes the centre's slot
            self.x = self.best.u.copy()
        if self.radius < _LAST_RADIUS and variables.n_continuous > 0:
            return Reason.CONVERGED
        return Reason.OUT_OF_TIME if run.nfev >= self.end else None

    def _own_triple(self, run: Run, results: Results) -> Results:
        """The rows of this generation's base slots, in order. Some may be missing."""
        rows = np.flatnonzero((results.generation == run.generation) & (results.slot < 3))
        return results[rows[np.argsort(results.slot[rows])]]

    def _triple_values(self, triple: Results, centre: Best | None) -> list[float]:
        """f₀, f₊ and f₋: values if all are feasible, violations if none is, and else NaN."""
        if len(triple) < 3:
            return [math.nan] * 3
        values, violations = triple.value.tolist(), triple.violation.tolist()
        if centre is not None:
            values[0], violations[0] = centre.value, centre.violation
        if min(violations) > 0:
            return list(violations)
        return list(values) if max(violations) == 0 and max(values) < HUGE else [math.nan] * 3

    def adopt(self, run: Run) -> None:
        self.x, self.best = run.incumbent(), run.best

    def status(self, run: Run) -> Status:
        return Status("descent", self.radius, self.gain, 0.0)
