"""Repeats of the finalists, as in ranking and selection (Kim and Nelson, 2006).

The leader gets most of them, since its estimate is what the user reads. It is chosen anew after
each result, so one that was merely lucky soon gives way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto import repeats
from qcom_adapters.auto.noise import finalists
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results

# The leader gets this many results for each that a rival gets.
_LEADER_WEIGHT = 3.0


@dataclass
class Confirm(Phase):
    """Up to ``count`` repeats, until the first comes back. Another search fills further slots."""

    eager = True
    model_based = True

    search: Phase
    count: int
    first_generation: int

    def __post_init__(self) -> None:
        self._queue: list[Floats] = []

    def size(self, run: Run) -> int:
        return self.search.size(run)

    def candidates(self, run: Run, block: int) -> Floats:
        if block == 0:
            left = self.count - (run.generation - self.first_generation) * self.size(run)
            self._queue, self._others = _in_turn(run, left), 0
        rows, self._queue = self._queue[: self.size(run)], self._queue[self.size(run) :]
        if len(rows) == self.size(run):
            return np.array(rows)
        self._others += 1
        return np.vstack([*rows, self.search.candidates(run, self._others - 1)[len(rows) :]])

    def avoids_repeats(self, block: int) -> bool:
        return False

    def advance(self, run: Run, results: Results) -> Reason | None:
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        """The archive has it already."""

    def status(self, run: Run) -> Status:
        return Status("confirm", math.nan, math.nan, math.nan)


def _in_turn(run: Run, count: int) -> list[Floats]:
    """Unit rows for so many repeats. Each goes to the finalist furthest behind its share."""
    contenders = finalists.contenders(run) if count > 0 else []
    if not contenders:
        return []
    rows = [repeats.exactly(run, finalist.x) for finalist in contenders]
    counts = np.array([f.results + (run.ledger.out == f.x).all(axis=1).sum() for f in contenders])
    weights, queue = np.append(_LEADER_WEIGHT, np.ones(len(rows) - 1)), []
    for _ in range(count):
        turn = int(((counts + 0.5) / weights).argmin())
        counts[turn] += 1
        queue.append(rows[turn])
    return queue
