"""Under noise: the average of a round's points over time, as an estimate of the optimum."""

from __future__ import annotations

import math
from dataclasses import dataclass

from qcom_adapters._arrays import Floats
from qcom_adapters.storage.fields import Point, Value

# Time t is weighed by t to this power less 1, since the points may still be on their way.
_RECENCY = 2.0
# Luck elsewhere in the run may have been this many times the best luck of these points.
_MORE_LUCK = 1.5
# But even with heavy tails it is under this many times the noise, as so many samples measure it.
_MOST_LUCK, _NOISE_SAMPLES = 12.0, 30


@dataclass
class Average:
    """Running means of the points and of their values."""

    u: Point
    count: int = 0  # the values that it spans
    level: float = 0.0
    lowest: Value = math.inf
    scatter: float = 0.0  # the recent difference between centres: noise, and the points' spread
    noise: Value = math.inf  # the least that the scatter has been
    samples: int = 0  # of the scatter

    def note_scatter(self, scatter: float, samples: int) -> None:
        """Take the mean of so many differences between the values of centres."""
        self.samples += samples
        share = min(samples / min(self.samples, _NOISE_SAMPLES), 1.0)
        self.scatter += share * (scatter - self.scatter)
        if self.samples >= _NOISE_SAMPLES:
            self.noise = min(self.noise, self.scatter)

    def add(self, u: Floats, values: Floats) -> None:
        """Take the points' mean, and the values at the centres."""
        if len(values):
            self.count += len(values)
            share = min(_RECENCY * len(values) / self.count, 1.0)
            self.u = self.u + share * (u - self.u)
            self.level += share * (float(values.mean()) - self.level)
            self.lowest = min(self.lowest, float(values.min()))

    def could_beat(self, value: float) -> bool:
        """Whether luck may be all that puts ``value`` below these points' level."""
        luck = min(_MORE_LUCK * (self.level - self.lowest), _MOST_LUCK * self.noise)
        return self.count > 0 and self.level - value <= luck
