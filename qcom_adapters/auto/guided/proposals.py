"""The triples that a forecast suggests. Each is a centre and a mirrored pair around it."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.auto.guided.forecast import NEAR, Forecast
from qcom_adapters.space import Variables, moves

# Each random move has one radius up to this, drawn evenly on a log scale.
_LONGEST_MOVE = 0.6
# Centres tried: moves of the best point, moves of the leaders, their blends, and random points.
_OF_BEST, _OF_LEADERS, _BLENDS, _ANYWHERE = 100, 70, 50, 10
_LEADERS, _BLENDED = 5, 10
# Then moves of the four most promising of these, and pairs around the winner.
_REFINEMENTS, _PAIRS = 60, 100
# This share of the moves that meet a wall stop on it. The others stop somewhere short of it.
_ON_WALL = 0.8
# A move changes between all N variables and N to the power of 1 minus this.
_SPARSITY = 0.4
# On an open side no point lies further from the best than so many spreads of the leaders.
_OPEN_REACH = 1.5
# A rival category is swept until it has this many results: enough to find its own best setting.
_RIVAL_RESULTS = 12
# A rival whose best height is 1 lower is swept as if it had this many results fewer.
_RIVAL_PROMISE = 3.0
# A rival that does not use the swept variable has not been misjudged by it, and gets fewer turns.
_OTHER_BRANCH = 0.4


class Proposals:
    """Draws many random moves, and lets the forecast choose."""

    def __init__(self, variables: Variables, forecast: Forecast, rng: np.random.Generator) -> None:
        self._variables, self._forecast, self._rng = variables, forecast, rng
        self._ranked = forecast.u[forecast.order]
        self._heights = forecast.heights[forecast.order]
        self._choice = variables.choice[variables.free]
        weights = forecast.model.weights
        # A variable that matters less moves further.
        reach = np.sqrt(np.exp(np.log(weights).mean()) / weights).clip(0.3, 3)
        self._reach = reach * forecast.model.span

    def near_leaders(self) -> Floats:
        """Return the most promising triple, by and large near the best points."""
        rng, ranked, n = self._rng, self._ranked, self._variables.n_free
        leaders = rng.integers(min(_LEADERS, len(ranked)), size=_OF_BEST + _OF_LEADERS)
        leaders[:_OF_BEST] = 0
        donors = rng.integers(min(_BLENDED, len(ranked)), size=(_BLENDS, n))
        starts = self._filled(np.concatenate([ranked[leaders], ranked[donors, np.arange(n)]]))
        steps = self._steps(len(starts))
        steps[len(leaders) :] *= ~self._choice / 2
        anywhere = moves.anywhere(self._variables, starts[:_ANYWHERE], rng)
        tried = np.concatenate([self._moved(starts, steps), anywhere])
        promise = self._forecast.promise(tried, self._heights[0])
        starts = tried[promise.argsort()[-4:]].repeat(_REFINEMENTS // 4, axis=0)
        steps = self._steps(len(starts))
        steps[-1] = 0.0
        return self._triple(self._moved(starts, steps), self._steps(_PAIRS), self._heights[0])

    def for_rival(self) -> Floats | None:
        """Return a sweep of one variable under another category, unless all have had theirs.

        A category may need quite another setting, such as its own learning rate, and the model
        would write it off for doing badly with the best category's.
        """
        rng, best, weights = self._rng, self._ranked[0], self._forecast.model.weights
        active = ~np.isnan(best)
        if not (active & self._choice).any() or not (active & ~self._choice).any():
            return None
        chances = (weights**2 * (active & kind) for kind in (self._choice, ~self._choice))
        switch, swept = (rng.choice(len(best), p=chance / chance.sum()) for chance in chances)
        column = self._ranked[:, switch]
        levels, firsts, counts = np.unique(column, return_index=True, return_counts=True)
        is_due = (counts < _RIVAL_RESULTS) & (levels != best[switch]) & ~np.isnan(levels)
        if not is_due.any():
            return None
        first = firsts[is_due][(counts + _RIVAL_PROMISE * self._heights[firsts])[is_due].argmin()]
        if np.isnan(self._ranked[first, swept]) and rng.random() > _OTHER_BRANCH:
            return None
        start = np.where(active, best, self._ranked[first])
        start[switch] = column[first]
        starts = self._filled(np.tile(start, (_PAIRS, 1)))
        centres = self._moved(starts, self._steps(_PAIRS) * ~active)
        centres[:, swept] = moves.anywhere(self._variables, starts, rng)[:, swept]
        if not self._variables.open[swept]:  # on a wall, one probe would repeat the centre
            centres[:, swept] = 0.1 + 0.8 * centres[:, swept]
        offsets = self._steps(_PAIRS) * ~active
        offsets[:, swept] = rng.uniform(0.05, 0.5, _PAIRS)
        return self._triple(centres, offsets, self._heights[first])

    def _triple(self, centres: Floats, offsets: Floats, height: float) -> Floats:
        """The best of the centres, and the best of the pairs around it."""
        forecast = self._forecast
        centre = centres[forecast.promise(centres, height).argmax(), None]
        forecast.take(centre)
        probes = self._moved(centre, np.concatenate([offsets, -offsets]))
        promise = forecast.promise(probes, height).reshape(2, -1)
        pair = probes.reshape(2, len(offsets), -1)
        is_wasted = (promise.min(axis=0) < 0) | forecast.are_alike(*pair)
        return np.concatenate([centre, pair[:, (promise.sum(axis=0) - 1e3 * is_wasted).argmax()]])

    def _steps(self, count: int) -> Floats:
        """Random steps, each of a random share of the variables: few of them tend to matter."""
        rng, n = self._rng, self._variables.n_free
        low, high = np.log([NEAR, _LONGEST_MOVE])
        radius, draw = np.exp(rng.uniform(low, high, (count, 1))), rng.random((count, n))
        steps = radius * self._reach * rng.standard_normal((count, n))
        if self._choice.any():
            turns = rng.uniform(-1, 1, (count, n)) * (rng.random((count, n)) < 0.5)
            steps = np.where(self._choice, turns, steps)
        share = n ** (-_SPARSITY * rng.random((count, 1)))
        moved: Mask = draw <= np.maximum(draw.min(axis=1, keepdims=True), share)
        return np.where(moved, steps, 0.0)

    def _moved(self, starts: Floats, steps: Floats) -> Floats:
        ends = starts + steps
        inside = self._variables.clip(ends.copy())
        if self._variables.any_open:  # or the model's doubt would draw them ever further out
            limit = np.where(self._variables.open, _OPEN_REACH * self._forecast.model.span, np.inf)
            best = np.nan_to_num(self._ranked[0], nan=0.5)
            inside = inside.clip(best - limit, best + limit)
        stops_short = (inside != ends) & (self._rng.random((len(ends), 1)) > _ON_WALL)
        inside -= stops_short * (inside - starts) * self._rng.random(ends.shape)
        inside[:, self._choice] = ends[:, self._choice] % 1.0
        return inside

    def _filled(self, u: Floats) -> Floats:
        """Give each inactive variable its value in the best row that used it, or a random one."""
        if not np.isnan(u).any():
            return u
        used = self._ranked[np.isnan(self._ranked).argmin(axis=0), np.arange(u.shape[1])]
        u = np.where(np.isnan(u) & (self._rng.random((len(u), 1)) < 0.5), used, u)
        anywhere = moves.anywhere(self._variables, np.full(u.shape, 0.5), self._rng)
        return np.where(np.isnan(u), anywhere, u)
