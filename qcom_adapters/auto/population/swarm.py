"""The swarm is differential evolution: points that stay apart, and each keep their own best.

Only ranks decide, so the size of a penalty does not matter. The count of points falls over the
round, as in Tanabe and Fukunaga's L-SHADE: many to find the basins, and few to finish.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.auto.pace import Pace
from qcom_adapters.auto.population import swarm_moves
from qcom_adapters.auto.population.swarm_moves import SuccessMemory
from qcom_adapters.auto.sizing import ROUNDING
from qcom_adapters.core.engine import triples
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import PLAN
from qcom_adapters.core.history.results import Best, Results, beats, ranking
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Points, Positive, Values

#: A point needs an elite and two others to move by.
FEWEST_POINTS = 4


@dataclass
class Swarm(Phase):
    """A point with no value yet has NaN."""

    eager = True

    pace: Pace
    first_count: Positive
    last_count: Positive
    x: Points
    value: Values
    violation: Values
    memory: SuccessMemory = field(default_factory=SuccessMemory)

    @classmethod
    def begin(
        cls,
        run: Run,
        counts: tuple[int, int],
        length: float,
        radius: float | None,
        seeds: Sequence[Best],
    ) -> Swarm:
        """Start from the ``seeds``, and from random points: anywhere, or within ``radius``."""
        count = counts[0]
        x = np.tile(run.incumbent(), (count, 1))
        rng = run.random(PLAN)
        if radius is None:
            x = moves.anywhere(run.variables, x, rng)
        else:
            x = moves.scatter(run.variables, x, np.full(count, radius), rng)
        value, violation = np.full(count, np.nan), np.zeros(count)
        for i, seed in enumerate([seed for seed in seeds if seed.u is not None][:count]):
            x[i], value[i], violation[i] = seed.u, seed.value, seed.violation
        return cls(Pace.of(run, length), *counts, x, value, violation)

    def size(self, run: Run) -> int:
        return 3 * len(self.x)

    def candidates(self, run: Run, block: int) -> Floats:
        rng, x, unknown = run.random(block), self.x, np.isnan(self.value)
        if block:
            owners = triples.owners(len(x), block)
            x, unknown = x[owners], unknown[owners]
        controls = self.memory.draw(len(x), rng)
        ranked = self.x[ranking(self.value, self.violation)]
        rows = swarm_moves.triples(run.variables, x, ranked, controls, rng)
        if unknown.any():  # the scout asks for the point itself, or if that has failed, anywhere
            is_first = block == 0 and self.pace.progress == 0
            fresh = x if is_first else moves.anywhere(run.variables, x, rng)
            rows[::3][unknown] = fresh[unknown]
        return rows

    def advance(self, run: Run, results: Results) -> Reason | None:
        is_over, count = self.pace.update(run), len(self.x)
        owner = results.slot // 3 % count
        # Each point and each result gets its place in one ranking. On a tie the result is ahead,
        # so that points drift across plateaus.
        value = np.concatenate([results.value, self.value])
        violation = np.concatenate([results.violation, self.violation])
        order = ranking(value, violation)
        place = np.empty(len(order), int)
        place[order] = np.arange(len(order))
        new, old = place[: len(owner)], place[len(owner) :]
        won = beats(results.value, results.violation, self.value[owner], self.violation[owner])
        self._learn(run, results, won * (old[owner] - new))

        best = old.copy()
        np.minimum.at(best, owner, np.where(np.isnan(results.value), len(order), new))
        moved = (best < old).nonzero()[0]
        rows, left = order[best[moved]], self.x[moved]
        found = results.u[rows]
        self.x[moved] = np.where(np.isnan(found), left, found)  # an inactive variable stays
        self.value[moved], self.violation[moved] = value[rows], violation[rows]

        self._shrink(run, best)
        if is_over:
            return Reason.OUT_OF_TIME
        has_collapsed = count > 1 and np.abs(self.x - self.x[0]).max() < ROUNDING
        return Reason.CONVERGED if has_collapsed else None

    def _learn(self, run: Run, results: Results, gains: Ints) -> None:
        """Credit the controls of base slots, which are drawn again, with the places they gained."""
        count = len(self.x)
        generation = int(results.generation[gains.argmax()])
        rows = ((results.generation == generation) & (results.slot < 3 * count)).nonzero()[0]
        by_slot = np.zeros((count, 3))
        by_slot.flat[results.slot[rows]] = gains[rows]
        np.maximum(by_slot[:, 1], by_slot[:, 2], out=by_slot[:, 1])
        self.memory.learn(self.memory.draw(count, run.random(0, generation)), by_slot)

    def _shrink(self, run: Run, places: Ints) -> None:
        """Drop the worst points, but keep enough for the workers."""
        due = self.first_count + self.pace.progress * (self.last_count - self.first_count)
        count = max(round(due), math.ceil(run.in_flight / 3))
        if count < len(self.x):
            # The last points fill the gaps, so the others keep the slots that late results name.
            kept, is_kept = np.arange(count), places.argsort().argsort() < count
            kept[~is_kept[:count]] = count + is_kept[count:].nonzero()[0]
            self.x, self.value, self.violation = (
                self.x[kept],
                self.value[kept],
                self.violation[kept],
            )

    def adopt(self, run: Run) -> None:
        worst, best = ranking(self.value, self.violation)[-1], run.best
        self.x[worst], self.value[worst] = run.incumbent(), best.value
        self.violation[worst] = best.violation

    def status(self, run: Run) -> Status:
        spread, f = float(self.x.std(axis=0).mean()), float(self.memory.recent[:, 1, 0].mean())
        return Status("swarm", f * spread, f, spread)
