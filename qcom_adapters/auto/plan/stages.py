"""The default's plan for one objective, as a table of stages.

A stage runs its search, and then the local search. A small budget ends within the opening. A large
one goes on to a race: each global search has a short trial, its heat, and the best gets most of
what is left.

For example, 10 variables with a budget of 3,000:

1. The opening takes 91 evaluations. Unless its best point is refined already, a polish takes up to
   104 more.
2. The ripple test takes 12. In a bowl, the polish then goes on until it converges.
3. There are no heats, since 6% of what is left is under the 180 that a heat needs.
4. So annealing gets the rest if f has ripples, and else the cloud. The cloud starts wide, in case
   there is a deeper basin. A polish ends the run.

With a budget of 30,000, the first heat gets about 1,800, and the next two a little less. A polish
may add 40% to each. The winner and the swarm share the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.plan import local, opening
from qcom_adapters.auto.plan.local import LocalSearch, Task
from qcom_adapters.auto.plan.noise import NoiseTest, NoiseTests
from qcom_adapters.auto.plan.race import Race
from qcom_adapters.auto.plan.ripples import RippleTest
from qcom_adapters.auto.sizing import is_default
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome, Plan
from qcom_adapters.core.run import Run


class Stage(Enum):
    """The rows of the table."""

    #: The guided search and the local search, in turn.
    OPENING = auto()
    #: Is f a bowl around the best point, or has it ripples?
    RIPPLE_TEST = auto()
    #: Annealing, the cloud and the swarm have a short trial each.
    HEATS = auto()
    #: The search with the best heat has a long round, from a fresh start.
    WINNER = auto()
    #: The swarm has what the winner leaves. A good heat of the swarm makes that more.
    SWARM = auto()
    #: If they end early, the cloud goes on near the best point.
    REMAINDER = auto()
    #: Under noise, annealing averages over many results.
    AVERAGING = auto()


class Row(NamedTuple):
    #: Starts the stage's search for so many evaluations. With None, the plan moves on.
    search: Callable[[Race, Run, float], Phase | None]
    #: The most that it gets, as a share of the evaluations that are left. The opening and the
    #: winner work out their own part of that. A ripple test needs no share: it always takes 12.
    share: float
    #: Where the local search starts after it, and how long it may take.
    local: Callable[[Race, Run, Outcome], Task | None]
    then: Stage


# fmt: off
TABLE = {
    # stage                search             share  local search     then
    Stage.OPENING:     Row(opening.stretch,   1.0,   opening.refine,  Stage.RIPPLE_TEST),
    Stage.RIPPLE_TEST: Row(Race.ripple_test,  0.0,   local.in_a_bowl, Stage.HEATS),
    Stage.HEATS:       Row(Race.heat,         0.06,  local.to_judge,  Stage.WINNER),
    Stage.WINNER:      Row(Race.winner,       1.0,   local.few_steps, Stage.SWARM),
    Stage.SWARM:       Row(Race.swarm,        1.0,   local.few_steps, Stage.REMAINDER),
    Stage.REMAINDER:   Row(Race.remainder,    1.0,   local.few_steps, Stage.RIPPLE_TEST),
    # Once f is known to be noisy, this takes the place of every stage after the opening.
    Stage.AVERAGING:   Row(Race.averaging,    1.0,   local.never,     Stage.AVERAGING),
}
# fmt: on
#: These stages run one search after another, until they have no more. The others run one.
_REPEATING = (Stage.OPENING, Stage.HEATS)


@dataclass
class AutoPlan(Plan):
    """Walks through the table. Between two phases, a test for noise may fall due."""

    stage: Stage = Stage.OPENING
    race: Race = field(default_factory=Race)
    local: LocalSearch = field(default_factory=LocalSearch)
    noise: NoiseTests = field(default_factory=NoiseTests)

    @classmethod
    def suits(cls, run: Run) -> bool:
        return is_default(run) and run.n_objectives == 1

    def completed(self, run: Run, given: Floats, block: int) -> Floats | None:
        return opening.completed(run, given, block)

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        if outcome is not None:
            self._learn(run, outcome)
        if opening.is_all(run):
            return Guided()
        return self.noise.test(run, outcome) or self.local.begin(run) or self._next_search(run)

    def _learn(self, run: Run, outcome: Outcome) -> None:
        if isinstance(outcome.phase, NoiseTest):
            return
        if isinstance(outcome.phase, RippleTest):
            self.race.has_ripples = outcome.phase.has_ripples
        if self.stage is Stage.HEATS:
            self.race.enter(outcome.best)
        self.local.follow(run, outcome, TABLE[self.stage].local(self.race, run, outcome))

    def _next_search(self, run: Run) -> Phase:
        """Begin the search of this stage if it has another, or else of the next that has one."""
        phase = self._begin(run) if self.stage in _REPEATING else None
        while phase is None:
            self.stage = Stage.AVERAGING if run.noisy else TABLE[self.stage].then
            phase = self._begin(run)
        return phase

    def _begin(self, run: Run) -> Phase | None:
        row = TABLE[self.stage]
        return row.search(self.race, run, row.share * self.race.left(run))
