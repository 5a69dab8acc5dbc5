"""Checks of the residuals that a fit is told."""

from __future__ import annotations

import math
import reprlib
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.residuals import MAX_RESIDUALS, MAX_SLOPES, MAX_VARIABLES

_FIX = "residuals=True needs an array of residuals for each point, or NaN if it failed"


def check_problem(run: Run) -> None:
    """Refuse a problem that cannot be fitted from its residuals."""
    if run.n_objectives > 1:
        raise ValueError(
            f"residuals=True has the one objective of a sum of squares, and n_objectives="
            f"{run.n_objectives}: join all residuals in one vector, or leave residuals out."
        )
    if run.variables.n_free > MAX_VARIABLES:
        raise ValueError(
            f"residuals=True takes up to {MAX_VARIABLES} free variables, and bounds has "
            f"{run.variables.n_free:,}: fix some, or leave residuals out and sum the squares."
        )


def checked_vector(name: str, given: Any) -> Floats | None:
    """Return one point's residuals as a flat array, or None if its evaluation has failed."""
    vector = float_array(name, given, _FIX)
    if not math.isfinite(sum_of_squares(vector.ravel())):
        return None
    if vector.ndim == 0 or vector.size == 0:
        fault = "is empty" if vector.ndim else "is a single number"
        raise ValueError(
            f"{name}={reprlib.repr(given)} {fault}, and {_FIX}: do not square and sum them."
        )
    return vector.ravel()


def checked_vectors(name: str, given: Any, n: int) -> list[Floats | None]:
    """As ``checked_vector``, for an item per point. A single point's may also come by itself."""
    if not (isinstance(given, list | tuple) and len(given) == n):
        given = float_array(name, given, _FIX)
        if n == 1 and (given.ndim == 0 or len(given) != 1):
            given = [given if given.ndim else given.item()]
        elif given.ndim == 0 or len(given) != n:
            raise ValueError(f"{name} has shape {given.shape} for {n} points, and {_FIX}.")
    return [checked_vector(f"{name}[{i}]", item) for i, item in enumerate(given)]


def checked_length(name: str, vectors: list[Floats | None], count: int, n_free: int) -> int:
    """Return the length that all vectors have. ``count`` is that of the earlier ones, or 0."""
    for length in (len(vector) for vector in vectors if vector is not None):
        if length > (limit := min(MAX_RESIDUALS, MAX_SLOPES // n_free)):
            raise ValueError(
                f"{name} has {length:,} residuals, and with {n_free} free variables the limit is "
                f"{limit:,}: average neighbouring measurements."
            )
        if count not in (0, length):
            raise ValueError(
                f"{name} has {length:,} residuals, and an earlier result had {count:,}: give one "
                "for each measurement every time, or NaN if the simulation ended early."
            )
        count = length
    return count


def sum_of_squares(vector: Floats | None) -> float:
    """Return the objective's value. It is not finite for a failure."""
    with np.errstate(over="ignore", invalid="ignore"):
        return math.nan if vector is None else float(np.square(vector).sum())
