"""The covariance of fitted parameters: s²·(JᵀJ)⁻¹, where s² is the sum of squares per degree of
freedom, as in SciPy's ``curve_fit``.

The Jacobian J is regressed on results near the best point, which also gives its error. A direction
in which J does not stand clear of that error is one that the data do not fix.
"""

from __future__ import annotations

import numpy as np
import scipy

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.core.history.residuals import Residuals, Variances
from qcom_adapters.core.history.results import Results
from qcom_adapters.space import Variables

# A slope counts if its square is this many times that of its error.
_CLEAR = 9.0
# One that does not count still adds to the other variances, as if its square were at least this.
_LEAST_SQUARE = 2.0
# Singular values below this share of the largest, and such shares of a residual, are rounding.
_ROUNDING = 1e-11
# A result nearer than this shows more of rounding than of the slope.
_NEAR = 1e-7
# Where no results were chosen for it, the regression takes so many for each variable.
_POINTS_PER_VARIABLE = 4
# Their squared errors then count this many times.
_DOUBT = 4.0
# A gain of up to this share of s², or a move of this length, leaves the covariance as it was.
_SAME_FIT, _SAME_POINT = 0.1, 1e-6


def covariance(variables: Variables, known: Residuals, best: Results) -> Floats:
    """Return the covariance at the one row of ``best``, in the user's units.

    A fixed variable has zeros. Integers and categories are held at their values, and have NaN.
    """
    squares, found = best.objectives.item(0), known.variances
    if found is None or not is_current(known, best):
        found = regressed(variables, known, int(known.is_at(best).argmax()), None)
    free, freedom = variables.free, known.count - found.rank
    x_per_u = variables.width * np.where(variables.log[free], best.x[0, free], 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = found.matrix * (squares / max(freedom, 1)) * x_per_u * x_per_u[:, None]
    # With no degree of freedom left, nothing tells the size of the measurements' errors.
    is_unknown = np.isinf(found.matrix) | (freedom < 1)
    matrix = np.zeros((variables.size, variables.size))
    matrix[np.ix_(free, free)] = np.where(is_unknown, np.inf, scaled)
    for held, entry in (variables.step > 0, np.nan), (variables.low == variables.top, 0.0):
        matrix[held] = matrix[:, held] = entry
    return matrix


def is_current(known: Residuals, best: Results) -> bool:
    """Whether the variances that were measured hold at the best point."""
    if (found := known.variances) is None:
        return False
    squares = best.objectives.item(0)
    gain = abs(found.squares - squares) * known.count
    is_near = np.nan_to_num(np.abs(found.u - best.u)).max() < _SAME_POINT
    return bool(is_near or gain <= _SAME_FIT * found.squares or known.bet(squares))


def regressed(variables: Variables, known: Residuals, row: int, chosen: Mask | None) -> Variances:
    """Return the variances at a row, from rows that were ``chosen`` for it or else the nearest.

    The chosen ones weigh the same. Any other misses a plane by the square of its distance.
    """
    rows, u = known.rows, known.rows.u[row]
    moves = ~variables.discrete & ~np.isnan(u)
    offsets = np.where(np.isnan(rows.u) & np.isnan(u), 0.0, rows.u - u)
    distances = np.linalg.norm(offsets, axis=1)
    is_usable = np.isfinite(rows.objectives[:, 0]) & (distances > 0)
    is_usable &= (offsets[:, ~moves] == 0).all(axis=1)
    near = np.flatnonzero(is_usable if chosen is None else is_usable & chosen)
    weights = np.ones((len(near), 1))
    if chosen is None:
        misses = np.maximum(distances[near], _NEAR) ** 2
        order = (misses / distances[near]).argsort(kind="stable")[: _POINTS_PER_VARIABLE * len(u)]
        near, weights = near[order], 1 / misses[order, None]

    here = known.table([row])
    design, rises = offsets[near][:, moves], known.table(near.tolist()) - here
    if known.estimate and chosen is not None and len(near):  # the row's noise is in every rise
        design, rises = design - design.mean(axis=0), rises - rises.mean(axis=0)
    ways = _ways(variables, rows.x[row], moves)
    rounding = _ROUNDING * (np.linalg.norm(rises, axis=1) + 1e-3 * np.linalg.norm(here))
    weighted = weights * design, weights * rises, weights[:, 0] * rounding
    inverse, rank = _inverse(*weighted, ways, is_planned=chosen is not None)
    matrix = np.full((len(u), len(u)), np.inf)
    matrix[np.ix_(moves, moves)] = inverse
    return Variances(np.nan_to_num(u), rows.objectives.item(row), matrix, rank)


def _ways(variables: Variables, x: Floats, moves: Mask) -> Floats:
    """Orthonormal columns that span the moves which the linear equalities allow."""
    linear, free = variables.linear, variables.free
    if linear is None or not (is_equality := linear.limits[:, 0] == linear.limits[:, 1]).any():
        return np.eye(moves.sum())
    x_per_u = variables.width * np.where(variables.log[free], x[free], 1.0)
    normals = (linear.matrix[is_equality][:, free] * x_per_u)[:, moves]
    ways: Floats = scipy.linalg.null_space(normals) if normals.size else np.eye(0)
    return ways


def _inverse(
    design: Floats, rises: Floats, rounding: Floats, ways: Floats, is_planned: bool
) -> tuple[Floats, int]:
    """(JᵀJ)⁻¹ and its rank, for ``rises ≈ design @ J.T``. A variable that is not fixed has inf."""
    unknown = np.full((len(ways), len(ways)), np.inf)
    if len(design) <= ways.shape[1] or not rises.any() or not ways.size:
        return unknown, ways.shape[1]
    left, sizes, right = np.linalg.svd(design @ ways, full_matrices=False)
    is_seen = sizes > _ROUNDING * sizes[0]
    unseen = ways @ right[~is_seen].T
    left, axes = left[:, is_seen], ways @ right[is_seen].T * sizes[is_seen]

    # The error of the slopes along the axes, by MacKinnon and White's sandwich (HC2).
    unit = np.abs(rises).max()
    slopes = left.T @ (rises / unit)
    misses = ((rises / unit - left @ slopes) ** 2).sum(axis=1)
    freedom = 1 - (left**2).sum(axis=1)
    # A point that alone fixes a slope is always met, and gets the usual error.
    usual = misses.sum() / freedom.sum()
    errors = np.where(freedom > 0.01, misses / np.maximum(freedom, 0.01), usual)
    if not is_planned:  # along a search's path, a plane takes much of the curvature for slope
        errors = _DOUBT * np.maximum(errors, usual)
    errors = np.sqrt(errors + (rounding / unit) ** 2 + _ROUNDING**2 * errors.max()) + 1e-100
    whitener = np.linalg.inv(np.linalg.qr(errors[:, None] * left, "r"))

    # In the new axes each slope's error has length 1, and adds 1 to its square.
    white = np.linalg.qr(slopes.T, "r") @ whitener
    padded = np.vstack([white, np.zeros((len(whitener), len(whitener)))])
    _, strengths, turn = np.linalg.svd(padded, full_matrices=False)
    axes, is_clear = axes @ whitener @ turn.T, strengths**2 > _CLEAR
    root = axes / np.sqrt(np.maximum(strengths**2 - 1, _LEAST_SQUARE))
    # A variable is not fixed if it takes more part in the other axes than their errors explain.
    is_loose = (axes[:, ~is_clear] ** 2).sum(axis=1) > _CLEAR * (root[:, is_clear] ** 2).sum(axis=1)
    is_loose |= (unseen**2).sum(axis=1) > _ROUNDING
    with np.errstate(over="ignore"):
        inverse = (root / unit) @ (root / unit).T
    return np.where(is_loose | is_loose[:, None], unknown, inverse), int(is_clear.sum())
