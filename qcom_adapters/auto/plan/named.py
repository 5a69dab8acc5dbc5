"""The plan for one objective where the settings name a search, or imply one by ``n_points``."""

from __future__ import annotations

from dataclasses import dataclass, field

from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.plan import opening, rounds
from qcom_adapters.auto.plan.local import LocalSearch, Task
from qcom_adapters.auto.plan.noise import NoiseTest, NoiseTests
from qcom_adapters.auto.sizing import evaluations, is_default, settings_of
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome, Plan
from qcom_adapters.core.run import Run
from qcom_adapters.core.settings import AutoSettings

# With no opening, the local search has all its work to do after the round. So the round leaves it
# this much, but at most a third.
_ROOM_FOR_LOCAL = (0, 80)
_SEARCHES: dict[str, rounds.Starter] = {
    "annealing": rounds.annealing,
    "cloud": rounds.cloud,
    "descent": rounds.descent_to_a_basin,
    "swarm": rounds.swarm_from_best,
}


@dataclass
class NamedPlan(Plan):
    """Rounds of that search, each with a local search if the settings have one."""

    local: LocalSearch = field(default_factory=LocalSearch)
    noise: NoiseTests = field(default_factory=NoiseTests)

    @classmethod
    def suits(cls, run: Run) -> bool:
        is_auto = isinstance(run.settings, AutoSettings)
        return is_auto and not is_default(run) and run.n_objectives == 1

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        settings = settings_of(run)
        if settings.search == "guided":
            return self.noise.test(run, outcome) or Guided(run.known + opening.STRETCH, run.budget)
        if settings.search is not None and not settings.polish:  # that search and nothing else
            return self._round(run, rounds.horizon(run))
        if outcome is not None and not isinstance(outcome.phase, NoiseTest):
            length = float(rounds.horizon(run))
            if isinstance(settings.polish, float):
                length = outcome.evaluations * settings.polish / (1 - settings.polish)
            self.local.follow(run, outcome, Task(outcome.best, length))
        phase = self.noise.test(run, outcome) or self.local.begin(run)
        return phase or self._round(run, _before_local(run))

    def _round(self, run: Run, length: float) -> Phase:
        settings = settings_of(run)
        implied = "descent" if settings.n_points == 1 else "annealing"
        if run.noisy and settings.search in (None, "annealing"):
            return rounds.under_noise(run)
        return _SEARCHES[settings.search or implied](run, length)


def _before_local(run: Run) -> float:
    """The length of a round, which leaves room for its local search."""
    left = rounds.horizon(run)
    length = rounds.before_local(run, left)
    if rounds.allows_polish(run) and not isinstance(settings_of(run).polish, float):
        return min(length, left - min(evaluations(run, _ROOM_FOR_LOCAL), left / 3))
    return length
