"""The default's plan for several objectives: the opening's guided search, and then the swarm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.plan import opening, rounds
from qcom_adapters.auto.population.front_swarm import FrontSwarm
from qcom_adapters.auto.sizing import evaluations, is_default, settings_of
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome, Plan
from qcom_adapters.core.results import HUGE, Results, Scale
from qcom_adapters.core.run import Run
from qcom_adapters.core.streams import PLAN

# A search that follows one value finds one point of the front in each round. A round lasts a fixed
# number of evaluations plus so many for each variable, or this share of the run so far if more.
_ROUND, _ROUND_SHARE = (60, 12), 0.03
# The opening's best points lie close together, and a swarm that starts from them may never leave
# their basin. So it starts afresh if this many times the results so far are still to come.
_FRESH_START = 10


@dataclass
class FrontPlan(Plan):
    """It keeps nothing: the next phase follows from the run."""

    @classmethod
    def suits(cls, run: Run) -> bool:
        return run.n_objectives > 1

    def completed(self, run: Run, given: Floats, block: int) -> Floats | None:
        return opening.completed(run, given, block)

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        settings = settings_of(run)
        if settings.search == "guided":
            return Guided()
        if settings.search in ("annealing", "cloud"):
            run.rescale(_random_weighting(run.front, run.random(PLAN)) or run.scale)
            length = max(evaluations(run, _ROUND), _ROUND_SHARE * run.nfev)
            begin = rounds.cloud if settings.search == "cloud" else rounds.annealing
            return begin(run, length)
        if is_default(run) and run.known < opening.guided_length(run):
            return Guided(opening.guided_length(run), run.budget)
        is_long = run.nfev > 0 and (run.left() or 0) > _FRESH_START * run.known
        return FrontSwarm.begin(run, run.archive[:0] if is_long else run.archive)


def _random_weighting(front: Results, rng: np.random.Generator) -> Scale | None:
    """Weigh the objectives as Knowles's ParEGO does, if there is a front yet."""
    if not len(front):
        return None
    objectives = front.objectives.clip(-HUGE, HUGE)
    low, high = np.quantile(objectives, [0, 0.75], axis=0)
    spans = np.where(high > low, high - low, np.ptp(objectives, axis=0)).clip(1 / HUGE)
    return Scale(low, rng.dirichlet(np.ones(len(low))) / spans)
