"""A plan: which phase comes next. It sees only outcomes, so it is tested without an objective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from qcom_adapters._arrays import Floats
from qcom_adapters.core.engine.phase import Phase, Reason
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Best, Results
from qcom_adapters.storage.migrations import SEARCH_REVISION
from qcom_adapters.storage.plain import family


@dataclass
class Outcome:
    """How a phase ended."""

    #: The phase itself. A plan may keep it, and return it later to continue it.
    phase: Phase
    reason: Reason
    evaluations: int
    #: The best of its own results, and the run's best when it began.
    best: Best
    before: Best

    @property
    def gain(self) -> float:
        """How far it lowered the run's best."""
        return self.best.gain_over(self.before)


class Answer(NamedTuple):
    """The point to use, the value to expect there, and its standard error; or one per objective."""

    x: Floats
    value: float | Floats
    error: float | Floats


class Plan(ABC):
    """A subclass is a dataclass whose fields all have defaults. Defining it makes it known."""

    #: Whether its phases use only ratios of values, so that the engine may scale an extreme f.
    scale_free: ClassVar[bool] = True
    #: The revision of its saved fields and its phases'. A search of another one is planned anew.
    revision: ClassVar[int] = SEARCH_REVISION
    #: Whether the method has come to its own end. Asking goes on all the same.
    finished: bool = False

    @classmethod
    @abstractmethod
    def suits(cls, run: Run) -> bool:
        """Whether this is the plan for the run's settings and objectives."""

    @abstractmethod
    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        """Return the phase that follows an outcome, or the first one.

        The first need not meet an empty run: it may have observed points, or be rescaled.
        """

    def finds_noise(self, run: Run, rows: Results, n_new: int) -> bool:
        """Look for replicates in the open generation's rows, of which the last were just observed.

        Returns whether they have shown for the first time that f is noisy, which the run is told.
        """
        return False

    def answer(self, run: Run, latest: Results, seen: Answer) -> Answer:
        """Improve on the best that was ``seen``. The ``latest`` results are not yet the run's."""
        return seen

    def completed(self, run: Run, given: Floats, block: int) -> Floats | None:
        """Return a unit row with the values of ``given`` and good ones for its NaN, if it can."""
        return None


def plan_for(run: Run) -> Plan:
    """Return a new plan of the kind that suits the run."""
    plan: Plan = next(cls for cls in family(Plan) if cls.suits(run))()
    return plan
