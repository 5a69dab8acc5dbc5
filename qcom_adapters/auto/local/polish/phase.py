"""The polish as a phase: it measures its start, and then takes gradients and line searches in turn.

Discrete variables stay as they are. With constraints, the direction is that of sequential
quadratic programming. Under linear constraints the differences are taken where the repair puts
them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.polish.gradient import Gradient
from qcom_adapters.auto.local.polish.line_search import LineSearch
from qcom_adapters.auto.local.polish.quasi_newton import Model
from qcom_adapters.auto.local.polish.readings import MAX_ATTEMPTS
from qcom_adapters.auto.local.polish.sides import Sides
from qcom_adapters.auto.local.polish.start import Start
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results
from qcom_adapters.space.moves import scatter
from qcom_adapters.storage.fields import Length, Point, Range, Shape, Value

# The finite differences' step is multiplied by the next of these each time that the line search
# fails. All but the first are central differences. The second resolves a steep valley, and the last
# gets past values that were rounded to single precision.
_LADDER = (1.0, 0.01, 10.0, 1e4)
# Surplus slots search around the point at these radii.
_SURPLUS_RADII = np.geomspace(0.3, 1e-3, 16)
# An update that gains less than this share of all that the polish has gained is a stall.
_STALL = 1e-14


@dataclass
class Polish(Phase):
    """A local search from ``u``."""

    u: Point
    #: Of the forward differences, for each variable.
    step: Annotated[Floats, Shape("N", within=Range(0, 1e300))]
    #: The count of evaluations at which it gives way. As published it has none.
    end: int | None = None
    max_updates: int | None = None
    #: On the gradient's norm, in the user's coordinates.
    tolerance: Length = 0.0
    #: A shorter step counts as a stall.
    least_move: Length = 0.0
    #: How many of the ladder's steps it may use, and which it has come to.
    rungs: Annotated[int, Range(1, len(_LADDER))] = len(_LADDER)
    rung: Annotated[int, Range(0, len(_LADDER) - 1)] = 0
    stage: Start | Gradient | LineSearch = field(default_factory=Start)
    #: What it has learnt of f's shape; None until the start is measured.
    model: Model | None = None
    updates: int = 0
    gained: Value = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.stage, Gradient | LineSearch) and (
            self.model is None or len(self.model.weights) != len(self.stage.here)
        ):
            raise ValueError("the polish's model does not fit its stage")

    def avoids_repeats(self, block: int) -> bool:
        is_published = self.end is None
        return block > 0 or (not is_published and isinstance(self.stage, Gradient | LineSearch))

    def size(self, run: Run) -> int:
        return len(self.stage.wanted()[0]) if isinstance(self.stage, Gradient) else 1

    def candidates(self, run: Run, block: int) -> Floats:
        stage = self.stage
        if isinstance(stage, LineSearch):
            return stage.rows(run, self.u, block)
        if block > 0:
            around = np.tile(self.u, (len(_SURPLUS_RADII), 1))
            rows = scatter(run.variables, around, _SURPLUS_RADII, run.random(block))
            if block == 1 and isinstance(stage, Gradient) and stage.attempts.max() > 1:
                # A difference that is long overdue holds up the step, so it is asked twice.
                again = stage.rows(self.u, extra_attempts=0.5)[: len(rows) // 2]
                rows[: len(again)] = again
            return rows
        return stage.rows(self.u) if isinstance(stage, Gradient) else stage.rows(run, self.u)

    def advance(self, run: Run, results: Results) -> Reason | None:
        with np.errstate(all="ignore"):
            reason = self._take(run, results)
        is_late = self.end is not None and run.nfev >= self.end
        return reason or (Reason.OUT_OF_TIME if is_late else None)

    def _take(self, run: Run, results: Results) -> Reason | None:
        stage = self.stage
        if isinstance(stage, Start):
            return self._after_start(run, stage, results)
        if 1 + results.constraints.shape[1] > len(stage.here):
            return Reason.CHANGED
        if isinstance(stage, Gradient):
            stage.take(run.variables, results, self.u)
            return None if self.size(run) else self._begin_line(run, stage)
        step = stage.take(run, results, self.u)
        if step is None:
            return None
        return self._after_line(run, stage.here, *step)

    def _after_start(self, run: Run, start: Start, results: Results) -> Reason | None:
        if (found := start.take(results, self.u)) is None:
            return Reason.STALLED if start.attempts >= MAX_ATTEMPTS else None
        u, reading = found
        inactive = np.isnan(u)
        self.u = np.where(inactive, self.u, u)
        self.model = Model.begin(run.variables.discrete | inactive, len(reading) - 1)
        return self._begin_gradient(run, reading)

    def _begin_gradient(self, run: Run, here: Floats) -> Reason | None:
        assert self.model is not None
        step = self.step * (np.maximum(np.abs(self.u), 1.0) * _LADDER[self.rung])
        self.stage = Gradient.begin(
            run.variables, self.u, here, step, self.model.held, self.rung > 0
        )
        return None if self.size(run) else Reason.CONVERGED

    def _begin_line(self, run: Run, gradient: Gradient) -> Reason | None:
        assert self.model is not None
        variables, here = run.variables, gradient.here
        slopes = gradient.slopes(variables, self.u)
        if len(here) == 1 and np.linalg.norm(slopes[:, 0] / variables.width) < self.tolerance:
            return Reason.CONVERGED
        if variables.linear is None:
            walls = self.u - variables.lower < self.step, variables.upper - self.u < self.step
            push = self.model.direction(self.u, slopes, here[1:], *walls)
        else:
            sides = Sides.at(variables, self.u, ~self.model.held)
            push = self.model.direction_within(sides, self.u, slopes, here[1:])
        penalties = self.model.penalties
        slope = float(slopes[:, 0] @ push - penalties @ np.maximum(here[1:], 0))
        reach = np.abs(push / np.maximum(np.abs(self.u), 1.0)).max()
        if not (slope < 0 and self.least_move <= reach < np.inf):
            return self._climb_ladder(run, here)
        length, trials = float(min(1.0, 0.5 / reach)), np.empty((0, 1 + len(here)))
        self.stage = LineSearch(here, push, penalties, slope, length, trials)
        return None

    def _after_line(
        self, run: Run, here: Floats, u: Floats, reading: Floats, gain: float
    ) -> Reason | None:
        if not gain > _STALL * self.gained:
            return self._climb_ladder(run, here)
        u = u if run.variables.linear is None else run.variables.snap(u[None])[0]
        self.u, self.gained, self.updates = u, self.gained + gain, self.updates + 1
        return (
            Reason.OUT_OF_TIME
            if self.updates == self.max_updates
            else self._begin_gradient(run, reading)
        )

    def _climb_ladder(self, run: Run, here: Floats) -> Reason | None:
        """After a stall, measure the gradient more carefully, or end."""
        assert self.model is not None
        if self.rung + 1 >= self.rungs:
            return Reason.CONVERGED
        self.rung, self.model.last = self.rung + 1, None
        return self._begin_gradient(run, here)

    def adopt(self, run: Run) -> None:
        self.u, self.stage, self.rung, self.updates = run.incumbent(), Start(), 0, 0

    def status(self, run: Run) -> Status:
        return Status("polish", math.nan, math.nan, math.nan)
