"""The default's plan for one objective: an opening, and then rounds of a search and a polish."""

from __future__ import annotations

from dataclasses import dataclass, field

from qcom_adapters.auto.annealing.search import Annealing
from qcom_adapters.auto.local.polish.phase import Polish
from qcom_adapters.auto.plan import rounds
from qcom_adapters.auto.plan.opening import Opening
from qcom_adapters.auto.plan.race import Race
from qcom_adapters.auto.sizing import evaluations, settings_of
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome, Plan
from qcom_adapters.core.run import Run
from qcom_adapters.core.settings import AutoSettings

# Lengths are evaluations: a fixed number, plus so many for each variable.
# Under noise a shorter round stays near the best point, at this radius: it could not get back.
_SHORTEST_WIDE_ROUND, _NARROW_RADIUS = (0, 150), 0.15
# A search that runs alone has had no polish before, so it leaves this much, or this share if more.
_ONLY_POLISH, _POLISH_SHARE = (0, 80), 0.1


@dataclass
class AutoPlan(Plan):
    """Noise leaves only annealing, which averages. Otherwise the searches race."""

    opening: Opening | None = field(default_factory=Opening)  # until it hands over
    race: Race = field(default_factory=Race)

    @classmethod
    def suits(cls, run: Run) -> bool:
        return isinstance(run.settings, AutoSettings) and run.n_objectives == 1

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        if outcome is not None and isinstance(outcome.phase, Polish) and _met_budget(run, outcome):
            outcome.phase.end = run.nfev + evaluations(run, rounds.FREE_POLISH)
            return outcome.phase  # should the budget be raised, it goes on with all it has learnt
        if self.opening is not None:
            if phase := self.opening.next_phase(run, outcome):
                return phase
            self.opening = None
        settings = settings_of(run)
        if settings.search is not None or settings.n_points is not None:
            return self._alone(run, settings, outcome)
        return self._under_noise(run) if run.noisy else self.race.next_phase(run, outcome)

    def _alone(self, run: Run, settings: AutoSettings, outcome: Outcome | None) -> Phase:
        """Rounds of the search that the settings name, or that their count of points implies."""
        search = settings.search or ("descent" if settings.n_points == 1 else "annealing")
        if run.noisy and settings.search in (None, "annealing"):
            return self._under_noise(run)
        length = float(rounds.horizon(run))
        if rounds.may_polish(run) and (settings.search is None or settings.polish):
            if outcome is not None and (polish := self._polish_after(run, outcome)):
                return polish
            least = min(max(evaluations(run, _ONLY_POLISH), _POLISH_SHARE * length), length / 3)
            length -= length * settings.polish if isinstance(settings.polish, float) else least
        if search == "descent":
            is_fresh = outcome is not None and isinstance(outcome.phase, Polish)
            return rounds.descent(run, length, is_fresh)
        if search == "swarm":
            return rounds.swarm(run, length, [run.best])
        if search == "cloud":
            return rounds.cloud(run, length, rounds.wide_start(run), settings.radius)
        return rounds.annealing(run, length, rounds.wide_start(run), settings.radius)

    def _polish_after(self, run: Run, outcome: Outcome) -> Polish | None:
        if isinstance(outcome.phase, Polish):
            return None
        length, share = float(rounds.horizon(run)), settings_of(run).polish
        if isinstance(share, float):
            length = outcome.evaluations * share / (1 - share)
        return rounds.polish(run, outcome.best, length)

    def _under_noise(self, run: Run) -> Annealing:
        length, radius, u = rounds.horizon(run), settings_of(run).radius, None
        if run.nfev > 0 and length < evaluations(run, _SHORTEST_WIDE_ROUND):
            radius = radius or _NARROW_RADIUS
            u = run.incumbent() if run.average is None else run.average.u
        return rounds.annealing(run, length, rounds.wide_start(run) if u is None else u, radius)


def _met_budget(run: Run, outcome: Outcome) -> bool:
    """Whether the end of the budget cut a phase off while it was gaining."""
    is_spent = run.budget is not None and run.nfev - outcome.evaluations < run.budget <= run.nfev
    return is_spent and outcome.reason == "out of time" and outcome.gain > 0
