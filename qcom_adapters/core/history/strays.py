"""Measured points that are not in the space: which can be the result, and warnings of the rest."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from qcom_adapters._arrays import Floats, Mask, any_in_row
from qcom_adapters.space import Variables

# A measurement may miss a range, a fixed value or a linear constraint by this share of it. The
# excess over 1% lets three shares of 0.33 pass, whatever the rounding.
_TOLERANCE = 0.01 + 1e-12
# A message names no more faults than this.
_MOST_SHOWN = 6


def is_close(variables: Variables, x: Floats) -> Mask:
    """Return which rows can be the result: they may lie between levels, and miss limits by 1%."""
    return ~(any_in_row(_outside(variables, x)) | any_in_row(_broken(variables, x)))


def is_near(variables: Variables, x: Floats) -> Mask:
    """Return which rows lie near enough to the box to teach the search."""
    return variables.is_near(
        np.where(_outside(variables, x), x, x.clip(variables.low, variables.high))
    )


def _outside(variables: Variables, x: Floats) -> Mask:
    """Which values miss their range by more than 1% of it, or a fixed value by 1% of that."""
    low, high, is_free = variables.low, variables.high, variables.low < variables.top
    with np.errstate(over="ignore"):
        outside: Mask = np.maximum(low - x, x - high) > _TOLERANCE * np.abs(low)
    if is_free.any():
        outside[:, is_free] = variables.room(variables.encode(x)) < -_TOLERANCE
    return outside


def _broken(variables: Variables, x: Floats) -> Mask:
    """Which linear constraints each row misses by more than 1% of the limit.

    A limit of 0, as in a − b ≤ 0, has the size of the terms on either side.
    """
    if (linear := variables.linear) is None:
        return np.zeros((len(x), 0), bool)
    known = np.nan_to_num(x)
    with np.errstate(over="ignore", invalid="ignore"):
        sums, terms = known @ linear.matrix.T, np.abs(known) @ np.abs(linear.matrix.T) / 2
        limit = sums.clip(*linear.limits.T)
        is_within = np.abs(sums - limit) <= _TOLERANCE * np.where(limit == 0, terms, np.abs(limit))
    broken: Mask = linear.broken(x) & ~is_within
    return broken


def completed(variables: Variables, x: Floats) -> Floats:
    """Return rows in which no variable that a linear constraint weighs is blank.

    Whether the constraint is met would be unknown. So the blank takes a value that meets it, if
    any does: 0, where the other shares already sum to one.
    """
    if variables.linear is None:
        return x
    blanks = np.isnan(x) & variables.linear.matrix.any(axis=0)
    if not blanks.any():
        return x
    centre = variables.decode(np.full((1, variables.n_free), 0.5))[0]
    return np.where(blanks, variables.completed(x, centre), x)


def warn_of_blanks(x: Floats, names: Sequence[str] | None) -> None:
    """In a sheet, an empty cell is more often a forgotten value than an inactive variable."""
    for row, column in np.argwhere(np.isnan(x))[:1].tolist():
        warnings.warn(
            f"x[{row}] has no value for {f'x[{column}]' if names is None else repr(names[column])}"
            ", so that variable counts as having had no effect. If it had one, fill in the cell "
            "and amend again before you tell. Otherwise pass warn=False.",
            stacklevel=3,
        )


def warn(variables: Variables, x: Floats, names: Sequence[str] | None) -> None:
    """Give one warning for all rows that cannot be the result, at the user's line."""
    outside, broken, linear = _outside(variables, x), _broken(variables, x), variables.linear
    is_stray = any_in_row(outside) | any_in_row(broken)
    if not is_stray.any():
        return

    def label(i: int) -> str:
        return f"x[{i}]" if names is None else repr(names[i])

    def example(rows: Mask, values: Floats) -> str:
        first, more = int(rows.argmax()), int(rows.sum()) - 1
        return f"({values[first]:.12g} in row {first}{f', and {more} more' * bool(more)})"

    faults = [
        f"{label(i)} is outside its bounds, {variables.low[i]:g} to {variables.high[i]:g} "
        + example(outside[:, i], x[:, i])
        for i in np.flatnonzero(outside.any(axis=0))[:_MOST_SHOWN]
    ]
    for i in np.flatnonzero(broken.any(axis=0))[:_MOST_SHOWN]:
        assert linear is not None
        weighed, (low, high) = np.flatnonzero(linear.matrix[i]), linear.limits[i]
        terms = ", ".join(map(label, weighed[:_MOST_SHOWN])) + ", ..." * (
            len(weighed) > _MOST_SHOWN
        )
        wanted = f"{low:g}" if low == high else f"from {low:g} to {high:g}"
        faults.append(
            f"the LinearConstraint on {terms} is broken, whose sum must be {wanted} "
            + example(broken[:, i], x[:, weighed] @ linear.matrix[i, weighed])
        )
    far = int(np.count_nonzero(~is_near(variables, x)))
    use = "The search learns from them all the same."
    if far:
        use = f"The search ignores the {far} far outside the bounds: widen those to use them."
        use += " It learns from the others." if far < is_stray.sum() else ""
    warnings.warn(
        f"{is_stray.sum()} of {len(x)} points cannot be the result: {'; '.join(faults)}. {use}",
        stacklevel=3,
    )
