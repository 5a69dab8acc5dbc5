"""The scores of one space's candidates, fold by fold, and which candidates are stopped early."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qcom_adapters.core import Curve, forecast, stopping_rule


class Race:
    """It takes scores, of which the highest is the best, and gives the optimizer's losses."""

    def __init__(self, n_folds: int, is_on: bool) -> None:
        self._n_folds, self._is_on = n_folds, is_on
        self._finished: list[Curve] = []
        self._rule = stopping_rule(n_folds, [])
        #: The loss that each point had when it was first tried, by its row's bytes.
        self.first_losses: dict[bytes, float] = {}

    def should_stop(self, scores: Sequence[float]) -> bool:
        """Whether a candidate with these first scores will not be the best."""
        return self._is_on and self._rule.should_prune(self._curve(scores), 0)

    def losses(self, batch: Sequence[Sequence[float]]) -> list[float]:
        """Each candidate's negated mean. One that was stopped gets a forecast, behind the best."""
        if self._is_on:
            curves = [self._curve(scores) for scores in batch if len(scores) == self._n_folds]
            self._finished = sorted(self._finished + curves, key=lambda curve: curve.values.mean())
            self._rule = stopping_rule(self._n_folds, self._finished)
        return [self._loss(scores) for scores in batch]

    def _loss(self, scores: Sequence[float]) -> float:
        if len(scores) == self._n_folds:
            return -float(np.mean(scores))
        best = float(self._finished[0].values.mean())
        return forecast(self._n_folds, self._finished[:1], best, self._curve(scores))

    def _curve(self, scores: Sequence[float]) -> Curve:
        return Curve().extended({fold: -score for fold, score in enumerate(scores)}, self._n_folds)
