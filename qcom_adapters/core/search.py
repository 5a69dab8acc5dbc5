"""The search phase of the default: Eq. 23 in the unit cube, with a gain that tunes itself."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters.core import equations, moves, triples
from qcom_adapters.core.arrays import Floats
from qcom_adapters.core.phase import Phase, Run, Status
from qcom_adapters.core.results import Results, beats, ranking
from qcom_adapters.core.streams import random_signs

_WALL_SHARE = 0.15
_MAX_WAITING = 256


@dataclass
class Search(Phase):
    """One round of annealing."""

    start: int
    length: int
    radii: list[float]
    gains: list[float]
    x: Floats
    pbest: Floats
    pbest_value: Floats
    pbest_violation: Floats
    anchor: Floats
    progress: float = 0.0
    curvature: float = 0.0
    swing: float = 0.0
    waiting: Results | None = None

    avoids_repeats = True

    def _radius(self) -> float:
        return self.radii[0] * math.pow(self.radii[1] / self.radii[0], self.progress)

    def _gain(self) -> float:
        return self.gains[0] * math.pow(self.gains[1] / self.gains[0], self.progress)

    def size(self, run: Run) -> int:
        return 3 * len(self.x)

    def candidates(self, run: Run, block: int) -> Floats:
        variables, rng, radius = run.variables, run.random(block), self._radius()
        x = self.x[triples.owners(len(self.x), block)]
        reach = np.clip(
            np.minimum(x - variables.lower, variables.upper - x), _WALL_SHARE * radius, radius
        )
        if block:
            reach *= rng.uniform(0.8, 1.0, (len(x), 1))
        if variables.any_open:
            reach *= np.maximum(1.0, 2 * np.abs(x - self.anchor))
        if variables.any_discrete:
            x = variables.snap(x)
            reach = moves.discrete_reach(
                variables, x, np.where(variables.discrete, radius, reach), rng
            )
        rows = triples.lay_out(x, reach * random_signs(rng, x.shape), block)
        return variables.clip(moves.rotate(variables, rows))

    def advance(self, run: Run, results: Results, in_order: bool) -> bool:
        count, variables = len(self.x), run.variables
        pair, role = triples.locate(results.slot, count)
        results.u = np.where(np.isnan(results.u), self.x[pair % count], results.u)
        greedy = count == 1 and not run.noisy
        counted = np.flatnonzero(greedy | (role == 0))
        order = counted[ranking(results.value[counted], results.violation[counted])]
        rows = order[np.unique(pair[order] % count, return_index=True)[1]]
        owner = pair[rows] % count
        better = beats(
            results.value[rows],
            results.violation[rows],
            self.pbest_value[owner],
            self.pbest_violation[owner],
        )
        rows, owner = rows[better], owner[better]
        self.pbest[owner], self.pbest_value[owner] = results.u[rows], results.value[rows]
        self.pbest_violation[owner] = results.violation[rows]
        cbest = results.u[order[0]] if order.size else self.x[0]
        f0 = np.full(count, np.nan)
        f0[pair[role == 0]] = results.value[role == 0]
        if self.waiting is not None:
            results = Results.join(self.waiting, results)
        pair, role = triples.locate(results.slot, count)
        plus, minus = triples.match(results.generation, pair, role)
        single = role != 0
        single[plus] = single[minus] = False
        self.waiting = results[single][-_MAX_WAITING:] if single.any() else None
        owner = pair[plus] % count
        value, violation = results.value, results.violation
        diff = value[plus] - value[minus]
        bend = np.abs(value[plus] + value[minus] - 2 * f0[owner])
        if np.isfinite(bend).any():
            q = float(np.nanmedian(bend))
            self.curvature = (
                q
                if greedy or not self.curvature
                else 0.95 * self.curvature + 0.05 * min(q, 10 * self.curvature)
            )
            self.swing = self.swing or q
        with np.errstate(all="ignore"):
            t = np.clip(self._gain() * diff / (2 * self.curvature), -1, 1)
        t = np.where(np.isnan(t), 0.2 * (np.isnan(value[plus]) * 1.0 - np.isnan(value[minus])), t)
        t = np.where(
            violation[plus] + violation[minus] > 0,
            0.2 * np.sign(violation[plus] - violation[minus]),
            t,
        )
        half = (results.u[plus] - results.u[minus]) / 2 * ~variables.unordered
        y = (self.pbest if greedy else self.x) - triples.sum_by_point(
            t[:, None] * half, owner, count
        ) / np.maximum(np.bincount(owner, minlength=count), 1)[:, None]
        if not greedy:
            kept = y[:, variables.unordered]
            y = equations.pull(y, self.pbest, cbest, equations.coupling(0.02, 0.1, self.progress))
            y[:, variables.unordered] = kept
        self.x = variables.clip(y)
        self.progress = min((run.nfev - self.start) / self.length, 1.0)
        return self.progress == 1.0

    def adopt(self, run: Run, u: Floats, value: float, violation: float) -> None:
        worst = ranking(self.pbest_value, self.pbest_violation)[-1]
        self.x[worst] = self.pbest[worst] = u
        self.pbest_value[worst], self.pbest_violation[worst] = value, violation

    def status(self, run: Run) -> Status:
        return Status("search", self._radius(), self._gain(), float(self.x.std(axis=0).mean()))
