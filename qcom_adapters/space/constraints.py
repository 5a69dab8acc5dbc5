"""SciPy's ``LinearConstraint`` as a matrix and limits, checked against a space."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array
from qcom_adapters.space.linear import NoSolution, implied_ranges
from qcom_adapters.space.variables import Variables

# A run holds, and saves, the constraints as one dense matrix of at most so many entries.
_MAX_ENTRIES = 20_000_000
# A range is narrowed if the constraints leave under this share of it, ...
_NARROWED = 0.5
# ... unless they fix the variable: they leave under this share of its size.
_PINNED = 1e-9
_OTHERWISE = "pass it to minimize as a NonlinearConstraint, or tell its violations"


class Listed(dict[str, Any]):
    """Constraints, each under the name that messages give it."""


def listed(constraints: Any) -> Listed:
    """Name the items of the argument ``constraints``: None, one constraint or several."""
    if constraints is None or isinstance(constraints, Listed):
        return constraints or Listed()
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return Listed(constraints=constraints)
    return Listed({f"constraints[{i}]": item for i, item in enumerate(constraints)})


def limits_of(name: str, lb: Any, ub: Any) -> tuple[Floats, Floats]:
    """Return a constraint's lower and upper limits, of one length."""
    fix = "give numbers with lb <= ub, and inf for a side without a limit"
    low = float_array(f"{name}.lb", lb, fix).ravel()
    high = float_array(f"{name}.ub", ub, fix).ravel()
    agree = low.size == high.size or 1 in (low.size, high.size)
    if not agree or not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"{name} has lb={reprlib.repr(lb)} and ub={reprlib.repr(ub)}: {fix}.")
    low, high = np.broadcast_arrays(low, high)
    return low, high


def constrained(
    variables: Variables, constraints: Listed, names: Sequence[str] | None
) -> Variables:
    """Return the variables under linear constraints. Refuse those that cannot be met."""
    check_size([getattr(item, "A", None) for item in constraints.values()], variables.size)
    parts = [_rows(name, item, variables, names) for name, item in constraints.items()]
    if not sum(len(matrix) for matrix, _ in parts):
        return variables
    matrix, limits = map(np.concatenate, zip(*parts, strict=True))
    searched = _searched(variables, matrix, limits)
    result = Variables(**variables.arguments(), matrix=matrix, limits=limits, searched=searched)
    assert result.linear is not None
    try:
        result.linear.some_point  # noqa: B018  It raises if there is none.
    except ValueError as error:
        verdict = "exists" if isinstance(error, NoSolution) else "was found"
        grids = " and on the levels of its integers and steps" * bool(variables.step.any())
        raise ValueError(
            f"No point {verdict} within the bounds{grids} that meets all the linear constraints: "
            "loosen them, or widen the bounds."
        ) from None
    return result


def _searched(variables: Variables, matrix: Floats, limits: Floats) -> Floats:
    """The part of each range that the constraints leave, or NaN where all of it is searched.

    In a box that is far too wide, every candidate would be moved to a corner of what is allowed.
    """
    low, top, step = variables.low, variables.top, variables.step
    ends = implied_ranges(low, top, matrix, limits)
    with np.errstate(all="ignore"):
        levels = (ends - variables.anchor) / step
        on_grid = variables.anchor + step * np.array([np.ceil(levels[0]), np.floor(levels[1])])
        first, last = ends = np.where(step > 0, on_grid, ends).clip(low, top)
        left = last - first
        is_narrowed = (_PINNED * np.abs(ends).max(axis=0) < left) & (left < _NARROWED * (top - low))
    is_narrowed[variables.free] &= ~variables.open  # whose window is a start, and no limit
    return np.where(is_narrowed, ends, np.nan).T


def check_size(matrices: list[Any], n_variables: int) -> None:
    """Refuse more rows than can be held, before any is copied."""
    count = sum(getattr(matrix, "shape", [0])[0] for matrix in matrices)
    if count * n_variables > _MAX_ENTRIES:
        raise ValueError(
            f"The linear constraints have {count:,} rows for {n_variables:,} variables, and the "
            f"limit is {_MAX_ENTRIES:,} entries. For such a constraint, {_OTHERWISE}."
        )


def _rows(
    name: str, item: Any, variables: Variables, names: Sequence[str] | None
) -> tuple[Floats, Floats]:
    from scipy.optimize import LinearConstraint  # here, since workers start without SciPy

    if not isinstance(item, LinearConstraint):
        raise TypeError(
            f"{name}={reprlib.repr(item)} is not usable: pass SciPy's LinearConstraint, or a list "
            "of them. For any other constraint, tell its violations."
        )
    count, width = item.A.shape
    if width != variables.size:
        raise ValueError(
            f"{name} is for {width} variables and bounds has {variables.size}: make them agree."
        )
    matrix = np.array(item.A.toarray() if hasattr(item.A, "toarray") else item.A, dtype=float)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name}.A holds NaN or inf: give finite numbers.")
    for i in np.flatnonzero(variables.choice & matrix.any(axis=0)).tolist():
        raise ValueError(
            f"{name} weighs {names[i] if names else i!r}, which is a category: put 0 in its "
            f"column {i}, as the columns follow the space's order, or {_OTHERWISE}."
        )
    low, high = (np.broadcast_to(side, count) for side in limits_of(name, item.lb, item.ub))
    _check_reach(name, matrix, low, high, variables)
    return matrix, np.column_stack([low, high])


def _check_reach(name: str, matrix: Floats, low: Floats, high: Floats, box: Variables) -> None:
    """Name a row that the bounds alone rule out, which is the usual slip."""
    with np.errstate(over="ignore", invalid="ignore"):
        ends = np.where(matrix != 0, np.array([box.low, box.top])[:, None], 0.0) * matrix
        least, most = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
        slack = 1e-9 * np.abs(ends, where=np.isfinite(ends), out=np.zeros_like(ends)).sum((0, 2))
    for i in np.flatnonzero((most + slack < low) | (least - slack > high)):
        raise ValueError(
            f"No point exists that meets row {i} of {name}: it asks for {low[i]:g} to {high[i]:g}, "
            f"and the bounds allow {least[i]:g} to {most[i]:g}. Loosen it, or widen the bounds."
        )


def columns_of(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the place of each wanted name among ``names``."""
    places = {name: i for i, name in enumerate(names)}
    return [places[name] for name in wanted]


def difference(
    old: Variables, new: Variables, old_names: list[str] | None, new_names: list[str] | None
) -> str | None:
    """Describe how saved constraints differ from new ones, on the same names in any order."""
    if old.linear is None or new.linear is None:
        if old.linear is new.linear:
            return None
        return "no LinearConstraint" if old.linear is None else "a LinearConstraint"
    matrix = new.linear.matrix
    if old_names and new_names:
        matrix = matrix[:, columns_of(old_names, new_names)]
    if np.array_equal(old.linear.matrix, matrix):
        is_same = np.array_equal(old.linear.limits, new.linear.limits)
        return None if is_same else "other constraints (the limits of a LinearConstraint differ)"
    if np.array_equal(old.linear.matrix, new.linear.matrix):
        return "its names in another order, which the columns of a LinearConstraint follow"
    return "other constraints (the matrix of a LinearConstraint differs)"
