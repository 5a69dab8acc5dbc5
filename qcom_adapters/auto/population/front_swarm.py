"""The swarm for several objectives: its points are spread along the front.

It moves as the swarm does. What survives a generation is chosen as in Deb's NSGA-II: by layers of
dominance, and within the last layer by spread.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.auto.population import swarm_moves
from qcom_adapters.auto.population.swarm_moves import POINTS, SuccessMemory
from qcom_adapters.auto.sizing import MOST_TRIPLES, Linear, settings_of
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.front import spread_out, undominated
from qcom_adapters.core.history.results import Results, beats
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Range

# There is a point for every so many evaluations, counting both those planned and those spent. So
# the swarm grows as it goes, from finding the front to filling it.
_EVALUATIONS_PER_POINT = Linear(base=750, per_variable=36)
# Differences can only mix values that the points have. So this share of the scouts moves one
# variable by a step of any size in this range, and takes some of the others from a good point.
_LONE_MOVES, _LONE_RADII, _BORROWED = 0.7, (0.003, 1.0), 0.3


@dataclass
class FrontSwarm(Phase):
    """It never ends. While it has too few points, it asks random ones."""

    #: The best first, with a stand-in for each inactive variable in ``u``.
    points: Results
    #: The number of points that it aims at.
    count: Annotated[int, Range(1, 100_000)]
    memory: SuccessMemory = field(default_factory=SuccessMemory)

    eager = True

    def __post_init__(self) -> None:
        if np.isnan(self.points.u).any() or not np.isfinite(self.points.objectives).all():
            raise ValueError("a point of the swarm has no place or no value")

    @classmethod
    def begin(cls, run: Run, known: Results) -> FrontSwarm:
        """Start from the best of the ``known`` results."""
        return cls(_survivors(run, known, _count(run)), _count(run))

    def size(self, run: Run) -> int:
        return 3 * max(self.count, min(math.ceil(run.in_flight / 3), MOST_TRIPLES))

    def candidates(self, run: Run, block: int) -> Floats:
        variables, ranked, count = run.variables, self.points.u, self.size(run) // 3
        start, rng = np.tile(run.start(), (3 * count, 1)), run.random(block)
        if len(ranked) < POINTS[0] // 2:
            return moves.anywhere(variables, start, rng)
        x, controls = ranked[np.arange(count) % len(ranked)], self.memory.draw(count, rng)
        is_lone = rng.random(count) < _LONE_MOVES
        rows = swarm_moves.triples(variables, x, ranked, controls, rng)
        donors = ranked[rng.integers(0, len(ranked) // 2, count)]
        scouts = np.where(rng.random(x.shape) < _BORROWED, donors, x)
        radii = np.exp(rng.uniform(math.log(_LONE_RADII[0]), math.log(_LONE_RADII[1]), count))
        lone = np.arange(count), rng.integers(0, x.shape[1], count)
        scouts[lone] = moves.scatter(variables, x, radii, rng)[lone]
        rows[::3][is_lone] = scouts[is_lone]
        return rows

    def advance(self, run: Run, results: Results) -> Reason | None:
        self._learn(run, results[results.generation == run.generation])
        self.count = _count(run)
        self.points = _survivors(run, Results.join([self.points, results]), self.count)
        return None

    def _learn(self, run: Run, results: Results) -> None:
        """Credit the F and CR of each triple with a probe that dominates its point."""
        count = self.size(run) // 3
        results = results[results.slot < 3 * count]
        if len(self.points) < POINTS[0] // 2:
            return
        own = self.points[results.slot // 3 % len(self.points)]
        rise = np.sign(results.objectives / 2 - own.objectives / 2)
        dominance = np.where((rise <= 0).all(axis=1), rise.min(axis=1), 1.0)
        won = np.zeros((count, 3))
        won.flat[results.slot] = beats(dominance, results.violation, 0.0, own.violation)
        rng = run.random(0)
        controls = self.memory.draw(count, rng)
        is_lone = rng.random(count) < _LONE_MOVES
        self.memory.learn(controls, np.column_stack([won[:, 0] * ~is_lone, won[:, 1:].max(axis=1)]))

    def adopt(self, run: Run) -> None:
        self.points = _survivors(run, Results.join([self.points, run.front]), self.count)

    def status(self, run: Run) -> Status:
        spread = float(self.points.u.std(axis=0).mean()) if len(self.points) else math.nan
        return Status("swarm", math.nan, math.nan, spread)


def _count(run: Run) -> int:
    count = ((run.budget or run.known) + run.known) // _EVALUATIONS_PER_POINT(run.variables.n_free)
    return settings_of(run).n_points or min(max(count, POINTS[0]), POINTS[1])


def _survivors(run: Run, rows: Results, count: int) -> Results:
    """The best ``count`` rows, best first. The infeasible follow, the least violation first."""
    usable = np.isfinite(rows.objectives).all(axis=1)
    left = np.flatnonzero(usable & (rows.violation == 0))
    infeasible = np.flatnonzero(usable & (rows.violation > 0))
    layers: list[Ints] = []
    count = max(count, POINTS[0] // 2)
    while len(left) and (room := count - sum(map(len, layers))) > 0:
        is_ahead = undominated(rows.objectives[left])
        layer, left = left[is_ahead], left[~is_ahead]
        layers.append(layer[spread_out(rows.objectives[layer], max(room, run.n_objectives))])
    layers.append(infeasible[rows.violation[infeasible].argsort(kind="stable")])
    rows = rows[np.concatenate(layers)[:count]]
    return dataclasses.replace(rows, u=np.where(np.isnan(rows.u), run.incumbent(), rows.u))
