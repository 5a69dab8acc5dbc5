"""``minimize`` as a method of ``scipy.optimize.minimize``."""

from __future__ import annotations

import inspect
import math
import reprlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array, real_number
from qcom_adapters.core import QCOMStrategy
from qcom_adapters.driver._callbacks import wants_result_by_keyword
from qcom_adapters.driver._gradients import follows_gradient
from qcom_adapters.driver._minimize import minimize
from qcom_adapters.driver._notes import warn
from qcom_adapters.driver._stopping import BY_CALLBACK
from qcom_adapters.space import Variables

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The options of SciPy's own methods that mean the same as an argument of ours.
_SYNONYMS = {"maxfev": "budget", "maxfun": "budget", "disp": "progress"}
# The result's status when maxiter has ended the run.
_MAXITER_STATUS = 6


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    maxiter: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as ``method`` to ``scipy.optimize.minimize``.

    ``options`` takes the keywords of ``qcom_adapters.minimize``, and SciPy's ``maxfev``,
    ``maxiter`` (in generations) and ``disp``. What the search has no use for, such as ``tol`` or
    ``hess``, is ignored with a warning. Bounds may be left out, or have None for an open side.

    Example:
        >>> from scipy import optimize
        >>> options = {"budget": 400, "seed": 0}
        >>> f = lambda x: (x[0] - 3) ** 2
        >>> optimize.minimize(f, [0], method=scipy_method, options=options).x.round(3)
        array([3.])
    """
    start = np.atleast_1d(float_array("x0", x0, "pass one number for each variable"))
    low, high = _sides(bounds, len(start))
    keywords = _keywords(options)
    box: Any = np.column_stack([low, high])
    if np.isinf(box).any():
        whole = np.broadcast_to(keywords.pop("integrality", False), len(start)).astype(bool)
        low, high = np.where(whole, np.ceil(low), low), np.where(whole, np.floor(high), high)
        box = Variables(low, high, step=whole)
    # SciPy's own methods move a start that lies outside into the box.
    start = np.clip(start, low, high)
    maxiter = _limit("maxiter", maxiter)
    watcher = _Watcher(callback, maxiter)
    if keywords.get("budget") == 0:
        result = QCOMStrategy(box).result()
        result.message = "maxfev=0 allows no evaluation."
    elif maxiter == 0:  # Nelder-Mead too evaluates its start first
        keywords["budget"] = 1
        result = minimize(fun, box, args=args, x0=start, **keywords)
        result.update(nit=0, status=_MAXITER_STATUS, success=False)
        result.message = "maxiter=0 stopped the run."
    else:
        if callback is not None or maxiter is not None:
            keywords["callback"] = watcher
        result = minimize(fun, box, args=args, x0=start, **keywords)
    if watcher.reached_maxiter:
        result.status = _MAXITER_STATUS if result.feasible else result.status
        result.message = result.message.replace("The callback", f"maxiter={maxiter}")
    elif result.status == BY_CALLBACK.status:
        result.success = False  # as with SciPy's own methods
    if result.x is None:
        result.x = start  # SciPy's callers, such as basinhopping, need an array
    return result


def _sides(bounds: Any, n: int) -> tuple[Floats, Floats]:
    """Return the lower and the upper ends of any of SciPy's forms of bounds."""
    fix = f"pass a (low, high) pair for each of the {n} variables in x0, or a Bounds"
    try:
        if hasattr(bounds, "lb"):
            low, high = bounds.lb, bounds.ub
        else:
            pairs = [(None, None)] if bounds is None else list(bounds)
            low = [-math.inf if end is None else end for end, _ in pairs]
            high = [math.inf if end is None else end for _, end in pairs]
        low, high = (np.broadcast_to(np.ravel(side), n) for side in (low, high))
    except (TypeError, ValueError):
        raise ValueError(f"bounds={reprlib.repr(bounds)} is not usable: {fix}.") from None
    return float_array("bounds", low, fix), float_array("bounds", high, fix)


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options as keywords of ``minimize``, and warn of those that it cannot use."""
    from scipy.optimize import OptimizeWarning

    usable = set(inspect.signature(minimize).parameters)
    if not follows_gradient(options.get("settings")):
        usable.remove("jac")
    given = {name: value for name, value in options.items() if value is not None}
    if "disp" in given:
        given["disp"] = bool(given["disp"])
    for name in _SYNONYMS.keys() & given.keys():
        value = given.pop(name)
        given.setdefault(_SYNONYMS[name], value if name == "disp" else _limit(name, value))
    if unused := sorted(given.keys() - usable):
        warn(f"scipy_method does not use {', '.join(unused)}.", OptimizeWarning)
    return {name: value for name, value in given.items() if name in usable}


def _limit(name: str, value: Any) -> int | None:
    """Return a limit on a count as SciPy reads it: any number from 0 on, and inf for none."""
    limit = math.inf if value is None else real_number(name, value, 0, math.inf)
    return None if limit == math.inf else math.ceil(limit)


class _Watcher:
    """Calls back as SciPy does, where only StopIteration stops the run, and counts generations."""

    def __init__(self, callback: Callable[..., Any] | None, maxiter: int | None) -> None:
        self._callback = callback
        self._by_keyword = callback is not None and wants_result_by_keyword(callback)
        self._maxiter = math.inf if maxiter is None else maxiter
        self.reached_maxiter = False

    def __call__(self, result: OptimizeResult) -> bool:
        if self._callback is not None and result.x is not None:
            if self._by_keyword:
                self._callback(intermediate_result=result)
            else:
                self._callback(result.x)
        self.reached_maxiter = result.nit >= self._maxiter and result.status == 1
        return bool(self.reached_maxiter)
