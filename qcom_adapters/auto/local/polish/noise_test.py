"""The polish's first stage: whether finite differences can work at its starting point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.polish.readings import MAX_ATTEMPTS, offsets, readings
from qcom_adapters.core.results import HUGE, Results
from qcom_adapters.core.run import Run

# The test moves its point by a hair, which only noise can notice, and by a nudge, which only a
# plateau can hide.
_HAIR, _NUDGE = 1e-14, 1e-4
# Under noise both moves change f about as much. Without it they differ by far more than this.
_NOISE_RATIO = 100
# A change of f below this share of its size may be rounding.
_ROUNDING = 1e-13


class Start(NamedTuple):
    """The point that was measured, with NaN for its inactive variables, and its reading."""

    u: Floats
    reading: Floats


@dataclass
class NoiseTest:
    """Measures the starting point. If its value was seen before, that also tests f."""

    expected: float | None = None
    attempts: int = 0

    def size(self) -> int:
        return 1 if self.expected is None else 2

    def rows(self, run: Run, u: Floats) -> Floats:
        inward = np.where(u < 0.5, 1.0, -1.0) * ~run.variables.discrete
        # Unequal nudges, since equal ones would cancel in a sum; and new ones for each attempt.
        nudge = _NUDGE * run.random(0).uniform(0.5, 1.0, len(u))
        hair = np.full_like(nudge, _HAIR * (1 + self.attempts))
        rows: Floats = u + inward * np.array([hair, nudge])
        return rows[: self.size()]

    def take(
        self, results: Results, u: Floats
    ) -> Start | Literal["suspect", "flat", "unanswered"] | None:
        """Return the start, or what speaks against one, or None to ask again."""
        values = readings(results)
        distance = np.nan_to_num(np.abs(results.u - u)).max(axis=1)
        near = (distance < 2 * _NUDGE * np.abs(u).max(initial=1.0)) & ~np.isnan(values[:, 0])
        rows, nudged = (np.flatnonzero(near & (results.slot == slot)) for slot in (0, 1))
        if not rows.size and self.attempts > 0:  # go on without the test
            rows, nudged = nudged, rows
        if not rows.size:
            self.attempts += 1
            return "unanswered" if self.attempts >= MAX_ATTEMPTS else None
        if self.expected is not None and nudged.size:
            here, there = values[rows[0]], values[nudged[0]]
            small, large = sorted([abs(here[0] - self.expected), abs(there[0] - here[0])])
            if small > max(large / _NOISE_RATIO, _ROUNDING * abs(here[0])):
                return "suspect"
            if np.array_equal(here, there):
                return "flat"
        return Start(results.u[rows[0]], values[rows[0]])


@dataclass
class Repeat:
    """A cusp, or a value from elsewhere, can look like noise. Asking one point twice settles it."""

    first: float | None = None
    attempts: int = 0

    def take(
        self, run: Run, results: Results, u: Floats
    ) -> Literal["noisy", "steady", "unanswered"] | None:
        """Return the verdict, or None to ask again."""
        moved = offsets(run.variables, results.u, u[None]).any(axis=1)
        for value in results.value[~moved & (results.value < HUGE)].tolist():
            if self.first is not None:
                return "noisy" if abs(value - self.first) > _ROUNDING * abs(value) else "steady"
            self.first = value
        self.attempts += 1
        return "unanswered" if self.attempts >= MAX_ATTEMPTS else None
