"""The one rule for the local search.

It follows a stage's search, from the point that the table names. It is skipped if the settings
turn it off, if f is noisy, if that point is refined already, or if most workers would be idle.
From the best point of a bowl it may take all that is left, since nothing is faster there.
Anywhere else it gets a few steps: enough to show how deep the basin is.

In the opening it is the trust region, which needs the fewest evaluations and moves integers too.
Later, and with many variables, it is the polish, which takes far less time for each.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters.auto.local.polish import Polish
from qcom_adapters.auto.local.region import TrustRegion
from qcom_adapters.auto.plan import rounds
from qcom_adapters.auto.plan.race import Race
from qcom_adapters.auto.sizing import evaluations, is_crowded, settings_of
from qcom_adapters.core.phase import Phase, Reason
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.results import HUGE, Best
from qcom_adapters.core.run import Run
from qcom_adapters.storage.fields import Value

#: With no budget, a local search that may take all that is left gets this.
UNLIMITED = (0, 200)
# With more variables the trust region has too few points for its models, and takes too long.
_REGION_VARIABLES = 40
# The polish's forward differences are the root of a float's precision. Shorter moves are rounding.
_STEP, _LEAST_MOVE = 1e-8, 1e-13


@dataclass
class Task:
    """A local search that is wanted: where it starts, and the most evaluations that it may take."""

    start: Best
    length: float
    #: Whether it is for the trust region, and not for the polish.
    in_region: bool = False


def from_best(race: Race, run: Run, outcome: Outcome) -> Task:
    """Start from the best point of the whole run."""
    return _task(race, run, outcome, run.best)


def from_own(race: Race, run: Run, outcome: Outcome) -> Task:
    """Start from the best point of the search that has ended, whose basin may yet be deeper."""
    return _task(race, run, outcome, outcome.best)


def in_a_bowl(race: Race, run: Run, outcome: Outcome) -> Task | None:
    """Go on from the best point, unless the test has found ripples."""
    return None if race.has_ripples else from_best(race, run, outcome)


def never(race: Race, run: Run, outcome: Outcome) -> None:
    """No local search follows."""


def allows_region(run: Run) -> bool:
    """Whether the settings, f, the workers and the count of variables allow the trust region."""
    is_wanted = settings_of(run).polish is not False and not is_crowded(run)
    return is_wanted and not run.noisy and run.variables.n_free <= _REGION_VARIABLES


def _task(race: Race, run: Run, outcome: Outcome, start: Best) -> Task:
    if race.has_ripples or run.best.beats(start):
        return Task(start, rounds.local_share(run, outcome.evaluations))
    return Task(start, run.left() or evaluations(run, UNLIMITED))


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
        if not rounds.allows_local(run) or task.length < evaluations(run, rounds.SHORTEST_LOCAL):
            return None
        return Polish(u, np.full(len(u), _STEP), end, least_move=_LEAST_MOVE)
