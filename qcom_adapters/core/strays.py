"""Warnings for measured points that are not in the space, or that have an empty cell."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.space import Variables

# A message names no more faults than this.
_MOST_SHOWN = 6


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
    """Give one warning for all rows off the space, at the line that called the strategy."""
    outside = (x < variables.low) | (x > variables.high)
    off_grid = variables.off_grid(x) & ~outside
    linear = variables.linear
    broken = np.zeros((len(x), 0), bool) if linear is None else linear.broken(x)
    is_stray = np.hstack([outside, off_grid, broken]).any(axis=1)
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
    ] + [
        f"{label(i)} is between its levels, which are {variables.step[i]:g} apart "
        + example(off_grid[:, i], x[:, i])
        for i in np.flatnonzero(off_grid.any(axis=0))[:_MOST_SHOWN]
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
    far = int(np.count_nonzero(~variables.is_near(x)))
    use = "The search learns from them all the same."
    if far:
        use = f"The search ignores the {far} far outside the bounds: widen those to use them."
        use += " It learns from the others." if far < is_stray.sum() else ""
    warnings.warn(
        f"{is_stray.sum()} of {len(x)} points cannot be the result: {'; '.join(faults)}. {use}",
        stacklevel=3,
    )
