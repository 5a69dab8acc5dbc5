"""The default's plan. ``schedule`` says what runs, and this file carries it out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.search import Guided, best_with
from qcom_adapters.auto.local.polish import Polish
from qcom_adapters.auto.local.region.fit import Fits
from qcom_adapters.auto.noise import detection, finalists
from qcom_adapters.auto.noise.confirm import Confirm
from qcom_adapters.auto.plan import facts, schedule, searches
from qcom_adapters.auto.plan.opening import Opening
from qcom_adapters.auto.plan.schedule import NONE_GUIDED, Facts, Step
from qcom_adapters.auto.sizing import settings_of
from qcom_adapters.auto.weighting import weigh_anew
from qcom_adapters.core.engine.phase import Phase, Reason
from qcom_adapters.core.engine.plan import Answer, Outcome, Plan
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Best, Results
from qcom_adapters.core.settings import AutoSettings
from qcom_adapters.storage.fields import Value


@dataclass
class AutoPlan(Plan):
    """Keeps the facts up to date, and starts the first step of their schedule."""

    known: Facts = field(default_factory=Facts)
    opening: Opening = field(default_factory=Opening)
    fits: Fits = field(default_factory=Fits)
    #: The best point of the last search, and the value at which a polish last found no way on.
    last: Best = field(default_factory=Best)
    polished: Value = math.nan

    @classmethod
    def suits(cls, run: Run) -> bool:
        return isinstance(run.settings, AutoSettings)

    def completed(self, run: Run, given: Floats, block: int) -> Floats | None:
        """Only the guided search can choose some variables to suit the others."""
        is_guided = settings_of(run).search in (None, "guided")
        return best_with(run, given, block) if is_guided and len(given) < NONE_GUIDED else None

    def finds_noise(self, run: Run, rows: Results, n_new: int) -> bool:
        return detection.finds_replicates(run, rows, n_new)

    def answer(self, run: Run, latest: Results, seen: Answer) -> Answer:
        return finalists.answer(run, latest, seen)

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        if outcome is not None and not isinstance(outcome.phase, detection.NoiseTest | Confirm):
            self.last = outcome.best
            self.opening.note(run, outcome)
            if isinstance(outcome.phase, Polish) and outcome.reason is not Reason.OUT_OF_TIME:
                self.polished = outcome.best.value
            if run.residuals is not None:
                self.fits.note(run, outcome)
        facts.update(self.known, run, outcome)
        phase, n, settings = None, run.variables.n_free, settings_of(run)
        while phase is None:
            if steps := schedule.schedule(n, run.left(), run.in_flight, self.known, settings):
                phase = self._begin(run, *steps)
            else:
                self.known.done, self.known.spent_before = [], run.nfev
        if isinstance(phase, Guided) and phase.end is not None:
            phase.end = int(min(phase.end, run.known + detection.until_test(run)))
        return phase

    def _begin(self, run: Run, step: Step, *later: Step) -> Phase | None:
        """Start a step, or return None if it has nothing to do."""
        if step.search == "opening":
            return self.opening.next_phase(run, self.known, int(step.evaluations))
        if step.search == "fits":
            return self.fits.next_phase(run, int(step.evaluations))
        if step.search == "noise test":
            return detection.NoiseTest.begin(run, searches.filler(run, later))
        if step.search == "confirm":
            due = schedule.repeats_due(run.known + (run.left() or run.in_flight), self.known)
            count = int(min(step.evaluations, due))
            return Confirm(searches.filler(run, later), count, run.generation)
        if step.search != "guided":  # like the opening, it goes on in stretches
            self.known.done.append((step.search, step.start))
        if step.search in ("ripple test", "funnel test"):
            return facts.pair_test(run, step)
        if step.search == "polish" and self.known.residuals:
            return self.fits.finish(run, int(step.evaluations))
        if step.search == "polish":
            start = self.last if step.start == "last" else run.best
            is_new = start.value != self.polished
            return searches.polish(run, start, step.evaluations) if is_new else None
        if run.n_objectives > 1 and step.search not in ("guided", "swarm"):
            weigh_anew(run)
        return searches.SEARCHES[step.search](run, step)
