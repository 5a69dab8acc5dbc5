"""``max_time``: the seconds that evaluations have taken, and the budget that the rest allows."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Annotated

import numpy as np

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


class Stopwatch:
    """Times the pending candidates, for a caller who does not tell their seconds.

    Those that were asked by number run side by side, so each costs its time since the ask. Those
    of a plain ``ask()`` run in turn, and share the time. It is not saved: a pause is no cost.
    """

    def __init__(self) -> None:
        self._starts: dict[int, float] = {}
        self._in_turn: set[int] = set()
        self._turn_start = 0.0

    def start(self, ids: list[int], in_turn: bool = False) -> None:
        """Note that candidates have gone out."""
        now = time.monotonic()
        self._starts.update(dict.fromkeys(ids, now))
        if in_turn:
            self._turn_start = self._turn_start if self._in_turn else now
            self._in_turn.update(ids)

    def seconds(self, ids: list[int]) -> Floats:
        """Return what each candidate has cost so far."""
        for key in ids:
            if key not in self._starts:
                raise ValueError(
                    f"Id {key} was asked before this run was loaded, so its time is not known, and "
                    "max_time needs it: pass seconds, with NaN for any that you do not know."
                )
        now, in_turn = time.monotonic(), np.array([key in self._in_turn for key in ids])
        ages: Floats = now - np.array([self._starts[key] for key in ids])
        if in_turn.any():
            ages[in_turn] = min(now - self._turn_start, ages[in_turn].max()) / in_turn.sum()
        return ages

    def stop(self, ids: list[int]) -> None:
        """Forget candidates that have come back."""
        if not self._in_turn.isdisjoint(ids):
            self._in_turn.difference_update(ids)
            self._turn_start = time.monotonic()
        for key in ids if self._starts else ():
            self._starts.pop(key, None)
