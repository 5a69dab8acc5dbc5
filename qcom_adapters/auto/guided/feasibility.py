"""The chance that a point is feasible, from a model of each constraint and one of failures."""

from __future__ import annotations

import numpy as np
import scipy

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.auto.guided import process
from qcom_adapters.auto.guided.process import GaussianProcess, Inputs
from qcom_adapters.auto.guided.sample import Sample

# Margins in median sizes: the largest that counts, and that of a point which is well inside.
_LARGEST, _WELL_INSIDE = 1e6, -1.0
# The search aims so many of a constraint's deviations inside it, where the answer can be trusted.
_NOISY_MARGIN = 1.0


def margins(sample: Sample) -> Floats:
    """Return a column for each constraint that some trial breaks, and one for failures if any.

    Each is above 0 where it is broken, and is measured in its own median size, so that its unit
    does not matter. Large sizes are taken on a log scale.
    """
    table = np.nan_to_num(sample.constraints)
    has_failed = ~sample.has_value & ~(table > 0).any(axis=1)
    table = np.column_stack([table, has_failed])
    table = table[:, (table > 0).any(axis=0)]
    # The median of each column's sizes but for 0, which sorts last as inf.
    sizes, counts = (
        np.sort(np.where(table == 0, np.inf, np.abs(table)), axis=0),
        (table != 0).sum(0),
    )
    medians = np.take_along_axis(sizes, np.array([counts - 1, counts]) // 2, axis=0).mean(axis=0)
    with np.errstate(over="ignore"):
        scaled = np.arcsinh((table / medians).clip(-_LARGEST, _LARGEST))
    # If a constraint is never below 0, a 0 says nothing about the edge, and counts as well inside.
    return np.where((table == 0) & (table >= 0).all(axis=0), _WELL_INSIDE, scaled)


class Feasibility:
    """Each column of ``margins`` has its own mean, size and linear trend. They share lengths.

    In a ``noisy`` run their means must be met, and not a lucky draw.
    """

    def __init__(self, features: Floats, owner: Ints, margins: Floats, noisy: bool = False) -> None:
        middle, size = margins.mean(axis=0), np.maximum(margins.std(axis=0), 1e-3)
        self._edges = -middle / size
        inputs, log_noise = Inputs(features, features), process.NOISY if noisy else process.QUIET
        self._model = GaussianProcess(inputs, owner, (margins - middle) / size, log_noise)
        self._roughness = 0.0 if noisy else self._model.noise
        self._edges -= noisy * _NOISY_MARGIN * np.sqrt(self._model.noise)
        #: Each row's violation without the noise.
        self.smoothed: Floats = np.maximum(self._model.smoothed - self._edges, 0).sum(axis=1)

    def log_chance(self, features: Floats) -> Floats:
        """Return the log of each row's chance to meet them all."""
        mean, deviation = self._model.predict(Inputs(features, features))
        spread = np.sqrt(deviation**2 + self._roughness)
        logs: Floats = scipy.special.log_ndtr((self._edges - mean) / spread).sum(axis=1)
        return logs
