"""The opening: stretches of the guided search, and a local search from each new best point.

The local search is the trust region, which needs the fewest evaluations and moves integers too.
Where f is smooth, it also tries another basin after each stretch. With many variables the polish
takes its place, and with very many, the descent takes that of the guided search.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.polish import Polish
from qcom_adapters.auto.local.region import TrustRegion
from qcom_adapters.auto.plan import schedule, searches
from qcom_adapters.auto.plan.schedule import BASIN, ONE_STEP, Facts, Step
from qcom_adapters.auto.sizing import settings_of
from qcom_adapters.core.engine.phase import Phase, Reason
from qcom_adapters.core.engine.plan import Outcome
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import PLAN
from qcom_adapters.core.history.results import HUGE
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Point, Value

# With more variables the trust region has too few points for its models, and takes too long.
_REGION_VARIABLES = 40
# The local search waits for so many results, and for more if some variables are discrete.
_EARLIEST, _EARLIEST_IF_DISCRETE = 60, 200
# It does not wait if a quadratic predicts the values near the best point to within this share of
# their rise above it, or if the best point is this near x0.
_SMOOTH, _START_RADIUS = 0.3, 0.1
# A point is in a known basin if its mean distance from one of the latest visited is less than this.
_APART, _MEMORY = 0.15, 24


@dataclass
class Opening:
    """What it has learnt from its local searches."""

    #: The points at which trust regions began and ended, and why the last one ended.
    visited: list[Point] = field(default_factory=list)
    verdict: Reason | None = None
    #: The evaluations of the stretch that has just ended, or 0 if a local search came after it.
    last_stretch: int = 0
    #: The best value from which a local search has found no way on.
    refined: Value = math.nan

    def note(self, run: Run, outcome: Outcome) -> None:
        """Take in how a phase has ended."""
        is_local = isinstance(outcome.phase, TrustRegion | Polish)
        self.last_stretch = 0 if is_local else outcome.evaluations
        if is_local and outcome.reason is not Reason.OUT_OF_TIME:
            self.refined = run.best.value
        if isinstance(outcome.phase, TrustRegion):
            self.visited = [*self.visited, outcome.phase.centre][-_MEMORY:]
            self.verdict = outcome.reason

    def next_phase(self, run: Run, facts: Facts, left: int) -> Phase:
        """Start a local search if one is due after a stretch, and else the next stretch."""
        n = run.variables.n_free
        if self.last_stretch and (phase := self._local_search(run, facts, left)):
            return phase
        if guided := schedule.guided_part(n, run.known, left):
            return searches.guided(run, Step("guided", "best", guided))
        return searches.descent(run, Step("descent", "best", min(BASIN(n), left)))

    def _local_search(self, run: Run, facts: Facts, left: int) -> Phase | None:
        """Refine a new best point, or try elsewhere if the last converged or none is feasible."""
        n, best, end = run.variables.n_free, run.best, run.nfev + left
        case = n, run.in_flight, facts, settings_of(run)
        in_region = n <= _REGION_VARIABLES and schedule.can_refine(*case)
        if not self._is_time(run, facts, in_region):
            return None
        is_new = best.value < HUGE and best.value != self.refined
        if not in_region:
            can_polish = is_new and left >= ONE_STEP(n) and schedule.can_polish(*case)
            return searches.polish(run, best, left) if can_polish else None
        is_infeasible = best.violation > 0 and bool(run.archive.violation.any())
        is_due = is_new and not is_infeasible
        phase = TrustRegion.begin(run, run.incumbent(), end) if is_due else None
        if phase is None and (is_infeasible or self.verdict is Reason.CONVERGED):
            self.visited.append(self._in_another_basin(run))
            phase = TrustRegion.begin(run, self.visited[-1], end)
        return phase

    def _is_time(self, run: Run, facts: Facts, in_region: bool) -> bool:
        """Whether the guided search has had its time, or a local search is plainly called for."""
        earliest: float = _EARLIEST_IF_DISCRETE if facts.discrete else _EARLIEST
        if not in_region:  # the polish is slow, so it waits for the basin
            earliest = max(earliest, BASIN(run.variables.n_free))
        if facts.pruned:  # most values are forecasts, too rough to refine unless shown otherwise
            earliest = math.inf
        if run.known >= earliest or self.verdict is not None:
            return run.known >= earliest or self.verdict is Reason.CONVERGED
        if facts.constrained and not facts.categories:  # only a local search can follow an edge
            return True
        is_early = run.x0 is not None and run.known < 2 * searches.STRETCH and not facts.discrete
        if is_early and np.abs(run.incumbent() - run.start()).max() < _START_RADIUS:
            return True  # x0 has stood up to the first wide probes
        return in_region and TrustRegion.roughness(run, run.incumbent()) < _SMOOTH

    def _in_another_basin(self, run: Run) -> Floats:
        """The last stretch's best point outside the known basins, or else a random one."""
        rows = run.archive
        rows = rows[np.lexsort((rows.slot, rows.generation))[-self.last_stretch :]]
        u = np.where(np.isnan(rows.u), run.incumbent(), rows.u)
        gaps = np.abs(u[:, None] - np.reshape(self.visited, (-1, u.shape[1]))).mean(axis=2)
        is_open = (gaps > _APART).all(axis=1) & ((rows.value < HUGE) | (rows.violation > 0))
        if not is_open.any():
            return moves.anywhere(run.variables, run.incumbent(), run.random(PLAN))
        return np.array(u[is_open][rows[is_open].ranking()[0]])
