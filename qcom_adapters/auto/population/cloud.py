"""The cloud is CMA-ES: mirrored normal probes around one centre, which learn their size and shape.

It follows valleys that have kinks or steps in them, and can use any number of workers. The rules
are those of Hansen's CMA-ES, with the rates and the faster diagonal of Akimoto and Hansen's
dd-CMA-ES. Only ranks count. The centre's own value would tell nothing, so a scout takes its slot.
Names and equation numbers are those of Hansen's "The CMA Evolution Strategy: A Tutorial" (2016).
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.auto.pace import Pace
from qcom_adapters.auto.population.metric import MOST_CORRELATED, Metric
from qcom_adapters.auto.sizing import MOST_TRIPLES, ROUNDING, Linear
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results, beats
from qcom_adapters.space import Variables, moves
from qcom_adapters.storage.fields import LARGEST_LENGTH, Point, Range, Value

#: Two deviations to either side of the box's centre reach the walls.
FIRST_RADIUS = 0.25
# Wider probes would only fold back over the box. On an open side they may grow up to the second.
_WIDEST, _WIDEST_OPEN = 0.35, 1e90
# Within this distance of a wall the map into the box is a parabola, so a wall is no kink.
_MARGIN = 0.05
# It has stalled if its median has not improved in so many generations plus so many evaluations.
_IDLE_GENERATIONS, _IDLE_EVALUATIONS = 20, Linear(per_variable=30)
# Mirrored draws cancel when noise ranks them at random, so the path is short and the probes would
# narrow until noise is all that they see. This factor on its length makes up for that.
_UNDER_NOISE = 1.1
# Results that are k generations late are weighed by 1 / (1 + _LAG·k).
_LAG = 0.4


@dataclass
class Cloud(Phase):
    """One centre, and the normal distribution of the probes around it."""

    eager = True

    pace: Pace
    triples: Annotated[int, Range(1, MOST_TRIPLES)]
    #: Past a wall lies the box's mirror image, and the centre may go there.
    centre: Point
    metric: Metric
    #: The evolution paths for the step size and for the covariance, both as round draws z.
    p_sigma: Point
    p_c: Point
    #: The best median of a generation, as (value, violation), and the generations since.
    record: tuple[Value, Value] = field(default=(math.inf, math.inf))
    idle: int = 0

    def __post_init__(self) -> None:
        self._drawn: tuple[tuple[int, int], Floats] | None = None

    @classmethod
    def begin(cls, run: Run, u: Floats, triples: int, length: float, radius: float) -> Cloud:
        """Start at the unit coordinates ``u``. Categories stay as they are there."""
        metric, still = Metric(np.full(len(u), radius)), np.zeros(len(u))
        centre = _out_of_box(run.variables, u)
        return cls(Pace.of(run, length), triples, centre, metric, still, still.copy())

    def size(self, run: Run) -> int:
        # A third of those in flight: smaller generations would rest on stale results.
        return 3 * min(max(self.triples, run.in_flight // 9), MOST_TRIPLES)

    def candidates(self, run: Run, block: int) -> Floats:
        stop = self.size(run) << block  # each block doubles the slots
        z = self._draws(run, run.generation, stop)[stop // 2 if block else 0 :]
        offsets = self.metric.mix(z) * self.metric.scales
        if run.variables.any_unordered:
            offsets[:, run.variables.unordered] = 0.0
        return _into_box(run.variables, self.centre + offsets)

    def advance(self, run: Run, results: Results) -> Reason | None:
        is_over, order = self.pace.update(run), results.ranking()
        value, violation = results.value[order], results.violation[order]
        middle = len(order) // 2
        is_record = beats(value[middle], violation[middle], *self.record)
        self.idle = 0 if is_record else self.idle + 1
        if is_record:
            self.record = float(value[middle]), float(violation[middle])

        spread = abs(value[middle] - value[0]) + abs(violation[middle] - violation[0])
        if not math.isnan(value[0]) and (value[0], violation[0]) != (value[-1], violation[-1]):
            self._learn(run, results, order)
        if spread == 0 or math.isnan(value[0]):  # a plateau
            self.metric.rescale(moves.WIDENING)
        self._limit(run.variables)

        moving = self.metric.scales[~run.variables.discrete]
        is_tiny = moving.size > 0 and moving.max() < ROUNDING
        is_level = violation[middle] == 0 and 0 < spread < ROUNDING * abs(value[0])
        if is_tiny or is_level:
            return Reason.CONVERGED
        if self.idle > _IDLE_GENERATIONS + _IDLE_EVALUATIONS(len(self.centre)) / len(order):
            return Reason.STALLED
        return Reason.OUT_OF_TIME if is_over else None

    def _learn(self, run: Run, results: Results, order: Ints) -> None:
        """Move towards the better draws, and take their shape."""
        z, (parents, weights, mu_eff) = self._draws_of(run, results)[order], _weights(len(order))
        # While late results were out, others have moved the centre the same way. They count less.
        lag = max(run.generation - float(results.generation.mean()), 0.0)
        rate, z_w = 1 / (1 + _LAG * lag), parents @ z  # Eq. 41
        move = rate * self.metric.mix(z_w) * self.metric.scales
        self.centre = self.centre + move * ~run.variables.unordered  # Eq. 42

        step, mu_eff, n = z_w * math.sqrt(mu_eff), mu_eff / rate, len(z_w)
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # Eq. 55
        d_sigma = 1 + c_sigma + 2 * max(math.sqrt(max(mu_eff - 1, 0) / (n + 1)) - 1, 0)
        self.p_sigma = _cumulated(self.p_sigma, step, c_sigma * rate)  # Eq. 43
        path_length = math.sqrt(self.p_sigma @ self.p_sigma / (n - 0.5))  # 1 for random steps
        path_length *= _UNDER_NOISE if run.noisy else 1.0
        self.metric.rescale(math.exp(rate * c_sigma / d_sigma * min(path_length - 1, 1)))  # Eq. 44

        # While the step size is growing, the steps show the slope and not the shape.
        h_sigma = path_length <= 1.4 + 2 / (n + 1)
        self._adapt_covariance(z, weights, step * h_sigma, mu_eff, rate)

    def _adapt_covariance(
        self, z: Floats, weights: Floats, step: Floats, mu_eff: float, rate: float
    ) -> None:
        """Eq. 47, as a multiplicative update. The diagonal has its own, faster rate."""
        n, squares = len(step), z * z
        is_dense = n <= MOST_CORRELATED
        c_1, c_mu = _learning_rates(n, mu_eff, n * (n + 1) / 2 if is_dense else n)
        c_c = min(math.sqrt(mu_eff * c_1) / 2, 1.0)
        p_c = self.p_c = _cumulated(self.p_c, step, c_c * rate)  # Eq. 45
        # A bad draw counts by its direction alone, or a long one could shrink the shape to nothing.
        lengths = np.maximum(np.add.reduce(squares, axis=1), 1e-9)
        weights = np.where(weights < 0, weights * n / lengths, weights)  # Eq. 46
        axes = c_1 * (p_c * p_c - 1) + _learning_rates(n, mu_eff, n)[1] * (weights @ squares)
        across = None
        if is_dense:
            across = (c_1 * np.outer(p_c, p_c) + c_mu * (z.T * weights) @ z) * (rate / 2)
            np.fill_diagonal(across, 0.0)
        self.metric.deform(axes * (rate / 2), across)

    def _draws_of(self, run: Run, results: Results) -> Floats:
        """Each result's draw, made again. One from a slot far past those in use counts as 0."""
        z, most = np.zeros(results.u.shape), 16 * (run.in_flight + self.size(run))
        for generation in set(results.generation.tolist()):
            rows = ((results.generation == generation) & (results.slot < most)).nonzero()[0]
            slots = results.slot[rows]
            z[rows] = self._draws(run, generation, int(slots.max(initial=0)) + 1)[slots]
        return z

    def _draws(self, run: Run, generation: int, slots: int) -> Floats:
        """A generation's round draws for so many slots: scout, plus, minus, and so on.

        They depend on nothing else, so a late result's can be made again. The latest are kept.
        """
        key, shape = (run.salt, generation), (-(-slots // 3), 2, run.variables.n_free)
        if self._drawn is None or self._drawn[0] != key or len(self._drawn[1]) < slots:
            z = run.random(0, generation).standard_normal(shape).take([0, 1, 1], axis=1)
            z[:, 2] *= -1
            self._drawn = key, z.reshape(-1, shape[2])
        return self._drawn[1][:slots]

    def _limit(self, variables: Variables) -> None:
        self.metric.rescale(1.0, np.where(variables.open, _WIDEST_OPEN, _WIDEST))
        np.clip(self.centre, variables.lower - 1, variables.upper + 1, out=self.centre)

    def adopt(self, run: Run) -> None:
        self.centre = _out_of_box(run.variables, run.incumbent())

    def status(self, run: Run) -> Status:
        radius = math.exp(np.log(self.metric.scales).mean())
        return Status("cloud", radius, math.nan, 0.0)


@functools.lru_cache(maxsize=16)
def _weights(count: int) -> tuple[Floats, Floats, float]:
    """Eq. 49, for ranked draws: the parents' weights, those with the negative ones, and mu_eff."""
    logs = np.log((count + 1) / 2 / np.arange(1, count + 1))
    better, worse = np.maximum(logs, 0), np.minimum(logs, 0)
    better /= better.sum()
    return better, better - worse / worse.sum(), float(1 / (better @ better))


def _learning_rates(n: int, mu_eff: float, unknowns: float) -> tuple[float, float]:
    """c_1 and c_mu for a covariance with so many free entries, after dd-CMA-ES."""
    c_1 = 1 / (2 * (unknowns / n + 1) * (n + 1) ** 0.75 + mu_eff / 2)
    return c_1, min((mu_eff + 1 / mu_eff - 1.6) * c_1, 1 - c_1)


def _cumulated(path: Floats, step: Floats, c: float) -> Floats:
    """Add a step to an evolution path, such that random steps leave it a normal draw."""
    path = (1 - c) * path + math.sqrt(c * (2 - c)) * step
    return path.clip(-LARGEST_LENGTH, LARGEST_LENGTH)


def _into_box(variables: Variables, rows: Floats) -> Floats:
    """Fold rows back at the walls, smoothly. The map is pycma's."""
    low, high = variables.lower - _MARGIN, variables.upper + _MARGIN
    for _ in range(2):
        rows = 2 * np.minimum(np.maximum(rows, low), high) - rows
    near = rows - np.minimum(np.maximum(rows, low + 2 * _MARGIN), high - 2 * _MARGIN)
    return variables.clip(rows - near * np.abs(near) / (4 * _MARGIN))


def _out_of_box(variables: Variables, u: Floats) -> Floats:
    """Return the point that ``_into_box`` takes to ``u``."""
    room = np.clip(variables.room(u), 0.0, _MARGIN)
    outward = np.where(u - variables.lower < _MARGIN, -1.0, 1.0)
    point: Floats = u + outward * (math.sqrt(_MARGIN) - np.sqrt(room)) ** 2
    return point
