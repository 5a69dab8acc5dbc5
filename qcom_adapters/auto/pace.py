"""How far a search has come through the evaluations that it was given."""

from __future__ import annotations

import math
from dataclasses import dataclass

from qcom_adapters.core.engine.run import Run
from qcom_adapters.storage.fields import COUNTS, Share


@dataclass
class Pace:
    """When the budget changes, the search keeps its share of what is left, and its progress."""

    #: The count of evaluations at the last update, and the count at which the search ends.
    at: int
    end: int
    #: The budget that ``end`` was planned for.
    budget: int | None = None
    progress: Share = 0.0

    @classmethod
    def of(cls, run: Run, length: float) -> Pace:
        """Begin ``length`` evaluations now."""
        return cls(run.nfev, run.nfev + math.ceil(length), run.budget)

    def update(self, run: Run) -> bool:
        """Count in the evaluations since the last call, and return whether the time is up."""
        if run.budget != self.budget and run.budget is not None and run.budget > self.at:
            share = (self.end - self.at) / max((self.budget or 0) - self.at, 1)
            if self.budget is None or self.budget <= self.at:  # it had no budget to go by
                self.end = min(self.end, run.budget)
            else:
                end = self.at + math.ceil(min(share, 1.0) * (run.budget - self.at))
                self.end = int(min(max(end, 0), COUNTS.high))
        step = max(run.nfev - self.at, 0) / max(self.end - self.at, 1)
        self.progress = min(self.progress + step * (1 - self.progress), 1.0)
        self.at, self.budget = run.nfev, run.budget
        return run.nfev >= self.end
