"""The model that skopt's plots expect in a result. The search does not use it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.ensemble import ExtraTreesRegressor
from skopt.space import Space

from qcom_adapters._arrays import Floats
from qcom_adapters.skopt._pickling import Versioned

# `plot_objective` predicts 1,600 times for each pair of dimensions; more trees look no smoother.
_N_TREES = 32


class PlotModel(Versioned):
    """`result.models[-1]`: extra trees on the evaluations that succeeded.

    They are fitted at the first `predict`, so a run that is never plotted pays nothing, and they
    are left out of pickles, which would tie those to one scikit-learn release.
    """

    def __init__(self, space: Space, points: Sequence[list[Any]], values: Floats) -> None:
        self._space, self._points, self._values = space, points, values

    @cached_property
    def _trees(self) -> list[Any]:
        succeeded = np.isfinite(self._values)
        features = self._space.transform(self._points)[succeeded]
        forest = ExtraTreesRegressor(_N_TREES, random_state=0)
        return list(forest.fit(features, self._values[succeeded]).estimators_)

    @property
    def y_train_std_(self) -> float:
        """The spread of the values, which skopt's `StdStopper` reads."""
        return float(np.std(self._values[np.isfinite(self._values)]))

    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The trees' mean, and their spread if asked, at rows of `space.transform(points)`."""
        features = np.ascontiguousarray(X, dtype=np.float32)
        # The first tree checks the input for all: the checks cost more than the predictions.
        each = [tree.predict(features, check_input=not i) for i, tree in enumerate(self._trees)]
        mean: Floats = np.mean(each, axis=0)
        return (mean, np.std(each, axis=0)) if return_std else mean
