"""SciPy's constraints as signed columns: one per finite side, at most 0 where it is met."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array
from qcom_adapters.space import Categorical

# No sampled point meets an equality exactly. This is the tolerance of the CEC 2006 test suite.
_EQUALITY_TOLERANCE = 1e-4


@dataclass
class Constraint:
    """``low <= g(x) <= high``, where g is ``fun``, or else ``matrix @ x``, or else x itself."""

    name: str
    low: Floats
    high: Floats
    fun: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    matrix: Any = None
    names: tuple[str, ...] = ()  # the order of a named space's variables, where fun is None

    def __call__(self, x: Any) -> Any:
        """Return g(x), unchecked."""
        if self.fun is not None:
            return self.fun(x.copy(), *self.args)
        if self.names:
            x = np.array([x[name] for name in self.names], dtype=float)
        return x if self.matrix is None else self.matrix @ x

    def fingerprint(self) -> bytes:
        """Return bytes that change with the limits or the matrix. A function has none."""
        numbers = [self.low, self.high]
        if self.matrix is not None:
            from scipy.sparse import find

            numbers += find(self.matrix)
        return b";".join((np.asarray(part) + 0.0).astype("<f8").tobytes() for part in numbers)

    def columns(self, returned: Any) -> Floats:
        """Return the signed violations for what a call returned."""
        g = float_array(f"{self.name}(x)", returned, "return a number or a list of them").ravel()
        if self.low.size == 1:
            sides = [self.low - g] if self.low[0] > -np.inf else []
            return np.concatenate([*sides, g - self.high if self.high[0] < np.inf else []])
        if g.size != self.low.size:
            if np.isnan(g).any():  # a single NaN says "failed" for all of them
                return g
            raise ValueError(
                f"{self.name} gave {g.size} numbers and has {self.low.size} pairs of limits: "
                "give one pair for all of them, or one for each."
            )
        lower, upper = self.low > -np.inf, self.high < np.inf
        return np.concatenate([self.low[lower] - g[lower], g[upper] - self.high[upper]])


def read_constraints(constraints: Any, n_variables: int, bounds: Any = None) -> list[Constraint]:
    """Check the user's ``constraints``: one, a sequence of them, or None."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return [_read("constraints", constraints, n_variables, bounds)]
    return [
        _read(f"constraints[{i}]", item, n_variables, bounds) for i, item in enumerate(constraints)
    ]


def _read(name: str, item: Any, n_variables: int, bounds: Any) -> Constraint:
    # Imported here, so that worker processes start without SciPy.
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    if isinstance(item, Mapping) and (kind := str(item.get("type")).lower()) in ("eq", "ineq"):
        limits = _limits(name, 0, 0 if kind == "eq" else np.inf)
        return Constraint(name, *limits, _function(name, item.get("fun")), (*item.get("args", ()),))
    if not isinstance(item, NonlinearConstraint | LinearConstraint | Bounds):
        raise TypeError(
            f"{name}={reprlib.repr(item)} is not usable: pass SciPy's NonlinearConstraint, "
            "LinearConstraint or Bounds, or a dict such as {'type': 'ineq', 'fun': g}."
        )
    low, high = _limits(name, item.lb, item.ub)
    # As in SciPy, keep_feasible means nothing for an equality.
    if np.any(np.logical_and(item.keep_feasible, np.not_equal(item.lb, item.ub))):
        raise ValueError(
            f"{name} has keep_feasible=True, but the search evaluates infeasible points too: "
            "remove it, and let fun return NaN where it cannot be evaluated."
        )
    if isinstance(item, NonlinearConstraint):
        return Constraint(name, low, high, _function(name, item.fun))
    matrix = item.A if isinstance(item, LinearConstraint) else None
    width = matrix.shape[1] if matrix is not None else n_variables if low.size == 1 else low.size
    if width != n_variables:
        raise ValueError(
            f"{name} is for {width} variables and bounds has {n_variables}: make them agree."
        )
    names = tuple(bounds) if isinstance(bounds, Mapping) else ()
    for key in names:
        if isinstance(bounds[key], Categorical):
            raise ValueError(
                f"{name} weighs every variable, and {key!r} is a category: "
                "pass a NonlinearConstraint, whose function gets the point as a dict."
            )
    return Constraint(name, low, high, matrix=matrix, names=names)


def _function(name: str, fun: Any) -> Callable[..., Any]:
    if not callable(fun):
        raise TypeError(f"{name} has fun={reprlib.repr(fun)}: give it a function of x.")
    return fun  # type: ignore[no-any-return]


def _limits(name: str, lb: Any, ub: Any) -> tuple[Floats, Floats]:
    """Return limits of one length, with each equality widened by the tolerance."""
    fix = "give numbers with lb <= ub, and inf for a side without a limit"
    low = float_array(f"{name}.lb", lb, fix).ravel()
    high = float_array(f"{name}.ub", ub, fix).ravel()
    agree = low.size == high.size or 1 in (low.size, high.size)
    if not agree or not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"{name} has lb={reprlib.repr(lb)} and ub={reprlib.repr(ub)}: {fix}.")
    slack = _EQUALITY_TOLERANCE * (low == high)
    return low - slack, high + slack
