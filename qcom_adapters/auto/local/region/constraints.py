"""Smooth functions behind the readings that users report: |h| − t, max(g, 0), or none at all.

No quadratic fits a kink, and the solution lies right on it. So each column is replaced by the
likeliest one that could have given it. A table's first row is the centre's.
"""

from __future__ import annotations

import contextlib

import numpy as np
from scipy.optimize import nnls

from qcom_adapters._arrays import Floats, Mask

# A column may be |h| − t if nothing in it is negative by more than this share of its largest entry.
_NARROW = 0.05
# It is taken for that if changes of sign divide its squared misfit by this much.
_BETTER = 10.0
# So many guesses at the signs are each improved by so many single changes at most.
_GUESSES, _CHANGES = 16, 12
# A constraint that is reported as 0 is taken to be below 0 by this many standard deviations.
_DEPTH = 0.3


def smoothed(table: Floats, offsets: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Return the table of the smooth functions, and each column's t, or NaN if it has none.

    A column's misfit is the length of ``root`` times the column's rises.
    """
    whitener = np.column_stack([-root.sum(axis=1), root])  # it takes the centre's entry too
    is_missing = np.isnan(table)
    table, tolerances = np.where(is_missing, 0.0, table), np.full(table.shape[1], np.nan)
    lowest, highest = table.min(axis=0), table.max(axis=0)
    is_one_sided = (highest > 0) & (lowest >= -_NARROW * highest)
    is_one_sided[0] = False  # the objective
    for j in np.flatnonzero(is_one_sided | is_missing.any(axis=0)):
        unit = max(highest[j], -lowest[j]) or 1.0
        column, missing = table[:, j] / unit, is_missing[:, j]
        is_clipped = (column == 0) & (is_one_sided[j] and lowest[j] == 0)
        if missing.any() or is_clipped.any():
            with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):  # nnls can cycle
                table[:, j] = unit * _filled(whitener, column, missing, is_clipped)
            continue
        tolerance = max(-column.min(), 0.0)
        if (signed := _unfolded(whitener, column + tolerance, offsets)) is not None:
            table[:, j], tolerances[j] = unit * signed, unit * tolerance
    return table, tolerances


def _filled(whitener: Floats, column: Floats, is_missing: Mask, is_clipped: Mask) -> Floats:
    """The likeliest column with any number where one is missing, and below 0 where clipped."""
    rows = np.eye(len(column))
    ways = np.concatenate([-rows[is_missing | is_clipped], rows[is_missing]]).T
    ways /= np.linalg.norm(whitener @ ways, axis=0)

    def likeliest(start: Floats) -> tuple[Floats, float]:
        amounts, misfit = nnls(whitener @ ways, -whitener @ start, maxiter=30 * len(ways.T))
        return start + ways @ amounts, misfit

    filled, misfit = likeliest(column)
    if not is_clipped.any():
        return filled
    # The mode lies on the limit, as if each feasible point were at the edge. The mean lies inside.
    deviations = np.linalg.norm(np.linalg.pinv(whitener[:, is_clipped]), axis=1)
    depths = _DEPTH * deviations * misfit / np.sqrt(np.count_nonzero(~is_clipped))
    return likeliest(column - depths @ rows[is_clipped])[0]


def _unfolded(whitener: Floats, sizes: Floats, offsets: Floats) -> Floats | None:
    """The sizes with the signs that fit best, or None if they fit well enough as they are."""
    if len(offsets) <= offsets.shape[1] + 1:  # a plane fits any signs
        return None
    form = (whitener * sizes).T @ (whitener * sizes)
    # Each guess is a plane from the centre's size to minus that of another point.
    others = offsets[:_GUESSES]
    slopes = others * (-(sizes[0] + sizes[1 : _GUESSES + 1]) / (others**2).sum(axis=1))[:, None]
    signs = np.ones((len(others) + 1, len(sizes)))
    signs[1:, 1:] = np.where(sizes[0] + slopes @ offsets.T < 0, -1.0, 1.0)
    for _ in range(_CHANGES):
        savings = signs * (signs @ form) - form.diagonal()
        gains = np.flatnonzero(savings.max(axis=1) > 0)
        if not gains.size:
            break
        signs[gains, savings[gains].argmax(axis=1)] *= -1
    misfits = (((signs * sizes) @ whitener.T) ** 2).sum(axis=1)
    if _BETTER * misfits.min() >= ((whitener @ sizes) ** 2).sum():
        return None
    signed: Floats = signs[misfits.argmin()] * sizes
    return signed
