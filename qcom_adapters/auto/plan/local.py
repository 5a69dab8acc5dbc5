"""The one rule for the local search.

It follows a stage's search, in the way that the table names. It is skipped if the settings
turn it off, if f is noisy, if that point is refined already, or if most workers would be idle.
From the best point of a bowl it may take all that is left, since nothing is faster there.
After a global search it gets enough to reach the floor of that search's basin.

Within the opening it is the trust region, which needs the fewest evaluations and moves integers
too; ``opening`` says when that is due, and restarts it. At the opening's end, later, and with many
variables, it is the polish, which takes far less time for each.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters.auto.local.polish import Polish
from qcom_adapters.auto.local.region import TrustRegion
from qcom_adapters.auto.plan import rounds
from qcom_adapters.auto.plan.race import Race
from qcom_adapters.auto.sizing import ROUNDING, evaluations, is_crowded, settings_of
from qcom_adapters.core.phase import Phase, Reason
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.results import HUGE, Best
from qcom_adapters.core.run import Run
from qcom_adapters.storage.fields import Value

# With no budget, a local search that may take all that is left gets this.
_UNLIMITED = (0, 200)
# The local search after a heat may take this share of the heat's length.
_AFTER_HEAT = 0.4
# With more variables the trust region has too few points for its models, and takes too long.
_REGION_VARIABLES = 40
# The polish's forward differences are the root of a float's precision.
_STEP = 1e-8


@dataclass
class Task:
    """A local search that is wanted: where it starts, and the most evaluations that it may take."""

    start: Best
    length: float
    #: Whether it is for the trust region, and not for the polish.
    in_region: bool = False


def few_steps(race: Race, run: Run, outcome: Outcome) -> Task:
    """Take a few steps from the best point of the round that has ended."""
    return Task(outcome.best, rounds.local_share(run, outcome.evaluations))


def to_judge(race: Race, run: Run, outcome: Outcome) -> Task:
    """A heat ends above its basin's floor, and is judged by where it was heading."""
    return Task(outcome.best, max(_AFTER_HEAT * outcome.evaluations, rounds.local_share(run, 0)))


def in_a_bowl(race: Race, run: Run, outcome: Outcome) -> Task | None:
    """Go on from the run's best point for all that is left, unless the test has found ripples."""
    length = run.left() or evaluations(run, _UNLIMITED)
    return None if race.has_ripples else Task(run.best, length)


def never(race: Race, run: Run, outcome: Outcome) -> None:
    """No local search follows."""


def allows_region(run: Run) -> bool:
    """Whether the settings, f, the workers and the count of variables allow the trust region."""
    is_wanted = settings_of(run).polish is not False and not is_crowded(run)
    return is_wanted and not run.noisy and run.variables.n_free <= _REGION_VARIABLES


@dataclass
class LocalSearch:
    """Keeps a task until its turn has come, since a test for noise may come first."""

    waiting: Task | None = None
    #: Whether the last local search began at the run's best point.
    began_at_best: bool = False
    #: The best value from which a local search has found no way on.
    refined: Value = math.nan

    def follow(self, run: Run, outcome: Outcome, task: Task | None) -> None:
        """Note a phase that has ended. The ``task`` is due after any but a local search."""
        if not isinstance(outcome.phase, Polish | TrustRegion):
            self.waiting = task
        elif outcome.reason is not Reason.OUT_OF_TIME and (self.began_at_best or outcome.gain > 0):
            self.refined = run.best.value

    def begin(self, run: Run) -> Phase | None:
        """Start the task that is waiting, if a local search can do it."""
        task, self.waiting = self.waiting, None
        if task is None or task.start.u is None or task.start.value in (HUGE, self.refined):
            return None
        self.began_at_best = not run.best.beats(task.start)
        u, end = task.start.u.copy(), run.nfev + math.ceil(task.length)
        if task.in_region and allows_region(run):
            return TrustRegion.begin(run, u, end)
        if not rounds.allows_polish(run) or task.length < evaluations(run, rounds.SHORTEST_LOCAL):
            return None
        return Polish(u, np.full(len(u), _STEP), end, least_move=ROUNDING)
