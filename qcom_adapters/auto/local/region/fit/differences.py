"""Central differences at the end of the best fit, from which its covariance is taken."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region.fit.noise import residuals_of
from qcom_adapters.auto.local.region.fit.squares import surface_of
from qcom_adapters.auto.local.region.neighbours import Neighbours
from qcom_adapters.core.engine import blas
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.covariance import regressed
from qcom_adapters.core.history.results import OBSERVED, Results
from qcom_adapters.storage.fields import Point

# A step changes the residuals by this share of one measurement's error. That is far above a
# solver's rounding, and small enough to be linear. As a share of the box it stays within limits.
_CHANGE, _SHORTEST, _LONGEST = 0.1, 1e-7, 1e-2
# The slopes that size the steps come from a model of this radius, on so many points per variable.
_RADIUS, _POINTS = 1e-2, 3


@dataclass
class Differences(Phase):
    """One generation: a step each way along each continuous variable. Further ones are shorter."""

    centre: Point
    steps: Point

    needs_residuals = True

    @classmethod
    @blas.one_thread()
    def begin(cls, run: Run) -> Differences:
        """Start at the best point."""
        known, u, is_discrete = residuals_of(run), run.incumbent(), run.variables.discrete
        shape, steps = np.eye(len(u)), np.full(len(u), math.sqrt(_SHORTEST * _LONGEST))
        near = Neighbours(run, known.rows, u, _RADIUS, shape, is_discrete & False, _POINTS * len(u))
        if near.has_value and len(near.measured):
            surface = surface_of(run, known, near)[0]
            change = _CHANGE * np.linalg.norm(surface.here) / math.sqrt(known.count)
            slopes = np.linalg.norm(surface.slopes, axis=0) / _RADIUS
            steps[near.frame.moves] = change / np.maximum(slopes, change / _LONGEST + 1e-300)
        return cls(u, np.maximum(steps, _SHORTEST) * ~is_discrete)

    def size(self, run: Run) -> int:
        return 3 * max(math.ceil(2 * np.count_nonzero(self.steps) / 3), 1)  # whole triples

    def candidates(self, run: Run, block: int) -> Floats:
        axes, size = np.eye(len(self.steps))[self.steps > 0], self.size(run)
        lengths = run.random(block).uniform(0.5, 1, (size, 1))
        lengths[: 2 * len(axes) * (block == 0)] = 1.0
        ways = lengths * np.resize(np.vstack([axes, -axes]), (size, len(self.steps)))
        points = self.centre + ways * self.steps
        is_outside = run.variables.room(points) < 0  # such a step goes twice as far the other way
        return np.where(is_outside, self.centre - 2 * ways * self.steps, points)

    def advance(self, run: Run, results: Results) -> Reason | None:
        if not (results.generation == run.generation).any():
            return None
        known = residuals_of(run)
        rows = known.rows
        is_own = (rows.generation == run.generation) & (rows.slot != OBSERVED)
        gaps = np.nan_to_num(np.abs(rows.u - self.centre)).max(axis=1)
        if (has_value := np.isfinite(rows.objectives[:, 0])).any():
            row = int(np.where(has_value, gaps, np.inf).argmin())
            with blas.one_thread():
                known.variances = regressed(run.variables, known, row, is_own)
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        """A better point gets a fit of its own afterwards."""

    def status(self, run: Run) -> Status:
        return Status("differences", float(self.steps.max()), math.nan, math.nan)
