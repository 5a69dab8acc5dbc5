"""The end of a noisy fit. No single result can be trusted, so the models alone move the centre.

The region does not shrink to a point. Its axes keep the lengths at which the residuals change by a
few times their noise. Each generation samples its edge, and the models are regressed on many.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region.fit import noise
from qcom_adapters.auto.local.region.fit.noise import noise_of, residuals_of
from qcom_adapters.auto.local.region.fit.squares import SquaresFit
from qcom_adapters.auto.local.region.frame import Frame
from qcom_adapters.auto.local.region.neighbours import Neighbours
from qcom_adapters.auto.local.region.readings import telling_points
from qcom_adapters.auto.local.region.step import propose
from qcom_adapters.auto.sizing import Linear
from qcom_adapters.core.engine import blas
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.covariance import regressed
from qcom_adapters.core.history.residuals import Estimate, Residuals
from qcom_adapters.core.history.results import Results
from qcom_adapters.storage.fields import Point, Shape

# At the region's edge, the squared change of the residuals is this many times that of the noise.
_SIGNAL = 4.0
# The axes' lengths are shares of the box. A generation changes one by no more than this factor.
_SHORTEST, _FIRST, _LONGEST, _MOST_CHANGE = 1e-8, 0.03, 0.2, 2.0
# The models rest on so many points, but on no more than the second number.
_POINTS, _MOST_POINTS = Linear(base=60, per_variable=10), 200
# A point near the centre shows little but noise. At d radii it counts as one at _INNER / d.
_INNER = 0.3
# The covariance rests on the results within so many radii.
_LINEAR = 3.0
# No result is lucky by more than so many standard deviations.
_LUCK = 5.0


@dataclass
class Settling(Phase):
    """A generation asks the centre twice, which measures the noise, and N points on the edge."""

    centre: Point
    #: The region's axes, as columns.
    axes: Annotated[Floats, Shape("N", "N")]
    #: The count of evaluations at which it gives way.
    end: int

    needs_residuals = True

    def __post_init__(self) -> None:
        if np.linalg.matrix_rank(self.axes) < len(self.axes):
            raise ValueError("the trust region's shape is flat")

    @classmethod
    def begin(cls, run: Run, end: int) -> Settling:
        """Start at the point that is recommended so far."""
        bet = residuals_of(run).bet(run.front.objectives.item(0))
        u = run.incumbent() if bet is None else bet.u.copy()
        return cls(u, _FIRST * np.eye(len(u)), end)

    def size(self, run: Run) -> int:
        return 3 * math.ceil((len(self.centre) + 2) / 3)  # whole triples

    def candidates(self, run: Run, block: int) -> Floats:
        rng, size, held = run.random(block), self.size(run), np.zeros(len(self.centre), bool)
        frame = Frame(run.variables, self.centre, held, *self._region())
        ways = np.zeros((size, frame.size))
        if frame.size:  # orthogonal directions, with random signs
            ways = rng.normal(size=(size, frame.size, frame.size))
            ways = np.linalg.qr(ways)[0].reshape(-1, frame.size)[:size]
            ways *= rng.choice([-1, 1], (size, 1))
        return frame.points((ways if block else np.vstack([0 * ways[:2], ways[:-2]])) * frame.reach)

    def avoids_repeats(self, block: int) -> bool:
        return False

    @blas.one_thread()
    def advance(self, run: Run, results: Results) -> Reason | None:
        known, n = residuals_of(run), len(self.centre)
        rows = known.rows
        if not len(telling_points(rows)) or not (total := noise_of(run)):
            return Reason.STALLED
        count, idle = min(_POINTS(n), _MOST_POINTS), np.zeros(n, bool)
        near = Neighbours(run, rows, self.centre, *self._region(), idle, count, _INNER)
        if not (near.has_value and near.frame.size and len(near.measured)):
            return Reason.STALLED
        fit = SquaresFit(run, known, near)
        step = propose(near, fit, avoids_failures=True)
        self.centre = step.point if step.gain > 0 else near.frame.centre
        self._stretch(near.frame, fit.surface.signal() * (fit.unit**2 / total))
        residuals = fit.surface.at(near.frame.offsets(self.centre))[0] * fit.unit
        squares = float(residuals @ residuals)
        known.estimate = _estimate(known, self.centre, squares, len(near.measured))
        is_near = near.frame.lengths(near.frame.offsets(rows.u)) < _LINEAR
        known.variances = regressed(run.variables, known, near.row, is_near)
        return Reason.OUT_OF_TIME if run.nfev >= self.end else None

    def adopt(self, run: Run) -> None:
        """The models have it already, if it is near."""

    def status(self, run: Run) -> Status:
        return Status("noisy fit", self._region()[0], math.nan, math.nan)

    def _region(self) -> tuple[float, Floats]:
        """The radius, and the shape."""
        radius = math.exp(np.linalg.slogdet(self.axes)[1] / len(self.axes))
        return radius, self.axes / radius

    def _stretch(self, frame: Frame, signal: Floats) -> None:
        """Move the continuous axes towards the lengths at which the signal is ``_SIGNAL``."""
        is_continuous = frame.cell == 0
        columns = np.flatnonzero(frame.moves)[is_continuous]
        if len(columns):
            strengths, ways = np.linalg.eigh(signal[np.ix_(is_continuous, is_continuous)])
            shares = (strengths / _SIGNAL).clip(_MOST_CHANGE**-2, _MOST_CHANGE**2)
            block = np.ix_(columns, columns)
            ways, lengths, _ = np.linalg.svd(self.axes[block] @ ways / np.sqrt(shares))
            self.axes[block] = ways * lengths.clip(_SHORTEST, _LONGEST) @ ways.T


def _estimate(known: Residuals, u: Floats, squares: float, count: int) -> Estimate:
    """What to expect at a point where models of ``count`` results have this sum of squares S.

    With m residuals and independent noise of the total variance T, one result is S + T on average,
    with the variance 4·S·T/m + 2·T²/m. The models average the first part, and the pairs the second.
    """
    changes, rises = noise.pairs(known)
    total = float(changes.mean()) / 2
    level, share = squares + total, total / (squares + total)
    parts = np.array([4 * (1 - share), 2 * share]) * share / known.count  # as shares of level²
    # Noise that is not independent shows in the pairs' own sums of squares.
    excess = max(((rises / level) ** 2).mean() / 2 / parts.sum(), 1.0)
    error = level * math.sqrt(excess * parts @ [1 / count, 1 / len(changes)])
    # The models' minimum is too low by up to one residual's variance for each variable.
    error = math.hypot(error, len(u) * total / known.count)
    return Estimate(u, level, error, level * (1 - _LUCK * math.sqrt(excess * parts.sum())))
