"""``max_time``: the seconds that evaluations have taken, and the budget that the rest allows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated

from qcom_adapters._arrays import Floats
from qcom_adapters.storage.fields import COUNTS, Positive, Range

# The usual cost drifts, so it is a mean over about this last share of the evaluations.
_WINDOW = 0.25

Seconds = Annotated[float, Range(0)]


@dataclass
class Clock:
    """It adds up what it is told, and never reads the time itself."""

    max_time: Seconds
    #: The user's own budget, which no estimate exceeds.
    limit: Positive | None = None
    spent: Seconds = 0.0
    usual: Seconds = 0.0
    count: int = 0

    @property
    def is_over(self) -> bool:
        """Whether the time is spent."""
        return self.spent >= self.max_time

    def charge(self, seconds: Floats) -> None:
        """Count in some evaluations. NaN is a cost that is unknown."""
        known = seconds[seconds >= 0]
        if len(known):
            self.count, self.spent = self.count + len(known), self.spent + float(known.sum())
            weight = min(len(known) / (1 + _WINDOW * (self.count - 1)), 1.0)
            self.usual += weight * (float(known.mean()) - self.usual)

    def budget(self, nfev: int) -> int | None:
        """Return the evaluations to plan for, after ``nfev`` of them."""
        if self.is_over or not self.usual:
            return self.limit
        more = min((self.max_time - self.spent) / self.usual, COUNTS.high / 2)
        return min(nfev + math.ceil(more), self.limit or int(COUNTS.high))
