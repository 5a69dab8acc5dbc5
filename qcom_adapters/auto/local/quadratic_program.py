"""The one quadratic program of the local searches: the shortest move that meets linear limits.

It is reduced to non-negative least squares as in Lawson and Hanson, "Solving Least Squares
Problems", chapter 23. Only a working set of the rows is solved for at a time, so that the cost is
linear in their number.
"""

from __future__ import annotations

import numpy as np
import scipy

from qcom_adapters._arrays import Floats

# Each round adds the nearest rows to those that are active: so many, and two for each variable.
_NEW_ROWS, _ROUNDS = 32, 10
# Added to the diagonal of the rows' cosines. Rows may repeat, and SciPy 1.12 to 1.14 solve the
# normal equations.
_RIDGE = 1e-13
# The rows contradict each other if the ridge makes up this share of the squared residual.
_CONTRADICTION = 0.01
# A row outside the working set may be exceeded by this share of the largest excess at the start.
_ROUNDING = 1e-10


def least_distance(
    rows: Floats, room: Floats, softness: Floats | float = 0.0, ways: Floats | None = None
) -> tuple[Floats, Floats] | None:
    """Return the shortest z with ``rows @ z <= room``, and the multipliers; None if there is none.

    A soft row may be exceeded by e, which adds (e / softness)² to the squared length.
    The squared length is zᵀH⁻¹z if ``ways`` is given as ``rows @ H``, and else zᵀz.
    """
    ways = rows if ways is None else ways
    move, multipliers = np.zeros(rows.shape[1]), np.zeros(len(room))
    if not (room < 0).any():
        return move, multipliers
    norms = np.sqrt(np.einsum("ij,ij->i", rows, ways) + softness**2)
    if ((room < 0) & ~(norms > 0)).any():
        return None
    norms[~(norms > 0)] = np.inf  # such a row is met wherever z is
    softness, distances = softness / norms, room / norms
    gaps = np.where(norms < np.inf, distances, np.inf)
    for _ in range(_ROUNDS):
        working = np.where(multipliers > 0, -np.inf, gaps).argsort(kind="stable")
        working = working[: np.count_nonzero(multipliers) + _NEW_ROWS + 2 * len(move)]
        sizes = norms[working]
        cosines = (rows[working] / sizes[:, None]) @ (ways[working].T / sizes)
        cosines.flat[:: len(working) + 1] += softness[working] ** 2
        if (found := _multipliers(cosines, distances[working])) is None:
            return None
        multipliers[working] = found / sizes
        move = -multipliers[working] @ ways[working]
        gaps = (room - rows @ move) / norms
        if (np.delete(gaps, working) >= _ROUNDING * distances.min()).all():
            break
    return move, multipliers


def _multipliers(cosines: Floats, distances: Floats) -> Floats | None:
    """The λ ≥ 0 with the least λᵀ·cosines·λ / 2 + λᵀ·distances, or None if it has no bound."""
    unit = -distances.min()
    if not 0 < unit < np.inf:
        return None
    norms = np.hypot(1.0, distances / unit)
    root, failed = scipy.linalg.lapack.dpotrf(
        cosines / norms / norms[:, None] + _RIDGE * np.eye(len(norms))
    )
    if failed:
        return None
    matrix, target = np.vstack([root, distances / unit / norms]), -np.eye(len(root) + 1)[-1]
    try:
        weights, residual = scipy.optimize.nnls(matrix, target, maxiter=30 * len(root))
    except (RuntimeError, ValueError):  # it can cycle among rows that are nearly equal
        return None
    if _RIDGE * (weights @ weights) >= _CONTRADICTION * residual**2:
        return None
    multipliers: Floats = unit * weights / norms / residual**2
    return multipliers
