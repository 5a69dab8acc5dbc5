"""The best-so-far curve and the trace of the search's state, each thinned to a fixed size."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from qcom_adapters._arrays import Floats, Ints, any_in_row
from qcom_adapters.core.engine.phase import Status
from qcom_adapters.storage.fields import Range, Value

# More rows than a plot can show.
_CAPACITY = 512
_TRACE = np.dtype(
    [("nfev", "i8"), ("phase", "U16"), ("radius", "f8"), ("gain", "f8"), ("spread", "f8")]
)


@dataclass
class Journal:
    """What a run keeps for plots. The search never reads it."""

    #: Rows of the evaluations so far and the lowest feasible value of each objective.
    improvements: list[list[float]] = field(default_factory=list)
    samples: list[tuple[int, str, Value, Value, Value]] = field(default_factory=list)
    #: The evaluations between samples.
    stride: Annotated[int, Range(1, 2**53)] = 1

    def lows(self, counts: Ints, objectives: Floats) -> list[list[float]]:
        """Return the improvements among feasible results, which came after so many evaluations."""
        lowest = (
            self.improvements[-1][1:] if self.improvements else [math.inf] * objectives.shape[1]
        )
        running = np.minimum.accumulate(np.concatenate([[lowest], objectives]))
        rows = any_in_row(running[1:] < running[:-1]).nonzero()[0]
        return [
            [n, *low]
            for n, low in zip(counts[rows].tolist(), running[rows + 1].tolist(), strict=True)
        ]

    def add(self, lows: list[list[float]]) -> None:
        """Keep what ``lows`` returned."""
        self.improvements = self._with(lows)

    def _with(self, lows: list[list[float]]) -> list[list[float]]:
        improvements = list(self.improvements) if lows else self.improvements
        for low in lows:
            if improvements and improvements[-1][0] == low[0]:  # it was observed free of charge
                improvements.pop()
            elif len(improvements) >= _CAPACITY:
                improvements = _thinned(improvements)
            improvements.append(low)
        return improvements

    def sample(self, nfev: int, status: Callable[[], Status]) -> None:
        """Sample the search, if it has moved on enough."""
        if not self.samples or nfev >= self.samples[-1][0] + self.stride:
            if len(self.samples) >= _CAPACITY // 2:
                self.samples = self.samples[::2]
                self.stride = max(nfev // len(self.samples), 1)
            self.samples.append((nfev, *status()))

    def history(self, lows: list[list[float]], n_objectives: int) -> Floats:
        """Return the improvements as an array, with ``lows`` added."""
        return np.array(self._with(lows), dtype=float).reshape(-1, 1 + n_objectives)

    def trace(self) -> NDArray[np.void]:
        """Return the samples as a structured array."""
        return np.array(self.samples, dtype=_TRACE)


def _thinned(improvements: list[list[float]]) -> list[list[float]]:
    """Keep the half that stood longest, for its age, so that the curve keeps its shape."""
    counts = np.array([row[0] for row in improvements], dtype=float)
    stood = np.r_[np.diff(np.sqrt(counts)), np.inf]
    # An improvement in a dense run stood briefly, so every fourth is kept whatever its time.
    stood[::4] = np.inf
    kept = np.sort(np.argsort(-stood, kind="stable")[: len(counts) // 2])
    return [improvements[i] for i in kept]
