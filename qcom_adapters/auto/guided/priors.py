"""What is known of a point apart from its value: what earlier studies make of it, and its cost."""

from __future__ import annotations

import functools

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.process import GaussianProcess, Inputs
from qcom_adapters.auto.guided.warps import InputWarp, OutputWarp
from qcom_adapters.core.earlier import Hint
from qcom_adapters.core.engine.run import Run
from qcom_adapters.space import Variables


def guesses(run: Run, u: Floats) -> Floats:
    """Return a column for each earlier study: the warped value that it expects at each row."""
    columns = [_model_of(hint, run.variables)(u) for hint in run.hints]
    return np.hstack([u[:, :0], *columns])


class _EarlierModel:
    def __init__(self, hint: Hint, variables: Variables) -> None:
        u = variables.encode(hint.x).clip(variables.lower - 1, variables.upper + 1)
        self._is_new = np.isnan(u).all(axis=0)  # the variables that the study did not have
        self._warp = InputWarp(variables, u, np.zeros(len(u), bool))
        values = hint.values[:, None].clip(-1e150, 1e150)
        warped = OutputWarp(values).forward(values)
        self._model = GaussianProcess(self._inputs(u), self._warp.owner, warped)

    def _inputs(self, u: Floats) -> Inputs:
        return Inputs(self._warp.features(np.where(self._is_new, np.nan, u)), u[:, :0])

    def __call__(self, u: Floats) -> Floats:
        return self._model.predict(self._inputs(u))[0]


_model_of = functools.lru_cache(maxsize=16)(_EarlierModel)  # a study is fitted once


def cost_slopes(features: Floats, seconds: Floats) -> Floats:
    """Return how the log of a training's cost rises with each feature, by ridge regression."""
    is_known = seconds > 0
    if np.count_nonzero(is_known) < 2:
        return np.zeros(features.shape[1])
    rows, logs = features[is_known], np.log(seconds[is_known])
    rows -= rows.mean(axis=0)
    slopes = np.linalg.solve(rows.T @ rows + 0.1 * np.eye(rows.shape[1]), rows.T @ logs)
    return slopes.astype(float)
