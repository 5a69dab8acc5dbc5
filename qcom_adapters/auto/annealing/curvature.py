"""What annealing's pairs say about the shape of f: narrow where it bends, wide where it does not.

The idea is that of Glasmachers and Krause's Hessian estimation evolution strategy. Ripples make
each pair's bend mostly noise, so the evidence is gathered over several sweeps, and only the part
that stands out from chance is used (James and Stein's shrinkage). A round f keeps round probes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.metric import MOST_CORRELATED, Metric, Square
from qcom_adapters.storage.fields import Length, Point

# The evidence is weighed after this many pairs for each variable.
_SWEEPS = 4
# Clear evidence changes the log of the shape by about this much.
_AXES_RATE, _ACROSS_RATE = 1.0, 1.5
# A draw is about 1 long on each axis. One that rounding made longer than this counts as this.
_LONGEST = 3.0


@dataclass
class Curvature:
    """Sums over pairs of w·z² and w·zzᵀ, where w is high for a pair that bends little."""

    axes: Point
    across: Square | None = None
    #: The squared length that each sum would have by chance.
    axes_chance: Length = 0.0
    across_chance: Length = 0.0
    pairs: int = 0

    def add(self, z: Floats, bends: Floats) -> None:
        """Take some pairs' round draws, and their f₊ + f₋ − 2f₀."""
        count, n = z.shape
        ordered = np.sort(bends)
        weights = float(count) - ordered.searchsorted(bends) - ordered.searchsorted(bends, "right")
        if not (power := weights @ weights):
            return
        weights *= np.sqrt(count / power)
        z = np.minimum(np.maximum(z, -_LONGEST), _LONGEST)
        squares = z * z
        if n <= MOST_CORRELATED:
            product = (z.T * weights) @ z
            self.across = product if self.across is None else self.across + product
            lengths = np.add.reduce(squares, axis=1)
            self.across_chance += max(float(lengths @ lengths - np.vdot(squares, squares)), 0.0)
        squares -= np.add.reduce(squares) / count
        self.axes = self.axes + weights @ squares
        self.axes_chance += float(np.vdot(squares, squares)) * count / (count - 1)
        self.pairs += count

    def is_due(self) -> bool:
        return self.pairs >= _SWEEPS * len(self.axes)

    def shape(self, metric: Metric) -> None:
        """Deform the metric by the evidence, and keep its volume."""
        n = len(self.axes)
        axes = _beyond_chance(self.axes, self.axes_chance, self.pairs, n)
        across = None
        if self.across is not None:
            across = self.across * (1 - np.eye(n))
            across = _beyond_chance(across, self.across_chance, self.pairs, n * (n - 1))
            across = _ACROSS_RATE * across if across.any() else None
        metric.deform(_AXES_RATE * (axes - axes.mean()), across)


def _beyond_chance(total: Floats, chance: float, pairs: int, entries: int) -> Floats:
    """The correlation of each entry with the weights, less the share that chance explains."""
    power = float(np.vdot(total, total))
    if not power > chance > 0:
        return np.zeros_like(total)
    shrunk: Floats = total * ((1 - chance / power) / np.sqrt(chance * pairs / max(entries, 1)))
    return shrunk
