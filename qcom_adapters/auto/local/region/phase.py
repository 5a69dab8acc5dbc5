"""The trust region as a phase: one trial point at a time, which moves the centre or the radius."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar, TypeVar

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region.idle import Idleness
from qcom_adapters.auto.local.region.models import Fit
from qcom_adapters.auto.local.region.neighbours import Neighbours
from qcom_adapters.auto.local.region.readings import is_telling, telling_points
from qcom_adapters.auto.local.region.step import Merit, propose
from qcom_adapters.core.engine import blas
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import PLAN
from qcom_adapters.core.history.results import HUGE, Results
from qcom_adapters.storage.fields import LARGEST_LENGTH, Point, Range, Shape, Value

# Radii are shares of the box.
_SMALLEST_RADIUS, _FIRST_RADIUS, _LARGEST_RADIUS = 1e-10, 0.2, 0.5
# A step fails if it gains less than the first share of what was predicted. From the second share
# on, the region may grow.
_POOR, _GOOD = 0.1, 0.6
# A step of length L, in radii, multiplies the radius by 2L if it is good, by L / 2 if it fails, and
# else by L. The factor stays within these limits.
_LEAST_AFTER_SUCCESS, _MOST_AFTER_SUCCESS = 0.6, 2.0
_LEAST_AFTER_FAILURE, _MOST_AFTER_FAILURE = 0.25, 0.5
# A gain below this share of the value is rounding, and so is a move below this share of the box.
_ROUNDING = 1e-12
# A basin is given up once a short step would close less than this share of its gap to the best.
_HOPELESS = 0.1
# A result is a surprise if it loses this many times the gain that was predicted.
_SURPRISE = 10.0
# It has converged once the models have seen nothing to gain so many times in a row.
_VERDICTS = 2
# ``score`` changes by −1 for a failed step, by +2 for one that gains what was predicted within a
# factor of 2, and by +1 for any other. The search stalls once
#     −score ≥ clip(_PATIENCE · results so far, _LEAST_PATIENCE, _HIGHEST_SCORE),
# so that a short run soon leaves a function that is not smooth.
_PATIENCE, _LEAST_PATIENCE, _HIGHEST_SCORE = 0.25, 7, 30

_Region = TypeVar("_Region", bound="TrustRegion")


@dataclass
class TrustRegion(Phase):
    """A local search from ``centre``.

    The trial is the models' best step, a point that improves their geometry, or a test of a
    variable's effect. Further workers get points around it, from which the next models learn.
    """

    centre: Point
    radius: Annotated[float, Range(_SMALLEST_RADIUS * _LEAST_AFTER_FAILURE, LARGEST_LENGTH)]
    #: The region's axes, as multiples of the radius.
    shape: Annotated[Floats, Shape("N", "N")]
    #: The count of evaluations at which it gives way.
    end: int
    trial: Point
    idleness: Idleness
    #: The generation in which the trial goes out.
    generation: int = 0
    #: The gain that the models predict at the trial, or 0 for a geometry step or a test.
    predicted: Value = 0.0
    #: The gain since the trial went out, and what it is measured by.
    gained: Value = 0.0
    merit: Merit | None = None
    #: How well the models have predicted: below 0 if most steps have failed.
    score: Annotated[int, Range(-_HIGHEST_SCORE, _HIGHEST_SCORE)] = 0
    #: How many models in a row have seen nothing to gain.
    verdicts: int = 0

    eager = True
    model_based = True
    first_radius: ClassVar[float] = _FIRST_RADIUS
    #: A gain below this share of the value is not worth an evaluation.
    precision: ClassVar[float] = _ROUNDING
    #: For the region's shape, a curvature below this share of the mean one is not believed.
    least_curvature: ClassVar[float] = 0.1

    def __post_init__(self) -> None:
        if np.linalg.matrix_rank(self.shape) < len(self.shape):
            raise ValueError("the trust region's shape is flat")

    @classmethod
    def begin(cls: type[_Region], run: Run, u: Floats, end: int) -> _Region | None:
        """Start at a point. Return None if the results show it to be a minimum already."""
        rows, unknown = cls._rows(run), Idleness.unknown(len(u))
        region = cls(
            u.copy(), cls.first_radius, np.eye(len(u)), end, u.copy(), unknown, run.generation
        )
        if not (_distances(telling_points(rows), u) < _SMALLEST_RADIUS).any():
            return region  # the point is the first trial
        gaps = _distances(rows.u, u)
        # The region begins as wide as the points that its first models will rest on.
        gaps = np.sort(np.append(gaps[gaps > 0], np.full(len(u), math.inf)))
        region.radius = float(np.clip(gaps[len(u) - 1], 1e3 * _SMALLEST_RADIUS, region.radius))
        reason = region._choose_trial(run, run.generation)
        return None if reason else region

    @staticmethod
    @blas.one_thread()
    def roughness(run: Run, u: Floats) -> float:
        """Return the error of a quadratic around an evaluated point, from 0 to 1 for useless."""
        rows = run.archive
        if not (rows.value < HUGE).any():
            return 1.0
        near = Neighbours(run, rows, u, _FIRST_RADIUS, np.eye(len(u)), np.zeros(len(u), bool))
        if not 0 < near.frame.size < len(near.measured) - 1:
            return 1.0
        return Fit(near.offsets, near.readings, near.here).roughness()

    def size(self, run: Run) -> int:
        return 3 if run.in_triples else 1

    def candidates(self, run: Run, block: int) -> Floats:
        is_first = block == 0 and not self._is_out(run)
        if is_first and not run.in_triples:
            return self.trial[None].copy()
        near, rng = self._neighbours(run), run.random(block)
        frame = near.frame
        if frame.size == 0:  # nothing can move here, so the guard against repeats finds new points
            return np.tile(self.trial, (self.size(run), 1))
        step = frame.offsets(self.trial)
        # Orthogonal directions, of which the first is the least explored.
        ways = rng.normal(size=(frame.size, frame.size))
        ways[0] += frame.size * frame.offsets(near.least_explored(rng)[0]) / frame.reach
        ways = np.linalg.qr(ways.T)[0].T * frame.reach
        if self.predicted:
            ways *= frame.lengths(step) / 2
        if block > 0:
            along = rng.uniform(0.5, 1.5, (frame.size, 1)) if self.predicted else 0.0
            points = frame.points(along * step + ways)
            slot = self.size(run) + (block - 1) * frame.size
            return self.idleness.varied(run, points, slot) if self.predicted else points
        if not is_first:
            step = step * rng.uniform(0.5, 1.5) * bool(self.predicted) + ways[-1] / 2
        points = frame.points(step + np.outer([0, 1, -1] if run.in_triples else [1], ways[0]))
        held = self.trial if is_first else self.idleness.varied(run, points[:1])
        return np.where(frame.moves, points, held)

    def advance(self, run: Run, results: Results) -> Reason | None:
        if not len(telling_points(self._rows(run))):
            return Reason.STALLED
        reason = self._take(run, results)
        return reason or (Reason.OUT_OF_TIME if run.nfev >= self.end else None)

    def _take(self, run: Run, results: Results) -> Reason | None:
        """Move the centre, and choose the next trial once the last has come back."""
        near, idleness = self._neighbours(run), self.idleness
        table = near.read(results)
        gains = self._move_to_best(near, results.u, table)
        # The trial counts as lost once a whole round of later candidates has overtaken it.
        overtaken = (results.generation.max() - self.generation) * len(results)
        if overtaken < 0 or (overtaken < run.in_flight and self._is_out(run)):
            return None
        if self.predicted and not self.gained and _is_tie(near, results):
            return Reason.STALLED
        if (test := idleness.judge(near, run.archive, self.trial)) is not None:
            self.trial, self.generation = test, run.generation + 1
            return None
        is_surprise = 0 < _SURPRISE * self.predicted < -gains.min()
        reason = self._conclude_trial(run, near, has_answer=bool(is_telling(table).any()))
        if is_surprise and idleness.is_idle.any():
            self.trial = idleness.second_test(self.centre, results.u[gains.argmin()])
            self.predicted = 0.0
        return reason

    def adopt(self, run: Run) -> None:
        if run.best.violation == 0 and (fresh := self.begin(run, run.incumbent(), self.end)):
            vars(self).update(vars(fresh))

    def status(self, run: Run) -> Status:
        return Status("trust region", self.radius, math.nan, math.nan)

    @staticmethod
    def _rows(run: Run) -> Results:
        """The results that the models may rest on."""
        return run.archive

    def _fit(self, run: Run, near: Neighbours) -> Fit:
        return Fit(near.offsets, near.readings, near.here)

    def _neighbours(self, run: Run) -> Neighbours:
        return Neighbours(
            run, run.archive, self.centre, self.radius, self.shape, self.idleness.is_idle
        )

    def _is_out(self, run: Run) -> bool:
        """Whether the trial is in flight. A host may have rounded it."""
        gaps = np.fmax(np.abs(run.pending - self.trial), 0.0).max(axis=1)
        return bool((gaps <= np.abs(self.trial - self.centre).max() / 100).any())

    def _move_to_best(self, near: Neighbours, u: Floats, table: Floats) -> Floats:
        """Take the result with the best merit as the centre, if it gains. Return all gains."""
        merit = self.merit
        if merit is None or not len(merit.scales) == len(near.here) == table.shape[1]:
            return np.zeros(len(table))
        gains = np.nan_to_num(merit.gains(near.here, table), nan=-np.inf)
        if gains[row := gains.argmax()] > 0:
            self.centre = np.where(np.isnan(u[row]), self.centre, u[row])
            self.gained += float(gains[row])
        return gains

    def _conclude_trial(self, run: Run, near: Neighbours, has_answer: bool) -> Reason | None:
        """Score the models by the trial, change the radius, and choose the next trial."""
        following, length = run.generation + 1, near.frame.length_to(self.trial)
        if not (has_answer or self.predicted) and len(near.failed) > len(near.measured):
            # The region may be far wider than the place where f has values.
            self.radius *= _LEAST_AFTER_FAILURE
            return self._choose_trial(run, following)
        has_failed = not has_answer or self.gained < _POOR * self.predicted
        is_accurate = self.predicted / 2 < self.gained < 2 * self.predicted
        change = -1 if has_failed else bool(self.predicted) + is_accurate
        self.score = min(self.score + change, _HIGHEST_SCORE)
        if -self.score >= np.clip(_PATIENCE * run.known, _LEAST_PATIENCE, _HIGHEST_SCORE):
            return Reason.STALLED
        if not self.predicted:
            return self._choose_trial(run, following)
        if not has_answer:
            self.radius *= _MOST_AFTER_FAILURE
            return self._choose_trial(run, following, avoids_failures=True)
        if has_failed:
            return self._choose_trial(run, following, failed_length=length)
        factor = 2 * length if self.gained > _GOOD * self.predicted else length
        factor = np.clip(factor, _LEAST_AFTER_SUCCESS, _MOST_AFTER_SUCCESS)
        largest = _LARGEST_RADIUS * np.abs(self.centre).max(initial=1.0)  # an open side reaches far
        self.radius = float(min(self.radius * factor, largest))
        return self._choose_trial(run, following)

    @blas.one_thread()
    def _choose_trial(
        self,
        run: Run,
        generation: int,
        *,
        failed_length: float | None = None,
        avoids_failures: bool = False,
    ) -> Reason | None:
        """Choose a step. If one has failed, first fill a gap in the geometry, or else shrink."""
        self.generation, self.predicted, self.gained = generation, 0.0, 0.0
        while self.radius > _SMALLEST_RADIUS and self.verdicts < _VERDICTS:
            near = self._neighbours(run)
            frame = near.frame
            if frame.size == 0:
                break
            if failed_length is not None or len(near.measured) < frame.size:
                self.trial, fills_gap = near.least_explored(run.random(PLAN))
                if fills_gap:
                    return None
                if failed_length is not None or not len(near.measured):
                    factor = (failed_length or 0.0) / 2
                    self.radius *= min(max(factor, _LEAST_AFTER_FAILURE), _MOST_AFTER_FAILURE)
                    failed_length = None
                    continue
            step = propose(near, fit := self._fit(run, near), avoids_failures)
            if len(near.unexplained) and not near.is_new(frame.offsets(step.point)):
                step = propose(near, fit, avoids_failures=True)
            offset = frame.offsets(step.point)
            failed_length = float(frame.lengths(offset))
            least_gain = self._least_gain(run, near.here[0], failed_length) * near.has_value
            self.merit = step.merit
            is_move = np.abs(step.point - frame.centre).max() > _ROUNDING
            if step.gain > least_gain and is_move and near.is_new(offset):
                rng = run.random(PLAN)
                if (test := self.idleness.first_test(run, near, step.effects, rng)) is not None:
                    self.trial = test
                    return None
                self.trial = self.idleness.varied(run, step.point[None])[0]
                self.predicted, self.verdicts = step.gain, 0
                self.shape = frame.reshaped(step.curvatures, self.least_curvature)
                return None
            # If the models' step goes uphill, the region is too wide for them: that is no verdict.
            self.verdicts += step.gain >= -least_gain
        # On a plateau too it finds nothing to gain, but there its predictions have failed.
        return Reason.CONVERGED if self.score >= 0 else Reason.STALLED

    def _least_gain(self, run: Run, value: float, length: float) -> float:
        """The predicted gain that is worth an evaluation, for a step of this length."""
        is_behind = run.best.violation == 0 and length < 1 / 2
        gap = value - run.best.value if is_behind else 0.0
        return float(max(self.precision * abs(value), _HOPELESS * gap))


def _distances(points: Floats, u: Floats) -> Floats:
    distances: Floats = np.linalg.norm(np.nan_to_num(points - u), axis=1)
    return distances


def _is_tie(near: Neighbours, results: Results) -> bool:
    """Whether a feasible result has the very value of a feasible centre, as on a stepped score."""
    is_equal = (results.value == near.here[0]) & (results.violation == 0)
    return bool(is_equal.any() and (near.here[1:] <= 0).all())
