"""Whether f has ripples around the best point, or is one bowl that a local search can descend."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.phase import Phase, Reason, Status
from qcom_adapters.core.results import Results
from qcom_adapters.core.run import Run
from qcom_adapters.storage.fields import Point

# Mirrored pairs along one line, at these shares of the box.
_RADII = np.geomspace(0.3, 0.001, 6)
# In a bowl, even one with kinks, f₊ + f₋ − 2f₀ grows at least as fast as the radius. It has ripples
# if a narrow pair is this many times as steep as the widest.
_STEEPER = 2.0


@dataclass
class RippleTest(Phase):
    """One generation, after which ``has_ripples`` is the answer."""

    u: Point
    value: float
    has_ripples: bool = False

    def size(self, run: Run) -> int:
        return 2 * len(_RADII)

    def candidates(self, run: Run, block: int) -> Floats:
        variables = run.variables
        reach = np.minimum(variables.room(self.u) / _RADII[0], 1.0) * ~variables.unordered
        line = reach * run.random(block).uniform(-1, 1, len(self.u))
        rows: Floats = self.u + np.outer(np.outer(_RADII, [1, -1]), line)
        return rows

    def advance(self, run: Run, results: Results) -> Reason | None:
        is_base = results.slot < self.size(run)
        rises = np.full(self.size(run), np.nan)
        rises[results.slot[is_base]] = results.value[is_base] - self.value
        steepness = np.abs(rises[::2] + rises[1::2]) / _RADII
        self.has_ripples = bool((steepness[1:] > _STEEPER * steepness[0]).any())
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        """Its point is as good as any to judge f by."""

    def status(self, run: Run) -> Status:
        return Status("ripple test", float(_RADII[0]), math.nan, math.nan)
