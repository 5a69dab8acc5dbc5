"""A quadratic through the best point and its neighbours: a Newton step with no tiny differences.

As in Powell's NEWUOA, few points are enough, since the smallest curvature that fits is taken. Each
neighbour may miss by the cube of its distance, as Taylor's remainder does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.auto.guided.forecast import NEAR
from qcom_adapters.auto.guided.surrogate import inverse_root
from qcom_adapters.core.results import HUGE, Results
from qcom_adapters.core.run import Run

# The fit takes twice as many neighbours as a quadratic has terms, within these limits.
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 8, 100
# The likelihood picks among these: the size of the cross terms, and that of the remainder.
_SHAPES = [(cross, rest) for cross in (0.01, 1.0) for rest in (1e-4, 0.01, 0.1)]
# The quadratic leads while its error is below the first, and takes tiny steps below the second.
_SMOOTH, _VERY_SMOOTH = 0.3, 0.05
# The first tiny steps at a point are tried at this many times that error.
_FIRST_TRY = 3.0
# After so many results without a gain it only gets a turn now and then, and one for tiny steps.
_PATIENCE, _RETRY = 8, 0.3
# Dampings of the Newton step, relative to the slope: from next to none to a short step downhill.
_DAMPINGS = np.geomspace(1e-9, 10, 60)[:, None]
# A very smooth one is trusted for this many radii, so that steps grow on a long slope.
_LONGEST_STEP = 3.0
# A shorter step is lost in the rounding of f.
_SHORTEST_STEP = 1e-9


class _Quadratic(NamedTuple):
    """In the ``free`` variables, with ``radius``, the distance it is trusted for, as their unit."""

    free: Mask
    radius: float
    #: The neighbours' offsets from the best point, the nearest first.
    offsets: Floats
    slope: Floats
    curvature: Floats
    #: How badly it predicts near neighbours that it is not shown, as a share of their rise.
    error: float


def is_smooth(run: Run, rows: Results) -> bool:
    """Whether a quadratic describes f well around the best of the rows."""
    quadratic = _fit(run, rows, rows.ranking()[0])
    return quadratic is not None and quadratic.error < _SMOOTH


def newton_triple(run: Run, rows: Results, rng: np.random.Generator) -> Floats | None:
    """Return a triple around the quadratic's minimum, as long as such triples pay."""
    variables, best = run.variables, rows.ranking()[0]
    u, is_fresh = rows.u[best], len(rows) - best <= _PATIENCE
    if run.noisy or run.n_objectives > 1 or rows.violation[best] or not variables.n_continuous:
        return None
    quadratic = _fit(run, rows, best) if is_fresh or rng.random() < _RETRY else None
    if quadratic is None or quadratic.error > _SMOOTH:
        return None
    free, radius = quadratic.free, quadratic.radius
    room = (np.array([variables.lower, variables.upper]) - u)[:, free]
    move = radius * _downhill(quadratic, room / radius)
    length = float(np.linalg.norm(move))
    # The quadratic knows nothing of failures, constraints or points in flight, so it keeps clear.
    unknown = np.concatenate([rows.u[~(rows.value < HUGE) | (rows.violation > 0)], run.pending])
    gaps = np.linalg.norm((unknown - u)[:, free] - move, axis=1)
    if length < _SHORTEST_STEP or (gaps < length).any():
        return None
    is_untried = radius * np.linalg.norm(quadratic.offsets[0]) > 0.75 * NEAR
    limit = _VERY_SMOOTH * _FIRST_TRY if is_untried else _VERY_SMOOTH
    may_be_tiny = (is_untried or is_fresh) and quadratic.error < limit
    reach = max(length / 2, radius / 20, 0 if may_be_tiny else NEAR)
    triple = np.tile(np.where(np.isnan(u), run.incumbent(), u), (3, 1))
    triple[:, free] += move + np.outer([0, reach, -reach], _least_known(quadratic.offsets, rng))
    triple = variables.snap(triple)
    offsets = (triple - u)[:, free]
    others = np.concatenate([quadratic.offsets * radius, [0 * move], offsets[:1]])
    gaps = np.linalg.norm(offsets[:, None] - others, axis=2)
    gaps[0, -1] = math.inf  # the centre's distance from itself
    return triple if gaps.min() >= (_SHORTEST_STEP / 4 if may_be_tiny else 0.75 * NEAR) else None


def _fit(run: Run, rows: Results, best: int) -> _Quadratic | None:
    """Fit the rows that have the best one's categories and branch, by kernel regression."""
    choice, inactive = run.variables.choice[run.variables.free], np.isnan(rows.u)
    is_kin = (inactive == inactive[best]) & (~choice | inactive | (rows.u == rows.u[best]))
    free, usable = ~choice & ~inactive[best], is_kin.all(axis=1) & (rows.value < HUGE)
    offsets, rises = (rows.u[usable] - rows.u[best])[:, free], rows.value[usable] - rows.value[best]
    n, distance = offsets.shape[1], np.linalg.norm(offsets, axis=1)
    near = distance.argsort()[np.count_nonzero(distance < _SHORTEST_STEP / 10) :]
    if len(near) < max(2 * n, _FEWEST_NEIGHBOURS) or n >= _MOST_NEIGHBOURS:
        return None
    near = near[: np.clip((n + 1) * (n + 2), _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS)]
    radius, size = float(distance[near[n]]), np.abs(rises[near]).max()
    near = near[distance[near] < 1e12 * radius]  # the powers of further ones would overflow
    if not rises[near[: 2 * n]].all():  # a plateau
        return None
    offsets, distance = offsets[near] / radius, distance[near] / radius

    weight = 1 / np.sqrt(distance**2 + distance**4)  # gives every row a like size
    heights = rises[near] / size * weight
    heights /= np.abs(heights).max() or 1.0
    weights, products, squares = np.outer(weight, weight), offsets @ offsets.T, offsets**2
    # The curvature is a sum of three parts: the same for all variables, one for each, and crossed.
    plain = products + np.outer(distance**2, distance**2) + math.sqrt(n) * squares @ squares.T
    plain, crossed, remainder = plain * weights, products**2 * weights, distance**3 * weight
    roots = [
        inverse_root(plain + cross * crossed + np.diag((rest * remainder) ** 2 + 1e-12))
        for cross, rest in _SHAPES
    ]
    misfits = [np.linalg.norm(r @ heights) / np.exp(np.log(r.diagonal()).mean()) for r in roots]
    root, (cross, _) = roots[np.argmin(misfits)], _SHAPES[np.argmin(misfits)]
    solved = root.T @ (root @ heights)
    miss, usual = np.median(np.abs([solved / (root**2).sum(axis=0), heights])[:, : 2 * n], axis=1)
    solved *= weight
    own = math.sqrt(n) * solved @ squares + solved @ distance**2
    curvature = 2 * (cross * (offsets.T * solved) @ offsets + np.diag(own))
    error = miss / usual if miss < usual else 1.0
    return _Quadratic(free, radius, offsets, solved @ offsets, curvature, error)


def _downhill(quadratic: _Quadratic, room: Floats) -> Floats:
    """The best damped Newton step that can be trusted, between the two rows of ``room``."""
    slope, curvature = quadratic.slope, quadratic.curvature
    can_move = np.where(slope > 0, room[0] < 0, room[1] > 0)
    steps = np.zeros((len(_DAMPINGS), len(slope)))
    if slope[can_move].any():
        bends, axes = np.linalg.eigh(curvature[can_move][:, can_move])
        along = slope[can_move] @ axes
        damped = bends - min(bends[0], 0) + np.abs(along).max() * _DAMPINGS
        steps[:, can_move] = -along / damped @ axes.T
    longest = _LONGEST_STEP if quadratic.error < _VERY_SMOOTH else 1.0
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / longest, 1)
    steps = steps.clip(*room)
    step: Floats = steps[((slope + steps @ curvature / 2) * steps).sum(axis=1).argmin()]
    return step


def _least_known(offsets: Floats, rng: np.random.Generator) -> Floats:
    """Of some random directions, the one that the nearest neighbours tell least about."""
    nearest = offsets[: 2 * offsets.shape[1]]
    ways = rng.standard_normal((30, offsets.shape[1]))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    way: Floats = ways[((ways @ nearest.T / (nearest**2).sum(axis=1)) ** 2).sum(axis=1).argmin()]
    return way
