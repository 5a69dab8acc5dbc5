"""The default's many-point round: Eq. 23 in the unit cube, with a gain that tunes itself.

docs/method.md explains each part.
"""

from __future__ import annotations

import bisect
import dataclasses
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.annealing import slopes
from qcom_adapters.auto.annealing.directions import Directions
from qcom_adapters.auto.annealing.slopes import Slopes
from qcom_adapters.auto.pace import Pace
from qcom_adapters.auto.probes import probes
from qcom_adapters.auto.sizing import ROUNDING
from qcom_adapters.core.engine import triples
from qcom_adapters.core.engine.average import Average
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import PLAN, UPDATE, random_signs
from qcom_adapters.core.history.results import Best, Results, ranking
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Length, Point, Points, Range, Share

# The radius falls geometrically from row to row. Most of the time goes to wide probes, which see
# through the ripples, and the end serves what no local search can: kinks and steps. There some gain
# is added, or the points could not keep up with the falling radius.
_SCHEDULE = (
    # time, radius as a share of the box, added gain
    (0.0, 0.5, 0.0),
    (0.45, 0.14, 0.0),
    (0.63, 0.04, 0.0),
    (0.72, 0.008, 0.0),
    (0.87, 0.002, 0.3),
    (1.0, 1e-7, 0.3),
)
# No probe is wider than the first, which reach the walls from the box's centre.
_WIDEST = _SCHEDULE[0][1]
#: By this time the points have their basin, and a local search can take over.
POLISH_TIME = 0.75
# A probe reaches no further than the nearer wall, which is our brake, but at least this far.
_WALL_REACH = 0.06
# A sweep is N pairs. It moves each variable by gain = _FIRST_GAIN / (1 + age / _HALF_AGE) radii.
_FIRST_GAIN, _HALF_AGE = 0.28, 3.5
# No step is longer than this many Newton steps. At 2, which is T₂, the orbit would oscillate.
_NEWTON_STEPS = 1.4
# The paper's c. The points stay close, so that their slopes add up to one good gradient.
_COUPLING = 0.44
# With each sweep, the earlier ones count this much less for the heading.
_FADING = 0.7
# Steps count for the heading up to this many radii, which only an open side exceeds.
_FARTHEST = 1e6
# Caps the age, so that the gain can grow again.
_MAX_AGE = 1e6
# The points start this many radii apart, so that none repeats another.
_START_SPREAD = 0.1
# Probes that were widened narrow again by this factor in each generation.
_NARROWING = 1.1
# Under noise, S + Q is kept at this many times the noise among the centres. Noise alone gives 2.7.
_SIGNAL = 7.0
# Under noise the wide probes end sooner, which leaves time to average, and the narrowest are left
# out. These are shares of the round, and the schedule's time at each.
_NOISY_SHARES, _NOISY_TIMES = (0.0, 0.25, 1.0), (0.0, 0.63, 0.8)
# The average begins at this share of the round, since wide probes shift the optimum.
_AVERAGE_FROM = 0.4
# The weight of violations grows by this factor while most results are infeasible, and else shrinks.
_WEIGHT_STEP, _WEIGHTS = 1.2, Range(0.1, 100.0)


@dataclass
class Annealing(Phase):
    """P coupled points whose probe radius and gain fall over the round."""

    pace: Pace
    first_radius: Share
    anchor: Point  # from where the windows of open sides grow
    x: Points
    best: Best  # of this round, in unit coordinates
    drift: Point  # the sum of this sweep's steps
    heading: Point  # the directions of the sweeps before, fading
    average: Average  # kept under noise only
    last_time: Share = 1.0  # the time of the schedule at which the round ends
    least_radius: Share = 0.0  # raised by plateaus and noise
    age: Length = 0.0  # after each sweep: age ← (age + 1)·exp(−cos(sweep, heading))
    pairs: int = 0  # of this sweep
    #: The weight of violations against values. None until a constraint is broken.
    weight: Annotated[float, _WEIGHTS] | None = None
    waiting: Results | None = None  # the probes whose mate is still out

    def __post_init__(self) -> None:
        self._directions = Directions(self.x.shape[1])

    @classmethod
    def begin(
        cls, run: Run, u: Floats, count: int, length: float, radius: float | None
    ) -> Annealing:
        """Start ``count`` points at and around the unit coordinates ``u``."""
        radius = radius or _WIDEST
        x = u + _START_SPREAD * radius * run.random(PLAN).uniform(-1, 1, (count, len(u)))
        x[0] = u
        x, still = run.variables.clip(x), np.zeros_like(u)
        # Under noise no polish can reach a far optimum, so open sides keep their grown window.
        anchor, average = np.full_like(u, 0.5) if run.noisy else u, Average(u.copy())
        return cls(Pace.of(run, length), radius, anchor, x, Best(), still, still.copy(), average)

    def _scheduled(self, run: Run) -> tuple[float, float]:
        """The schedule's radius and added gain at this point of the round."""
        t = self.pace.progress * self.last_time
        if run.noisy:
            t = float(np.interp(t, _NOISY_SHARES, _NOISY_TIMES))
        row = bisect.bisect(_SCHEDULE, (t, math.inf), hi=len(_SCHEDULE) - 1)
        (t0, radius0, gain0), (t1, radius1, gain1) = _SCHEDULE[row - 1 : row + 1]
        share = (t - t0) / (t1 - t0)
        return radius0 * math.pow(radius1 / radius0, share), gain0 + share * (gain1 - gain0)

    def _radius(self, run: Run) -> float:
        radius = self._scheduled(run)[0] * self.first_radius / _WIDEST
        return max(radius, self.least_radius, ROUNDING)

    def _gain(self, run: Run) -> float:
        return _FIRST_GAIN / (1 + self.age / _HALF_AGE) + self._scheduled(run)[1]

    def size(self, run: Run) -> int:
        return 3 * len(self.x)

    def candidates(self, run: Run, block: int) -> Floats:
        x = self.x
        if block == 0:
            signs = self._directions.rows(run, run.generation * len(x), len(x))
        else:
            x = x[triples.owners(len(x), block)]
            signs = random_signs(run.random(block), x.shape)
        return probes(run, x, signs * self._reach(run, x), self.anchor, block)

    def _reach(self, run: Run, x: Floats) -> Floats | float:
        """How far the probes of the points ``x`` go in each variable."""
        variables, reach = run.variables, self._radius(run)
        if reach <= _WALL_REACH:
            return reach
        room = variables.room(x)
        if variables.any_discrete:
            room[:, variables.discrete] = _WIDEST
        return np.minimum(np.maximum(room, _WALL_REACH, out=room), reach, out=room)

    def advance(self, run: Run, results: Results) -> Reason | None:
        results = dataclasses.replace(results)
        if math.isnan(results.u.sum()):  # an inactive variable stays where it is
            results.u = np.where(np.isnan(results.u), self.x.mean(axis=0), results.u)
        if (row := self.best.improved_by(results)) is not None:
            self.best = Best.at(results, row, self.x[0])
        found = self._read(results)
        self._move(run, results, found)
        if run.noisy and self.pace.progress > _AVERAGE_FROM:
            self.average.add(self.x.mean(axis=0), found.centres)
            np.copyto(self.average.u, self.x[0], where=run.variables.unordered)
            # An average of points on both sides of a constraint might break it.
            if self.weight is None:
                run.offer_average(self.average)
        return Reason.FINISHED if self.pace.update(run) else None

    def _read(self, results: Results) -> Slopes:
        results.value = slopes.without_outliers(results.value)
        infeasible = results.violation > 0
        if infeasible.any():
            step = _WEIGHT_STEP if infeasible.mean() > 0.5 else 1 / _WEIGHT_STEP
            self.weight = min(max((self.weight or 1.0) * step, _WEIGHTS.low), _WEIGHTS.high)
        if self.waiting is not None:
            results = Results.join([self.waiting, results])
        found, self.waiting = slopes.read(results, len(self.x), self.weight or 1.0)
        return found

    def _move(self, run: Run, results: Results, found: Slopes) -> None:
        """Eq. 23, with the points' mean in the place of each point's own best."""
        variables, (count, n), rise = run.variables, self.x.shape, found.rise
        if not len(rise):
            return
        flat = not any(rise.tolist())
        if flat:  # with no slope to follow, the points spread out towards their probes
            lengths = np.resize([0.5, -0.5], len(rise))
        else:
            # More than N pairs measure the same slope several times. Their steps are averaged, and
            # the average may be trusted further.
            sweeps = max(len(rise) / n, 1.0)
            slope = found.swing * math.sqrt(n / sweeps) / self._gain(run)
            # Each step is P times its share, since the coupling averages the points.
            lengths = rise / (2 * sweeps * (2 * found.bend / _NEWTON_STEPS + slope) / count)
        span = found.span * ~variables.unordered if variables.any_unordered else found.span
        draws = span / (2 * self._reach(run, self.x[found.owner]))
        steps = triples.sum_by_point(lengths[:, None] * span, found.owner, count)
        y = self.x - steps
        mean, cbest = np.add.reduce(y) / count, found.leader
        if cbest is None:  # every centre failed, so the best point of old leads
            cbest = mean if self.best.u is None else self.best.u
        self.x = variables.clip((1 - 2 * _COUPLING) * y + _COUPLING * (mean + (mean + cbest) / 2))
        if variables.any_unordered:
            self._inherit_categories(run, results)
        self._adjust_radius(run, found, flat)
        self._cool(lengths @ draws, min(len(rise), max(n, count)))

    def _inherit_categories(self, run: Run, results: Results) -> None:
        """Categories have no slope: each point takes each from one of the P best results."""
        count, columns = len(self.x), np.flatnonzero(run.variables.unordered)
        elite = ranking(results.value, results.violation)[:count]
        donors = run.random(UPDATE).choice(elite, (count, len(columns)))
        self.x[:, columns] = results.u[donors, columns]

    def _adjust_radius(self, run: Run, found: Slopes, flat: bool) -> None:
        """Widen the probes while a plateau or noise hides the slope."""
        drowned = False
        if run.noisy and len(found.centres) > 1:  # close together, they differ mostly by noise
            noise = float(np.abs(np.diff(found.centres)).mean())
            self.average.note_scatter(noise, len(found.centres) - 1)
            drowned = found.swing + found.bend < _SIGNAL * noise
        if flat or drowned:
            factor = moves.WIDENING if flat else _NARROWING
            self.least_radius = min(factor * self._radius(run), _WIDEST)
        else:
            self.least_radius /= _NARROWING

    def _cool(self, step: Floats, pairs: int) -> None:
        """Update the age: it grows when a sweep undoes the last ones, and falls when they agree."""
        n = len(step)
        self.drift += np.minimum(np.maximum(step, -_FARTHEST), _FARTHEST)
        self.age += pairs / n
        self.pairs += pairs
        if self.pairs >= n:
            direction = self.drift / (math.sqrt(self.drift @ self.drift) or 1.0)
            cosine = direction @ self.heading / (math.sqrt(self.heading @ self.heading) or 1.0)
            self.age = min(self.age * math.exp(-cosine), _MAX_AGE)
            self.heading = _FADING * self.heading + direction
            self.drift, self.pairs = np.zeros(n), 0

    def adopt(self, run: Run) -> None:
        self.x = run.variables.clip(self.x - self.x[0] + run.incumbent())
        self.best = run.best

    def status(self, run: Run) -> Status:
        spread = float(self.x.std(axis=0).mean())
        return Status("annealing", self._radius(run), self._gain(run), spread)
