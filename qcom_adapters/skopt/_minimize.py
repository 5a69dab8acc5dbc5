"""`qcom_minimize`, in the place of skopt's `gp_minimize`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from skopt.callbacks import VerboseCallback, check_callback

from qcom_adapters._checks import whole_number
from qcom_adapters.core import Settings
from qcom_adapters.skopt._arguments import asks_to_stop, ignore_surrogate_arguments, settings_for
from qcom_adapters.skopt._dimensions import Constraint, Point, own_space
from qcom_adapters.skopt._starts import begin

Callback = Callable[[OptimizeResult], Any]


def qcom_minimize(
    func: Callable[[Point], Any],
    dimensions: Iterable[Any],
    base_estimator: Any = None,
    n_calls: int = 100,
    *,
    x0: Any = None,
    y0: Any = None,
    random_state: int | np.random.RandomState | None = None,
    verbose: bool = False,
    callback: Callback | list[Callback] | None = None,
    space_constraint: Constraint | None = None,
    settings: Settings | None = None,
    **surrogate_arguments: Any,
) -> OptimizeResult:
    """Minimize `func` with M-QCOM, with the arguments and the result of `skopt.gp_minimize`.

    Parameters
    ----------
    func
        Takes a point as a list and returns a number. NaN and ±inf mean that it failed.
    dimensions
        Anything that `skopt.Space` takes. They are copied, never changed.
    n_calls
        How often `func` is called.
    x0, y0
        A point or a list of points to start from, and their values. Without `y0` they are
        evaluated first, as part of `n_calls`.
    random_state
        None, a seed or a `RandomState`.
    verbose
        Print each evaluation.
    callback
        One or a list; each gets the result after every evaluation, and stops the run by returning
        a true value.
    space_constraint
        Takes a point and returns whether it is allowed. `func` sees allowed points only.
    settings
        `AutoSettings` (the default) or `PaperSettings`.
    base_estimator, **surrogate_arguments
        skopt's arguments for its model and acquisition: ignored, with one warning.

    Returns
    -------
    OptimizeResult
        With `x, fun, x_iters, func_vals, space, models, random_state, specs`, and also `noisy`
        and `recommended_x`: the point to use, which under noise is a better bet than `x`.
        `recommended_fun` and `standard_error` say what to expect there.
    """
    ignore_surrogate_arguments(
        "qcom_minimize", {"base_estimator": base_estimator, **surrogate_arguments}
    )
    n_calls = whole_number("n_calls", n_calls, 1)
    callbacks = list(check_callback(callback))
    space = own_space(dimensions, space_constraint)
    x0 = [] if x0 is None else x0
    options = {"random_state": random_state, "settings": settings_for(callbacks, settings)}
    acq_func = surrogate_arguments.get("acq_func")
    optimizer, first = begin(space, x0, y0, "n_calls", n_calls, acq_func, **options)
    arguments = {**optimizer.specs["args"], "func": func, "dimensions": space, "n_calls": n_calls}
    optimizer.specs = {"function": "qcom_minimize", "args": {**arguments, "x0": x0, "y0": y0}}
    if optimizer.Xi and asks_to_stop(callbacks, optimizer.get_result()):
        return optimizer.get_result()
    if verbose:
        callbacks.append(VerboseCallback(n_total=n_calls, n_init=len(first)))
    for call in range(n_calls):
        optimizer._evaluate(func, first[call] if call < len(first) else optimizer.ask())
        if callbacks and asks_to_stop(callbacks, optimizer._interim_result()):
            break
    return optimizer.get_result()
