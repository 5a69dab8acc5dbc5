"""The best-so-far curve and the trace of the search's state, each thinned to a fixed size."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcom_adapters._arrays import Floats
from qcom_adapters.core.engine import Engine

# More rows than a plot can show.
_CAPACITY = 512
_TRACE = np.dtype(
    [("nfev", "i8"), ("phase", "U6"), ("radius", "f8"), ("gain", "f8"), ("spread", "f8")]
)


@dataclass
class Journal:
    """What a run keeps for plots. The search never reads it."""

    improvements: list[Any] = field(default_factory=list)  # (evaluations, value)
    samples: list[Any] = field(default_factory=list)  # rows of _TRACE
    stride: int = 1  # evaluations between samples
    generation: int = -1  # the last one looked at

    def note(self, engine: Engine, improvements: list[tuple[int, float]]) -> None:
        """Take the improvements of one call, and sample the engine if it has moved on enough."""
        for improvement in improvements:
            if len(self.improvements) == _CAPACITY:
                self.improvements = _thinned(self.improvements)
            self.improvements.append(improvement)
        if engine.generation == self.generation:
            return
        self.generation = engine.generation
        if not self.samples or engine.nfev >= self.samples[-1][0] + self.stride:
            if len(self.samples) == _CAPACITY // 2:
                self.samples = self.samples[::2]
                self.stride = engine.nfev // len(self.samples)
            self.samples.append((engine.nfev, *engine.status()))

    def history(self) -> Floats:
        """Return rows of (evaluations, best feasible value)."""
        return np.array(self.improvements, dtype=float).reshape(-1, 2)

    def trace(self) -> NDArray[np.void]:
        """Return the samples as a structured array."""
        return np.array([tuple(sample) for sample in self.samples], dtype=_TRACE)


def _thinned(improvements: list[Any]) -> list[Any]:
    """Keep the half that stood longest, for its age, so that the curve keeps its shape."""
    counts = np.array([count for count, _ in improvements], dtype=float)
    stood = np.r_[np.diff(np.sqrt(counts)), np.inf]
    # An improvement in a dense run stood briefly, so every fourth is kept whatever its time.
    stood[::4] = np.inf
    kept = np.sort(np.argsort(-stood, kind="stable")[: len(counts) // 2])
    return [improvements[i] for i in kept]
