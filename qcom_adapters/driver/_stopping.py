"""Ending a run before its budget: ``target``, ``patience`` and ``max_time``."""

from __future__ import annotations

import collections
import math
from time import monotonic
from typing import NamedTuple

from qcom_adapters._checks import real_number, shown, whole_number
from qcom_adapters.core import QCOMStrategy

# The budget is estimated anew this many times in a run: often enough to end a polish on time.
_ESTIMATES = 200
# The rate is measured over this last share of the time so far, since it changes with the search.
_WINDOW = 0.25


class Stop(NamedTuple):
    """Why a run ended early: the result's ``status``, and the start of its message."""

    status: int
    message: str


#: SciPy gives a stop by the callback the same number.
BY_CALLBACK = Stop(99, "The callback stopped the run.")
#: The status of a run whose objective has stopped working.
OUTAGE_STATUS = 7


class Rules:
    """The user's reasons to stop. The time runs from the making of this object."""

    def __init__(
        self, target: float | None, patience: int | None, max_time: float | None, n_objectives: int
    ) -> None:
        if target is not None and n_objectives > 1:
            raise ValueError(
                f"target={shown(target)} has no meaning with n_objectives={n_objectives}: "
                "leave it out, and stop by patience or from a callback."
            )
        self._target = None
        if target is not None:
            self._target = real_number("target", target, -math.inf, math.inf)
        self._patience = None if patience is None else whole_number("patience", patience, 1)
        self.max_time = seconds("max_time", max_time)
        self.deadline = monotonic() + self.max_time
        #: Whether any single result may end the run.
        self.watch_each_result = target is not None or patience is not None

    def met_by(self, strategy: QCOMStrategy) -> Stop | None:
        """Return the reason to stop that the results give, if any."""
        if self._target is not None:
            best = strategy.best
            if best.violation == 0 and best.fun <= self._target:
                return Stop(3, f"The target of {self._target:g} was reached.")
        if self._patience is not None and strategy.nfev - strategy.last_gain >= self._patience:
            return Stop(4, f"The patience of {self._patience} evaluations with no gain is spent.")
        return None

    def met_by_clock(self) -> Stop | None:
        """Return the reason to stop if the time is up."""
        if monotonic() < self.deadline:
            return None
        return Stop(5, f"The max_time of {self.max_time:g} s is spent.")


def seconds(name: str, value: float | None) -> float:
    """Return a checked time limit; inf for none."""
    return math.inf if value is None else real_number(name, value, 0, math.inf, "(]")


class TimeBudget:
    """Keeps the strategy's budget at what the time will allow, so that the search ends with it."""

    def __init__(self, strategy: QCOMStrategy, rules: Rules) -> None:
        self._strategy, self._rules = strategy, rules
        # In the notes too, since a checkpoint that a kill leaves behind holds an estimate.
        self._limit = strategy.notes["budget"] = strategy.budget
        self._marks: collections.deque[tuple[float, int]] = collections.deque()  # time and nfev
        #: When the next estimate is due.
        self.due = 0.0

    def update(self, n_out: int) -> None:
        """Estimate anew if that is due. ``n_out`` evaluations are under way."""
        strategy, marks, now = self._strategy, self._marks, monotonic()
        if now < self.due and not strategy.done:
            return
        self.due = now + self._rules.max_time / _ESTIMATES
        # The first mark is the first result, so the workers' start-up is left out.
        marks.append((now, strategy.nfev))
        left = max(self._rules.deadline - now, 0.0)
        while len(marks) > 2 and now - marks[1][0] > _WINDOW * (self._rules.max_time - left):
            marks.popleft()
        then, nfev_then = marks[0]
        if now > then:
            more = math.ceil(left * (strategy.nfev - nfev_then) / (now - then))
            # The clock ends the run, so an estimate never does.
            estimate = strategy.nfev + max(more, n_out + 1)
            strategy.budget = min(estimate, self._limit or estimate)

    def close(self) -> None:
        """Put the user's budget back."""
        self._strategy.budget = self._strategy.notes.pop("budget")
