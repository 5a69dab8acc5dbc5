"""One fit: the trust region on the residuals' models, from one start."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region.fit.noise import residuals_of
from qcom_adapters.auto.local.region.fit.squares import SquaresFit
from qcom_adapters.auto.local.region.idle import Idleness
from qcom_adapters.auto.local.region.models import Fit
from qcom_adapters.auto.local.region.neighbours import Neighbours
from qcom_adapters.auto.local.region.phase import TrustRegion
from qcom_adapters.auto.local.region.readings import telling_points
from qcom_adapters.auto.local.region.step import propose
from qcom_adapters.auto.sizing import Linear
from qcom_adapters.core.engine.phase import Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.residuals import Residuals
from qcom_adapters.core.history.results import Results
from qcom_adapters.storage.fields import Point, Value

# The models rest on so many points, but on no more than the second number.
_POINTS, _MOST_POINTS = Linear(base=2, per_variable=3), 160
# A rough fit ends once so many trials have gained less than the first share of the value, or than
# the second share of the gap to the run's best.
_WINDOW, _SLOW, _HOPELESS = Linear(base=4, per_variable=1), 0.01, 0.1
# A trial counts for all that are evaluated with it, but for no more than this many.
_MOST_WEIGHT = 3
# Two steps are alike if they are apart by less than this share of their length.
_APART = 0.3
# Before a fit ends, it looks so many levels far along each integer, within a share of the box.
_LEVELS, _WIDEST = 2, 0.5
# A rough fit ends at once if a point near its start is lower by this factor. Gauss-Newton steps
# would go down such an exponential by a factor of e² each.
_STEEPEST = 1e10
# The last evaluations are better spent on the covariance than on a gain of this share of one
# measurement's variance.
_LAST, _MEANINGLESS = Linear(base=6, per_variable=2), 0.01


@dataclass
class LeastSquares(TrustRegion):
    """A rough fit only finds out how good its basin is. Any other goes on until it converges."""

    is_rough: bool = False
    #: The models take no result from before this generation. Older ones would draw a restart
    #: back to the minimum that they surround.
    since: int = 0
    #: The centre when the region was last widened for its integers.
    widened: Point | None = None
    #: The trials of the present window, and the centre's value when that began.
    trials: int = 0
    before: Value = math.inf

    needs_residuals = True
    first_radius = 0.05
    precision = 1e-9
    # The curvature comes from slopes, so it is known even in a box that is far too wide.
    least_curvature = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        self.idleness.is_tested[:] = True  # most fits have weak parameters, and none is idle

    @classmethod
    def at(cls, run: Run, u: Floats, end: int) -> LeastSquares:
        """Start with a point as the first trial."""
        unknown, shape = Idleness.unknown(len(u)), np.eye(len(u))
        return cls(u.copy(), cls.first_radius, shape, end, u.copy(), unknown, run.generation)

    def candidates(self, run: Run, block: int) -> Floats:
        if self._has_started(run):
            rows = super().candidates(run, block)
            if block == 0 and self._is_out(run) and (step := self._further_step(run)) is not None:
                rows[0] = step
            return rows
        # Until the fit has started, further workers get the points of the first model.
        rng, n, size = run.random(block), len(self.centre), self.size(run)
        ways = np.linalg.qr(rng.normal(size=(n, n)))[0]
        ways = np.vstack([np.zeros(n), ways[0], -ways[0], ways[1:]]) if run.in_triples else ways
        is_choice = run.variables.choice[run.variables.free]
        points: Floats = self.centre + self.radius * ways * ~is_choice
        if block == 0 and not (self._is_out(run) or self._results_nearby(run)):
            points[0] = self.centre
        return points if block else points[:size]

    def advance(self, run: Run, results: Results) -> Reason | None:
        if not self._has_started(run):
            return None if self._is_out(run) or self._results_nearby(run) else Reason.STALLED
        reason = super().advance(run, results)
        if reason in (None, Reason.OUT_OF_TIME) or self.merit is None or not self._widen(run):
            return reason
        return self._choose_trial(run, run.generation + 1)

    def adopt(self, run: Run) -> None:
        is_rough = self.is_rough
        super().adopt(run)
        self.is_rough = is_rough

    def status(self, run: Run) -> Status:
        return Status("fit", self.radius, math.nan, math.nan)

    def _widen(self, run: Run) -> bool:
        """Widen a region that has closed in on new levels, and return whether it had.

        The other variables must often move far to make up for one level of an integer.
        """
        variables = run.variables
        is_integer = variables.discrete & ~variables.choice[variables.free]
        is_new = is_integer if self.widened is None else is_integer & (self.centre != self.widened)
        if not (is_new.any() and self._results_nearby(run)):
            return False
        radius = _LEVELS * variables.cell(self.centre[None])[0, is_integer].max()
        self.radius = float(np.clip(radius, self.first_radius, _WIDEST))
        self.widened, self.shape = self.centre.copy(), np.eye(len(self.centre))
        self.verdicts = self.score = self.trials = 0
        return True

    def _further_step(self, run: Run) -> Floats | None:
        """The step of the latest models, for a free worker, unless a like one is in flight."""
        near = self._neighbours(run)
        if self.merit is None or not 0 < near.frame.size <= len(near.measured):
            return None
        frame, step = near.frame, propose(near, self._fit(run, near), avoids_failures=False)
        offset = frame.offsets(step.point)
        gap = np.fmin.reduce(frame.lengths(frame.offsets(run.pending) - offset))
        is_new = near.is_new(offset) and gap > _APART * frame.lengths(offset)
        return step.point if step.gain > 0 and is_new else None

    def _has_started(self, run: Run) -> bool:
        """Whether there is a result to go on from, and with several workers a whole model's."""
        is_alone = self.merit is not None or not len(run.pending)
        has_model = len(self._known(run).rows) > len(self.centre)
        return (is_alone or has_model) and self._results_nearby(run)

    def _results_nearby(self, run: Run) -> bool:
        """Whether any has come in the first region, or once a step was taken, anywhere."""
        gaps = np.nan_to_num(telling_points(self._known(run).rows) - self.centre)
        reach = math.inf if self.merit is not None else 2 * self.first_radius
        return bool((np.linalg.norm(gaps, axis=1) < reach).any())

    @staticmethod
    def _rows(run: Run) -> Results:
        return residuals_of(run).rows

    def _known(self, run: Run) -> Residuals:
        return residuals_of(run).since(self.since)

    def _neighbours(self, run: Run) -> Neighbours:
        count, idle = min(_POINTS(len(self.centre)), _MOST_POINTS), self.idleness.is_idle
        rows = self._known(run).rows
        return Neighbours(run, rows, self.centre, self.radius, self.shape, idle, count)

    def _fit(self, run: Run, near: Neighbours) -> Fit:
        has_residuals = near.has_value and len(near.measured)
        return SquaresFit(run, self._known(run), near) if has_residuals else super()._fit(run, near)

    def _least_gain(self, run: Run, value: float, length: float) -> float:
        is_late = (run.left() or math.inf) <= _LAST(len(self.centre))
        variance = value / max(residuals_of(run).count, 1)
        return max(super()._least_gain(run, value, length), is_late * _MEANINGLESS * variance)

    def _conclude_trial(self, run: Run, near: Neighbours, has_answer: bool) -> Reason | None:
        if self.is_rough and self.merit is None and _is_too_steep(near):
            return Reason.STALLED
        if self.merit is not None:
            self.trials += min(max(run.in_flight, self.size(run)), _MOST_WEIGHT)
        if self.is_rough and (self.trials >= _WINDOW(near.frame.size) or self.before == math.inf):
            value = near.here[0] if near.has_value and (near.here[1:] <= 0).all() else math.inf
            gap = value - run.best.value
            if abs(self.before - value) < max(_SLOW * value, _HOPELESS * gap) < math.inf:
                return Reason.FINISHED
            self.trials, self.before = 0, float(value)
        return super()._conclude_trial(run, near, has_answer)


def _is_too_steep(near: Neighbours) -> bool:
    return bool((near.readings[:, 0] < near.here[0] / _STEEPEST).any())
