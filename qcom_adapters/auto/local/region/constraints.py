"""Smooth functions behind the readings that users report: |h| − t, max(g, 0), or none at all.

No quadratic fits a kink, and the solution lies right on it. So each column is replaced by the
likeliest one that could have given it. A table's first row is the centre's.
"""

from __future__ import annotations

import numpy as np
import scipy

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.auto.local.quadratic_program import least_distance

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
    is_clipped = (table == 0) & ~is_missing & is_one_sided & (lowest == 0)
    is_unknown, units = is_missing | is_clipped, np.maximum(highest, -lowest)
    alike: dict[bytes, list[int]] = {}  # columns with the same unknown rows
    for j in np.flatnonzero(is_unknown.any(axis=0) & (units > 0)).tolist():
        alike.setdefault(is_unknown[:, j].tobytes(), []).append(j)
    for js in alike.values():
        columns = table[:, js] / units[js]
        table[:, js] = units[js] * _filled(
            whitener, columns, is_unknown[:, js[0]], is_clipped[:, js]
        )
    for j in np.flatnonzero(is_one_sided & ~is_unknown.any(axis=0)).tolist():
        column = table[:, j] / units[j]
        tolerance = max(-column.min(), 0.0)
        if (signed := _unfolded(whitener, column + tolerance, offsets)) is not None:
            table[:, j], tolerances[j] = units[j] * signed, units[j] * tolerance
    return table, tolerances


def _filled(whitener: Floats, columns: Floats, is_unknown: Mask, is_clipped: Mask) -> Floats:
    """The likeliest columns with any numbers in the unknown rows, but below 0 where clipped.

    Given the other rows, those are ``means + spread @ z`` for a standard normal z.
    """
    basis, triangle = np.linalg.qr(whitener[:, is_unknown])
    spread, white = scipy.linalg.lapack.dtrtri(triangle)[0], whitener @ columns
    means, misfits = -spread @ (basis.T @ white), white - basis @ (basis.T @ white)
    for j in np.flatnonzero(is_clipped.any(axis=0)):
        clipped = is_clipped[is_unknown, j]
        rows, room = spread[clipped], -means[clipped, j]
        if (mode := least_distance(rows, room)) is None:
            continue
        # The mode lies on the limit, as if each feasible point were on it. The mean lies below.
        variance = (misfits[:, j] @ misfits[:, j] + mode[0] @ mode[0]) / (~is_clipped[:, j]).sum()
        depths = _DEPTH * np.sqrt(variance) * np.linalg.norm(rows, axis=1)
        means[:, j] += spread @ (least_distance(rows, room - depths) or mode)[0]
    columns[is_unknown] = means
    return columns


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
