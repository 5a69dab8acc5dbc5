"""The search phase of ``PaperSettings``: Eq. 23 in the user's coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters.core import equations, triples
from qcom_adapters.core.arrays import Floats
from qcom_adapters.core.phase import Phase, Run, Status
from qcom_adapters.core.results import Results, beats, ranking
from qcom_adapters.core.settings import PaperSettings
from qcom_adapters.core.streams import PLAN, random_signs

# β − γ of Eq. 25: just over the 0.5 that convergence needs (Eq. 23m).
_BETA_MARGIN = 0.501


@dataclass
class PaperSearch(Phase):
    """P coupled points, from generation 0 to ``k_max``."""

    settings: PaperSettings
    start: int  # the evaluations told before generation 0
    x: Floats
    pbest: Floats
    pbest_value: Floats
    pbest_violation: Floats
    k: int = 0

    @classmethod
    def begin(cls, run: Run, settings: PaperSettings, first: Floats | None) -> PaperSearch:
        """Start uniformly in the box, with point 0 at the unit coordinates ``first`` if given."""
        variables, count = run.variables, settings.n_points
        u = run.random(PLAN).random((count, variables.n_free))
        if first is not None:
            u[0] = first
        x = variables.origin + u * variables.width
        unknown = np.full(count, np.inf)
        return cls(settings, run.nfev, x, x.copy(), unknown, unknown.copy())

    @property
    def stays_inside(self) -> bool:
        return self.settings.clip_probes or self._is_last

    @property
    def _is_last(self) -> bool:
        """The last generation evaluates the centres only."""
        return self.k == self.settings.k_max

    def _gain(self) -> float:
        settings = self.settings
        beta = settings.gamma + _BETA_MARGIN if settings.beta is None else settings.beta
        return equations.annealed(settings.t_max, beta, self.k)

    def _radius(self, run: Run) -> float:
        dx_max = self.settings.dx_max or float(run.variables.width.max())
        return equations.annealed(dx_max, self.settings.gamma, self.k)

    def _offsets(self, run: Run, block: int) -> Floats:
        """Δx·s for each pair of a block."""
        shape = (len(triples.owners(len(self.x), block)), self.x.shape[1])
        return self._radius(run) * random_signs(run.random(block), shape)

    def size(self, run: Run) -> int:
        return len(self.x) * (1 if self._is_last else 3)

    def candidates(self, run: Run, block: int) -> Floats:
        if block == 0 and self._is_last:
            rows = self.x
        else:
            centres = self.x[triples.owners(len(self.x), block)]
            rows = triples.lay_out(centres, self._offsets(run, block), block)
        return (rows - run.variables.origin) / run.variables.width

    def advance(self, run: Run, results: Results, in_order: bool) -> bool:
        if self._is_last:
            return True
        settings, count = self.settings, len(self.x)
        if not in_order:
            results = results[results.generation == run.generation]
        pair, role = triples.locate(results.slot, count)
        centres = role == triples.CENTRE
        value, violation = np.full(count, np.nan), np.zeros(count)
        value[pair[centres]] = results.value[centres]
        violation[pair[centres]] = results.violation[centres]
        better = beats(value, violation, self.pbest_value, self.pbest_violation)
        self.pbest[better] = self.x[better]
        self.pbest_value[better], self.pbest_violation[better] = value[better], violation[better]
        cbest = self.x[ranking(value, violation)[0]]

        low = run.variables.origin
        high = low + run.variables.width
        g = self._slopes(run, results, in_order)
        if settings.brake:
            g *= equations.brake(self.x, low, high)
        y = equations.free_move(self.x, g, self._gain(), settings.y_max)
        c = equations.coupling(settings.c_max, settings.period or settings.k_max / 10, self.k)
        self.x = equations.wrap(equations.pull(y, self.pbest, cbest, c), low, high)
        self.k = min((run.nfev - self.start) // (3 * count), settings.k_max)
        return False

    def _slopes(self, run: Run, results: Results, in_order: bool) -> Floats:
        """Each point's slope, averaged over its complete pairs; 0 where it has none."""
        count = len(self.x)
        pair, role = triples.locate(results.slot, count)
        plus, minus = triples.match(results.generation, pair, role)
        pair, offsets = pair[plus], [self._offsets(run, 0)]
        while sum(map(len, offsets)) <= pair.max(initial=0):
            offsets.append(self._offsets(run, len(offsets)))
        # The paper has no constraints. Where a probe breaks one, the slope is the violation's.
        value, violation = results.value, results.violation
        feasible = violation[plus] + violation[minus] == 0
        g = equations.slope(
            np.where(feasible, value[plus], violation[plus]),
            np.where(feasible, value[minus], violation[minus]),
            np.concatenate(offsets)[pair],
        )
        g[np.isnan(g)] = 0.0
        if in_order:
            return g
        pairs_of_point = np.maximum(np.bincount(pair % count, minlength=count), 1)
        return triples.sum_by_point(g, pair % count, count) / pairs_of_point[:, None]

    def adopt(self, run: Run, u: Floats, value: float, violation: float) -> None:
        worst = ranking(self.pbest_value, self.pbest_violation)[-1]
        self.x[worst] = self.pbest[worst] = run.variables.origin + u * run.variables.width
        self.pbest_value[worst], self.pbest_violation[worst] = value, violation

    def status(self, run: Run) -> Status:
        width = run.variables.width
        spread = float((self.x.std(axis=0) / width).mean())
        return Status("search", self._radius(run) / float(width.max()), self._gain(), spread)
