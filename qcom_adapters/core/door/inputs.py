"""Checks of what a strategy is told. Each error names the argument, the value and the fix."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import mark_failures, widen
from qcom_adapters.core.settings import PaperSettings, Settings
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import ALL


def checked_ids(ids: ArrayLike) -> list[int]:
    """Return one id, or several, as a list."""
    try:
        array = np.asarray(ids)
    except ValueError:  # rows of unequal length
        array = np.array(None)
    # A table holds its ids as floats if their column has a blank cell, or their row a fraction.
    if array.dtype.kind == "f" and ((array == array.round()) & (np.abs(array) < 2**53)).all():
        array = array.astype(int)
    if array.ndim > 1 or (array.dtype.kind not in "iu" and array.size):
        raise TypeError(f"ids={reprlib.repr(ids)} is not usable: pass integers from batch.ids.")
    keys: list[int] = array.tolist() if array.ndim else [array.item()]
    return keys


def checked_id(id: ArrayLike) -> list[int]:
    """Return a single id as a list."""
    if len(ids := checked_ids(id)) != 1:
        raise ValueError(f"id={reprlib.repr(id)} holds {len(ids)} ids: pass one at a time.")
    return ids


def checked_values(values: Any, n: int, n_objectives: int) -> Floats:
    """Return a row of objectives for each of ``n`` points."""
    if n_objectives == 1:
        fix = "pass one number per point, or NaN where it failed"
        numbers = float_array("values", values, fix)
        if numbers.size != n or (numbers.ndim > 1 and len(numbers) != n):
            raise ValueError(
                f"values has shape {numbers.shape} for {n} points: pass one number per point, "
                "or set n_objectives or residuals=True."
            )
        return numbers.reshape(n, 1)
    fix = f"pass a row of {n_objectives} numbers per point, as n_objectives={n_objectives} says"
    is_listed = isinstance(values, list | tuple) and len(values) == n
    rows = [float_array("values", row, fix) for row in values] if is_listed else None
    if rows is None:
        numbers = float_array("values", values, fix)
        rows = [numbers] if n == 1 and numbers.ndim < 2 else list(np.atleast_1d(numbers))
    if len(rows) != n:
        raise ValueError(f"values has {len(rows)} rows for {n} points: {fix}.")
    for row in rows:
        # A single NaN says that the whole evaluation failed.
        if row.shape != (n_objectives,) and (row.size != 1 or np.isfinite(row).any()):
            raise ValueError(f"values has a row of length {row.size}, {row.tolist()}: {fix}.")
    return np.array([np.resize(row, n_objectives) for row in rows]).reshape(n, n_objectives)


def checked_violations(violations: ArrayLike | None, n: int) -> Floats:
    """Return a row for each of ``n`` points, with a column for each constraint."""
    if violations is None:
        return np.empty((n, 0))
    fix = "pass one number, or one row of numbers, per point"
    rows = float_array("violations", violations, fix)
    if rows.ndim < 2 and (n == 1 or rows.size == n):
        return rows.reshape(n, rows.size // max(n, 1))
    if rows.ndim != 2 or len(rows) != n:
        raise ValueError(f"violations has shape {rows.shape} for {n} points: {fix}.")
    return rows


def all_constraints(run: Run, objectives: Floats, constraints: Floats) -> tuple[Floats, int]:
    """Return violations with a column for each of the run's constraints, and their number.

    A failed evaluation may lack some, which stay unknown. It does not add to the number.
    """
    width, count = constraints.shape[1], run.n_constraints
    if width == count:
        return constraints, count
    has_succeeded = not np.isnan(mark_failures(objectives, constraints)).all()
    if width > count:
        return constraints, width if has_succeeded else count
    if run.n_assumed_met == ALL:
        return widen(constraints, count), count
    if has_succeeded:
        raise ValueError(
            f"violations has {width or 'none'} for each point, and earlier results had {count}. A "
            "constraint that is not known does not count as met: pass them all, with 0 for one "
            "that is met. Give past runs that did not measure them to QCOMStrategy(earlier=...)."
        )
    return widen(constraints, count, np.nan), count


def checked_points(x: ArrayLike, n_variables: int, partial: bool) -> Floats:
    """Return one point, or several, as rows. With ``partial``, NaN marks an inactive variable."""
    fix = f"pass rows of {n_variables} finite numbers"
    rows = float_array("x", x, fix)
    rows = rows.reshape(0, n_variables) if rows.shape == (0,) else np.atleast_2d(rows)
    usable = ~np.isinf(rows) if partial else np.isfinite(rows)
    if rows.ndim != 2 or rows.shape[1] != n_variables or not usable.all():
        raise ValueError(f"x={reprlib.repr(x)}, of shape {rows.shape}, is not usable: {fix}.")
    return rows


def checked_start(x0: Any, variables: Variables, partial: bool) -> Floats:
    """Return ``x0`` as a point in the box. With ``partial``, NaN leaves a variable to us."""
    fix = f"pass one number for each of the {variables.size} variables"
    start = np.atleast_1d(float_array("x0", x0, fix))
    if start.shape != (variables.size,):
        raise ValueError(f"x0={reprlib.repr(x0)} has shape {start.shape}: {fix}.")
    if np.isnan(start).any() and not partial:
        raise ValueError(f"x0={reprlib.repr(x0)} holds NaN: pass a point in the box.")
    outside = (start < variables.low) | (start > variables.high) | np.isinf(start)
    if outside.any():
        i = int(outside.argmax())
        raise ValueError(
            f"x0[{i}]={start[i]} is outside its bounds ({variables.low[i]}, {variables.high[i]}): "
            "move it inside, or widen the bounds."
        )
    return start


def checked_gradients(
    gradients: ArrayLike | None, objectives: Floats, n_variables: int, settings: Settings
) -> Floats:
    """Return a gradient for each row of objectives. Failed evaluations need none."""
    shape = (len(objectives), n_variables)
    if not (isinstance(settings, PaperSettings) and settings.slope == "gradient"):
        raise ValueError(
            "gradients were passed, and these settings would ignore them: "
            "leave them out, or use PaperSettings.named('M-COM', t_max)."
        )
    fix = f"pass a row of {n_variables} numbers for each id, as slope='gradient' needs"
    if gradients is None and np.isfinite(objectives).any():
        raise ValueError(f"gradients=None is not usable: {fix}.")
    rows = np.full(shape, np.nan) if gradients is None else float_array("gradients", gradients, fix)
    if np.atleast_2d(rows).shape != shape:
        raise ValueError(f"gradients has shape {rows.shape} for {shape[0]} points: {fix}.")
    return rows.reshape(shape)
