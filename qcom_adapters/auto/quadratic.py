"""A quadratic through the best point and its neighbours: a Newton step with no tiny differences.

As in Powell's NEWUOA, few points are enough, since the smallest curvature that fits is taken. Each
neighbour may miss by the cube of its distance, as Taylor's remainder does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.forecast import NEAR
from qcom_adapters.auto.surrogate import inverse_root
from qcom_adapters.core.results import HUGE, Results
from qcom_adapters.core.run import Run

# The fit takes twice as many neighbours as a quadratic has terms, up to this many.
_MOST_NEIGHBOURS = 100
# The likelihood picks among these: the size of the cross terms, and that of the remainder.
_SHAPES = [(cross, rest) for cross in (0.01, 1.0) for rest in (1e-4, 0.01, 0.1)]
# Dampings of the Newton step, relative to the slope: from next to none to a short step downhill.
_DAMPINGS = np.geomspace(1e-9, 10, 60)[:, None]
# The quadratic leads while it predicts this well, and may take tiny steps while it does this well.
_SMOOTH, _VERY_SMOOTH = 0.3, 0.05
# After so many results without a gain it only gets a turn now and then, and none for tiny steps.
_NEWTON_PATIENCE, _NEWTON_RETRY = 8, 0.3
# A shorter step is lost in the rounding of f.
_SHORTEST_STEP = 1e-9
# Fewer rows than this, or than two for each variable, fit any quadratic.
_FEWEST_ROWS = 9


class Step(NamedTuple):
    """A move from the best point, and a direction in which its neighbours have told least."""

    move: Floats
    across: Floats
    #: How far the quadratic was trusted: to the Nth nearest neighbour.
    radius: float
    #: How badly it predicts near neighbours that it is not shown, as a share of their rise.
    error: float


def newton_triple(run: Run, rows: Results, rng: np.random.Generator) -> Floats | None:
    """Return a triple around the minimum of a local quadratic, as long as those pay."""
    variables, values, best = run.variables, rows.value, rows.ranking()[0]
    u, age = rows.u[best], len(rows) - 1 - best
    is_fresh = age < _NEWTON_PATIENCE
    if run.noisy or run.n_objectives > 1 or not (is_fresh or rng.random() < _NEWTON_RETRY):
        return None
    choice, inactive = variables.choice[variables.free], np.isnan(rows.u)
    free = ~choice & ~inactive[best]
    if rows.violation[best] or not (free & ~variables.discrete).any():
        return None
    is_kin = ((inactive == inactive[best]) & (~choice | inactive | (rows.u == u))).all(axis=1)
    usable = is_kin & (values < HUGE)
    if np.count_nonzero(usable) < max(2 * free.sum(), _FEWEST_ROWS):
        return None
    offsets, room = (rows.u - u)[:, free], np.array([variables.lower, variables.upper]) - u
    step = _newton_step(offsets[usable], values[usable] - values[best], room[:, free], rng)
    if step is None or step.error > _SMOOTH:
        return None
    # The quadratic knows nothing of failures, constraints or points in flight, so it keeps clear.
    length = float(np.linalg.norm(step.move))
    unknown = offsets[is_kin & ~(usable & (rows.violation == 0))]
    unknown = np.concatenate([unknown, (run.pending - u)[:, free]])
    if length < _SHORTEST_STEP or (np.linalg.norm(unknown - step.move, axis=1) < length).any():
        return None
    may_be_tiny = is_fresh and step.error < _VERY_SMOOTH
    probe = max(length / 2, step.radius / 20, 0 if may_be_tiny else NEAR) * step.across
    triple = np.tile(run.incumbent(), (3, 1))
    triple[:, free] += step.move + np.outer([0, 1, -1], probe)
    triple = variables.snap(triple)
    gaps = np.linalg.norm((triple[:, None] - rows.u[usable])[:, :, free], axis=2)
    return triple if may_be_tiny or gaps.min() >= NEAR * 0.75 else None


def _newton_step(
    offsets: Floats, rises: Floats, room: Floats, rng: np.random.Generator
) -> Step | None:
    """Fit the ``rises`` of f at ``offsets`` from the best point, and go downhill.

    ``room`` has two rows: the least and the greatest offset that the walls allow.
    """
    n, distance = offsets.shape[1], np.linalg.norm(offsets, axis=1)
    near = distance.argsort()[np.count_nonzero(distance < 1e-12) :]
    near = near[: min((n + 1) * (n + 2), _MOST_NEIGHBOURS)]
    if len(near) <= n or not (size := np.abs(rises[near]).max()):
        return None
    radius = float(distance[near[n]])
    offsets, distance = offsets[near] / radius, distance[near] / radius
    slope, curvature, error = _fit(offsets, distance, rises[near] / size)

    free = np.where(slope > 0, room[0] < 0, room[1] > 0)
    if not slope[free].any():
        return None
    bends, axes = np.linalg.eigh(curvature[free][:, free])
    along, moves = slope[free] @ axes, np.zeros((len(_DAMPINGS), n))
    moves[:, free] = -along / (bends - min(bends[0], 0) + np.abs(along).max() * _DAMPINGS) @ axes.T
    moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1)
    moves = moves.clip(*room / radius)
    move = moves[((slope + moves @ curvature / 2) * moves).sum(axis=1).argmin()]

    ways = rng.standard_normal((30, n))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    covered = ((ways @ offsets[: 2 * n].T / distance[: 2 * n] ** 2) ** 2).sum(axis=1)
    return Step(move * radius, ways[covered.argmin()], radius, error)


def _fit(offsets: Floats, distance: Floats, rises: Floats) -> tuple[Floats, Floats, float]:
    """The slope, the curvature and the leave-one-out error, by kernel regression."""
    n, squares = offsets.shape[1], offsets**2
    weight = 1 / np.sqrt(distance**2 + distance**4)  # gives every row a like size
    weights, heights, products = np.outer(weight, weight), rises * weight, offsets @ offsets.T
    # The curvature is a sum of three parts: the same for all variables, one for each, and crossed.
    plain = products + np.outer(distance**2, distance**2) + math.sqrt(n) * squares @ squares.T
    plain, crossed, remainder = plain * weights, products**2 * weights, distance**3 * weight
    roots = [
        inverse_root(plain + cross * crossed + np.diag((rest * remainder) ** 2 + 1e-12))
        for cross, rest in _SHAPES
    ]
    evidence = [
        np.log(root.diagonal()).mean() - np.log(np.linalg.norm(root @ heights)) for root in roots
    ]
    root, (cross, _) = roots[np.argmax(evidence)], _SHAPES[np.argmax(evidence)]
    solved = root.T @ (root @ heights)
    misses, usual = np.median(np.abs([solved / (root**2).sum(axis=0), heights])[:, : 2 * n], axis=1)
    solved *= weight
    own = math.sqrt(n) * solved @ squares + solved @ distance**2
    curvature = 2 * (cross * (offsets.T * solved) @ offsets + np.diag(own))
    return solved @ offsets, curvature, misses / usual if usual else math.inf
