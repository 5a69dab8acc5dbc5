"""Keeps varying the variables in which the model sees no effect.

Each trial then tests that belief again, at no cost if it is right. And a variable that stayed where
it is would look settled, which Optuna's importances take for importance.
"""

from __future__ import annotations

import math

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided import design
from qcom_adapters.auto.guided.acquisition import Acquisition
from qcom_adapters.core.engine.run import Run

# Over their whole ranges, the idle variables together move the prediction by at most this share of
# what the strongest variable does, plus the deviation of the roughness.
_IDLE_SHARE = 0.05
# Nor may one of them lower the log of the chance to be feasible, or of the thrift, by this much.
_HARMLESS = 0.1
# The new values lie in the gaps between those of so many best trials.
_LEADERS = 6


def varied(run: Run, acquisition: Acquisition, point: Floats, rng: np.random.Generator) -> Floats:
    """Return the unit row with new values for its idle variables."""
    warp, n = acquisition.warp, len(point)
    new = design.in_the_gaps(run, acquisition.ranked[:_LEADERS], rng)
    # sweeps[k, j] is the point with variable j alone at its low end, its high end or its new value.
    targets = np.array([*warp.backward(np.array([warp.low, warp.high])), new])
    sweeps = np.where(np.eye(n, dtype=bool), targets[:, None], point)
    means, weights = acquisition.outlook(np.concatenate([[point], *sweeps]))
    swings = np.abs(means[1:] - means[0]).reshape(len(targets), n, -1).max(axis=(0, 2))
    order = swings.argsort()
    is_idle = np.zeros(n, bool)
    negligible = _IDLE_SHARE * swings.max() + math.sqrt(acquisition.roughness)
    is_idle[order] = swings[order].cumsum() < negligible
    is_idle &= weights[-n:] > weights[0] - _HARMLESS
    return np.where(is_idle, new, point)
