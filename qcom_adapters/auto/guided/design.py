"""The first points, which need no model: the start, and then points that fill each range."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.sample import FEWEST_VALUES, Sample
from qcom_adapters.auto.sizing import settings_of
from qcom_adapters.core.engine.run import Run
from qcom_adapters.space import Variables, moves

# There are this many first points, and fewer for one or two variables. Each category is tried
# once, up to the second number.
_FEWEST_POINTS, _MOST_POINTS = 10, 24
# Each value is the one of so many draws that lies furthest from the earlier points' values.
_DRAWS = 4


def is_wanted(run: Run, sample: Sample, n_out: int) -> bool:
    """Whether it is too early for a model, or no result differs from another yet."""
    wanted = min(_FEWEST_POINTS, 4 + 2 * run.variables.n_free)
    wanted = min(max([wanted, *_categories(run.variables).values()]), _MOST_POINTS)
    if run.hints:  # the earlier studies have filled the space
        wanted = _FEWEST_POINTS // 2
    results = np.hstack([sample.values, sample.constraints.clip(0)])[sample.has_value]
    if len(sample) + n_out < wanted or len(results) < FEWEST_VALUES:
        return True
    return not (np.abs(results - results[0]) > 0).any()


def next_point(run: Run, before: Floats, rng: np.random.Generator) -> Floats:
    """Return a unit row to follow the rows ``before``.

    The earlier studies' best points come first. After those, its values lie in the gaps that
    the rows leave.
    """
    variables, start = run.variables, run.incumbent()
    if len(before) < min(len(run.hints), _FEWEST_POINTS // 3):
        best = variables.encode(run.hints[len(before)].x[:1])[0]
        return variables.clip(np.where(np.isnan(best), start, best))
    return in_the_gaps(run, before, rng)


def in_the_gaps(run: Run, before: Floats, rng: np.random.Generator) -> Floats:
    """Return a unit row whose values lie in the gaps that the rows ``before`` leave."""
    variables, start = run.variables, run.incumbent()
    # A radius, or an open side, widens for as long as nothing tells the points apart.
    growth = moves.WIDENING ** min(max(len(before) - _FEWEST_POINTS, 0) // 3, 200)
    reach = growth * (settings_of(run).radius or np.where(variables.open, 0.5, 1.0))
    low, high = variables.clip(np.array([start - reach, start + reach]))
    draws = rng.uniform(low, high, (_DRAWS, variables.n_free))
    gaps = np.fmin.reduce(np.abs(draws[:, None] - before[-_MOST_POINTS:]), axis=1, initial=np.inf)
    gaps = np.minimum(gaps, 2 * np.minimum(draws - low, high - draws))
    point: Floats = draws[gaps.argmax(axis=0), np.arange(variables.n_free)]
    for j, count in _categories(variables).items():
        uses = np.bincount((before[before[:, j] < 1, j] * count).astype(int), minlength=count)
        point[j] = ((uses + rng.random(count)).argmin() + 0.5) / count
    return point


def _categories(variables: Variables) -> dict[int, int]:
    """The number of categories of each choice, by its column."""
    counts = variables.high[variables.free] + 1
    return {j: int(counts[j]) for j in np.flatnonzero(variables.choice[variables.free]).tolist()}
