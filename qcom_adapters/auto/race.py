"""Which search gets the budget: each has a short heat, and the results decide."""

from __future__ import annotations

from dataclasses import dataclass, field

from qcom_adapters.auto import rounds
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.results import Best
from qcom_adapters.core.run import Run


@dataclass
class Race:
    """One race, over the evaluations that were left when it began."""

    stage: int = 0
    annealed: Best = field(default_factory=Best)

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        left, stage = rounds.horizon(run), self.stage
        self.stage = (stage + 1) % 6
        if stage == 0:
            return rounds.polish(run, run.best, left / 10) or self.next_phase(run, outcome)
        if stage == 1:
            return rounds.annealing(run, left / 10, rounds.wide_start(run))
        if stage == 2 and outcome is not None:
            self.annealed = outcome.best
            return rounds.swarm(run, left / 10, [])
        if stage == 3 and outcome is not None and self.annealed.beats(outcome.best):
            return rounds.annealing(run, left * 0.7, rounds.wide_start(run))
        if stage == 4:
            return rounds.swarm(run, left - rounds.reserve(run, left), [run.best])
        return (
            rounds.polish(run, run.best, left) or self.next_phase(run, outcome)
            if stage == 5
            else self.next_phase(run, outcome)
        )
