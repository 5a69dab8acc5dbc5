"""Checks on the arguments that the three entry points share."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from skopt.callbacks import DeltaXStopper, DeltaYStopper
from skopt.utils import eval_callbacks

from qcom_adapters._checks import float_array
from qcom_adapters.core import AutoSettings, Settings
from qcom_adapters.skopt._surrogate import PlotModel
from qcom_adapters.space import cells, tables

# What skopt's minimizers and Optimizer take for their model, its first points and its acquisition.
_SURROGATE_ARGUMENTS = frozenset(
    {
        "acq_func",
        "acq_func_kwargs",
        "acq_optimizer",
        "acq_optimizer_kwargs",
        "avoid_duplicates",
        "base_estimator",
        "init_point_gen_kwargs",
        "initial_point_generator",
        "kappa",
        "model_queue_size",
        "n_initial_points",
        "n_jobs",
        "n_points",
        "n_random_starts",
        "n_restarts_optimizer",
        "noise",
        "xi",
    }
)


def ignore_surrogate_arguments(caller: str, arguments: Mapping[str, Any]) -> None:
    """Warn once about those that only a surrogate model uses, and refuse any other."""
    unknown = sorted(set(arguments) - _SURROGATE_ARGUMENTS)
    if unknown:
        raise TypeError(f"{caller} got an unexpected keyword argument {unknown[0]!r}")
    # `CheckpointSaver.load()` hands our own model back as base_estimator: not the user's doing.
    ignored = [
        name
        for name, value in sorted(arguments.items())
        if value is not None and not isinstance(value, PlotModel)
    ]
    if ignored:
        warnings.warn(
            f"{caller} ignores {', '.join(ignored)}: it does not use skopt's model.", stacklevel=3
        )


def listed_values(y: Any, n_points: int, x_name: str, y_name: str) -> list[Any]:
    """One value or several, as a list with one for each point."""
    if isinstance(y, Mapping | Set):
        raise TypeError(
            f"{y_name} is a {type(y).__name__}, whose values have no order. "
            f"Pass a list, with a value for each point of {x_name}."
        )
    with tables.collecting() as faults:
        y = tables.read_numbers(y, y_name, faults)
    values = list(y) if np.iterable(y) else [y]
    if all(isinstance(row, list | np.ndarray) and np.shape(row) == (1,) for row in values):
        values = [value for (value,) in values]  # a table of one column
    if len(values) != n_points:
        raise ValueError(
            f"{x_name} has {n_points} points and {y_name} has {len(values)} values. "
            "Give one value for each point."
        )
    return values


def check_value(value: Any, source: str, timed: bool) -> float | list[float]:
    """An objective's value as a float, and inf if the evaluation failed.

    skopt's plots and stoppers take running minima, which one NaN or -inf would spoil for good.
    If `timed`, it may be (value, seconds), which skopt keeps as [value, log(seconds)].
    """
    fix = "Each point needs one number, or NaN if its evaluation failed"
    is_missing = cells.is_blank(value) and not isinstance(value, str | None)  # as pandas' NA is
    try:
        numbers = float_array("value", np.nan if is_missing else value, fix)
    except TypeError:
        numbers = np.empty(0)
    if numbers.shape != () and not (timed and numbers.shape == (2,)):
        raise ValueError(f"{source} {value!r}. {fix}.")
    loss = float(numbers.flat[0]) if np.isfinite(numbers.flat[0]) else np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        return [loss, float(np.log(numbers[1]))] if numbers.ndim else loss


def settings_for(callbacks: Iterable[object], settings: Settings | None) -> Settings | None:
    """No polish under a stopper that would take its finite differences for convergence."""
    given = AutoSettings() if settings is None else settings
    has_stopper = any(isinstance(each, DeltaXStopper | DeltaYStopper) for each in callbacks)
    if has_stopper and isinstance(given, AutoSettings) and given.polish is None:
        return dataclasses.replace(given, polish=False)
    return settings


def asks_to_stop(callbacks: Iterable[object], result: Any) -> bool:
    """Call the callbacks. The test for noise asks a point twice, which is no step of length 0."""
    latest = list(map(repr, result.x_iters[-3:]))  # as text, since a category may be an array
    is_test = len(latest) == 3 and latest[0] != latest[1] == latest[2]
    called = [each for each in callbacks if not (is_test and isinstance(each, DeltaXStopper))]
    return bool(eval_callbacks(called, result))
