"""The default's plan for several objectives: the guided search, and then the swarm."""

from __future__ import annotations

from dataclasses import dataclass

from qcom_adapters.auto.guided.forecast import random_weighting
from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.plan import rounds
from qcom_adapters.auto.plan.opening import affords_model
from qcom_adapters.auto.population.front_swarm import FrontSwarm
from qcom_adapters.auto.sizing import evaluations, settings_of
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome, Plan
from qcom_adapters.core.run import Run
from qcom_adapters.core.streams import PLAN

# The guided search takes this many results. By then the swarm gains as much at far less cost.
_GUIDED_RESULTS = 500
# A search that follows one value finds one point of the front in each round. A round lasts a fixed
# number of evaluations plus so many for each variable, or this share of the run so far if more.
_ROUND, _ROUND_SHARE = (60, 12), 0.03


@dataclass
class FrontPlan(Plan):
    """It keeps nothing: the next phase follows from the run."""

    @classmethod
    def suits(cls, run: Run) -> bool:
        return run.n_objectives > 1

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        settings = settings_of(run)
        if settings.search == "guided":
            return Guided()
        if settings.search in ("annealing", "cloud"):
            run.rescale(random_weighting(run.front, run.random(PLAN)) or run.scale)
            length = max(evaluations(run, _ROUND), _ROUND_SHARE * run.nfev)
            begin = rounds.cloud if settings.search == "cloud" else rounds.annealing
            return begin(run, length, run.incumbent(), settings.radius)
        is_free = settings.search is None and settings.n_points is None
        if is_free and affords_model(run) and run.known < _GUIDED_RESULTS:
            return Guided(_GUIDED_RESULTS, run.budget)
        return FrontSwarm.begin(run)
