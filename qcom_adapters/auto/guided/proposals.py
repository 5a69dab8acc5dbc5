"""Maximizes the acquisition: many random moves near the leaders, and then moves of the best few."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.acquisition import Acquisition
from qcom_adapters.space import Variables

# Each move has one radius between these shares of the warped ranges, drawn evenly on a log scale.
_RADII = (0.01, 0.6)
# Points tried: moves of the leaders, random points, and then moves of the four best of those.
_NEAR, _ANYWHERE, _REFINED = 180, 20, 60
# A move starts from the best point with this chance, from the next with this share of the rest...
_BEST_LEADS = 0.35
# This share of the starts blend the ten best points, and as many moves follow a difference of two.
_MIXED = 0.25
# This share of the moves that meet a wall stop on it. The others stop somewhere short of it.
_ON_WALL = 0.5


class Proposals:
    """It moves in warped coordinates, so its steps are as fine as the evidence."""

    def __init__(
        self, variables: Variables, acquisition: Acquisition, rng: np.random.Generator
    ) -> None:
        self._variables, self._acquisition, self._rng = variables, acquisition, rng
        self._warp, self._choice = acquisition.warp, variables.choice[variables.free]
        self._leaders = np.nan_to_num(self._warp.forward(acquisition.ranked[:10]))

    def point(self, given: Floats | None = None) -> Floats:
        """Return the unit row that is worth the most, with the values of ``given`` but for NaN."""

        def best_of(rows: Floats, count: int) -> Floats:
            rows = rows if given is None else np.where(np.isnan(given), rows, given)
            return rows[self._acquisition(rows).argsort()[-count:]]

        rng, warp = self._rng, self._warp
        anywhere = warp.backward(rng.uniform(warp.low, warp.high, (_NEAR, len(warp.low))))
        anywhere[:, self._choice] = rng.random((_NEAR, self._choice.sum()))
        near = self._moved(self._starts(anywhere))
        best = best_of(np.concatenate([near, anywhere[:_ANYWHERE]]), 4)
        refined = self._moved(best.repeat(_REFINED // 4, axis=0))
        point: Floats = best_of(np.concatenate([best[-1:], refined]), 1)[0]
        return point

    def triple(self, centre: Floats) -> Floats:
        """Return the one row of ``centre``, and the mirrored pair around it that is worth most."""
        self._acquisition.assume(centre)
        plus = self._moved(centre.repeat(_REFINED, axis=0))
        minus = np.where(self._choice, (2 * centre - plus) % 1, 2 * centre - plus)
        pairs = np.array([plus, self._variables.clip(minus)])
        worth = self._acquisition(np.concatenate(pairs)).reshape(2, -1)
        return np.concatenate([centre, pairs[:, np.logaddexp(*worth).argmax()]])

    def _starts(self, anywhere: Floats) -> Floats:
        rng, ranked, (count, n) = self._rng, self._acquisition.ranked, anywhere.shape
        leaders = (rng.geometric(_BEST_LEADS, (count, 1)) - 1) % len(ranked)
        donors = rng.integers(len(self._leaders), size=(count, n))
        starts = ranked[np.where(rng.random((count, 1)) < _MIXED, donors, leaders), np.arange(n)]
        # A variable that was inactive takes its best known value, or any.
        stand_ins = np.where(rng.random((count, 1)) < 0.5, self._warp.centre, anywhere)
        return self._variables.clip(np.where(np.isnan(starts), stand_ins, starts))

    def _moved(self, starts: Floats) -> Floats:
        rng, warp, (count, n) = self._rng, self._warp, starts.shape
        radius = _RADII[0] * (_RADII[1] / _RADII[0]) ** rng.random((count, 1))
        steps = radius * rng.standard_normal((count, n))
        # A difference of two leaders lies along the ridge that they are on.
        first, second = self._leaders[rng.integers(len(self._leaders), size=(2, count))]
        is_along = rng.random((count, 1)) < _MIXED
        along = (first - second) * rng.standard_normal((count, 1)) + steps / 5
        begin = warp.forward(starts)
        end = begin + np.where(is_along, along, steps)
        inside = end.clip(warp.low, warp.high)
        stops_short = (inside != end) & (rng.random((count, 1)) > _ON_WALL)
        ends = warp.backward(inside - stops_short * (inside - begin) * rng.random((count, n)))
        if self._choice.any():
            categories = np.where(rng.random((count, n)) < 0.5, rng.random((count, n)), starts)
            ends = np.where(self._choice, categories, ends)
        # Few variables tend to matter, so between all and n^0.6 of them move, and at least one.
        draw, share = rng.random((count, n)), n ** (-0.4 * rng.random((count, 1)))
        is_moved = is_along | (draw <= np.maximum(draw.min(axis=1, keepdims=True), share))
        return np.where(is_moved, ends, starts)
