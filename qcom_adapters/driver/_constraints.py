"""SciPy's constraints as signed columns: one per finite side, at most 0 where it is met."""

from __future__ import annotations

import functools
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters._checks import float_array
from qcom_adapters.space import Categorical
from qcom_adapters.space.constraints import Listed, check_size, columns_of, limits_of, listed

# Stored fingerprints hold an equality's limits this far to each side of its target.
_STORED_SLACK = 1e-4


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
    #: Which inequalities have ``keep_feasible``, if any has.
    kept: Mask | None = None
    #: A ``LinearConstraint``'s arguments, if the strategy could be asked to meet it. They are
    #: arrays, so that worker processes start without SciPy.
    linear: tuple[Any, Any, Any] | None = None
    #: Whether the strategy does so. Then only the log has its columns.
    is_met: bool = False
    #: How many numbers g has, once that is known.
    size: int | None = None

    def __post_init__(self) -> None:
        if self.low.size != 1:
            self.size = self.low.size

    @property
    def is_screened(self) -> bool:
        """Whether candidates must be checked against it before ``fun`` sees them."""
        return self.kept is not None and not self.is_met

    @property
    def has_equality(self) -> bool:
        """Whether some of it must be met within a tolerance."""
        return not self.is_met and bool((self.low == self.high).any())

    def __call__(self, x: Any) -> Any:
        """Return g(x), unchecked."""
        if self.fun is not None:
            return self.fun(x.copy(), *self.args)
        if self.names:
            x = np.array([x[name] if used else 0 for name, used in self._uses], dtype=float)
        return x if self.matrix is None else self.matrix @ x

    @functools.cached_property
    def _uses(self) -> list[tuple[str, bool]]:
        """Each name, and whether it has a weight. A category has none."""
        used = np.ones(len(self.names)) if self.matrix is None else abs(self.matrix).sum(axis=0)
        return list(zip(self.names, (np.ravel(used) != 0).tolist(), strict=True))

    def fingerprint(self, names: list[str] | None) -> bytes:
        """Return bytes that change with the limits or the matrix. A function has none.

        The columns of a named space are taken in the order of ``names``.
        """
        from scipy.sparse import csr_array, find

        slack = _STORED_SLACK * (self.low == self.high)
        numbers, matrix = [self.low - slack, self.high + slack], self.matrix
        if names and self.names and tuple(names) != self.names:
            order = columns_of(names, self.names)
            if matrix is not None:
                matrix = csr_array(matrix).toarray()[:, order]
            elif self.low.size > 1:
                numbers = [limits[order] for limits in numbers]
        if matrix is not None:
            numbers += find(matrix)
        return b";".join((np.asarray(part) + 0.0).astype("<f8").tobytes() for part in numbers)

    def columns(self, returned: Any) -> Floats:
        """Return the signed violations for what a call returned."""
        g = float_array(f"{self.name}(x)", returned, "return a number or a list of them").ravel()
        is_flag = isinstance(returned, bool | np.bool_) or getattr(returned, "dtype", None) == "?"
        if is_flag and (self.low <= 0).all() and (self.high >= 1).all():
            raise TypeError(
                f"{self.name} gave {returned}, and both True and False lie within its limits: "
                "return the distance from the limit, such as x[0] - 0.5 for x[0] > 0.5."
            )
        if g.size != self.size:
            if np.isnan(g).any():  # a single NaN says "failed" for all of them
                g = np.full(self.size or 1, np.nan)
            elif self.low.size > 1:
                raise ValueError(
                    f"{self.name} gave {g.size} numbers and has {self.low.size} pairs of limits: "
                    "give one pair for all of them, or one for each."
                )
            elif self.size is not None:
                raise ValueError(
                    f"{self.name} gave {g.size} numbers, and {self.size} before: "
                    "return as many at every point, or NaN if it failed."
                )
            else:
                self.size = g.size
        if self.low.size == 1:
            sides = [self.low - g] if self.low[0] > -np.inf else []
            return np.concatenate([*sides, g - self.high if self.high[0] < np.inf else []])
        lower, upper = self.low > -np.inf, self.high < np.inf
        return np.concatenate([self.low[lower] - g[lower], g[upper] - self.high[upper]])

    def targets(self) -> Floats:
        """Return for each column the target of its equality, or NaN for an inequality."""
        low, high = (
            np.broadcast_to(side, 1 if self.size is None else self.size)
            for side in (self.low, self.high)
        )
        targets = np.where(low == high, low, np.nan)
        return np.concatenate([targets[low > -np.inf], targets[high < np.inf]])

    def kept_excess(self, returned: Any) -> float:
        """Return the sum of the violations that ``keep_feasible`` forbids; NaN if it failed."""
        assert self.kept is not None
        low, high = np.where(self.kept, self.low, -np.inf), np.where(self.kept, self.high, np.inf)
        return float(np.maximum(replace(self, low=low, high=high).columns(returned), 0).sum())


class Layout(NamedTuple):
    """What the columns of an evaluation stand for."""

    #: Which columns the strategy is told. It meets linear constraints by itself.
    told: Mask
    #: The columns of the other equalities: a row for their lower sides, and one for the upper.
    sides: Ints
    targets: Floats

    @classmethod
    def of(cls, constraints: list[Constraint], n_before: int) -> Layout:
        """Return that of the constraints' columns, after ``n_before`` violations from ``fun``."""
        told, sides, targets = [True] * n_before, [np.empty((2, 0), int)], [np.empty(0)]
        for constraint in constraints:
            own = constraint.targets()
            if not constraint.is_met:
                pairs = np.flatnonzero(~np.isnan(own)).reshape(2, -1)
                sides.append(len(told) + pairs)
                targets.append(own[pairs[0]])
            told += [not constraint.is_met] * len(own)
        return cls(np.array(told, bool), np.hstack(sides), np.concatenate(targets))

    def of_told(self) -> Layout:
        """Return the layout of the columns that the strategy holds."""
        return Layout(self.told[self.told], (self.told.cumsum() - 1)[self.sides], self.targets)

    def misses(self, columns: Floats) -> Floats:
        """Return g(x) − target for each equality, whatever tolerance the columns were given."""
        lower, upper = columns[self.sides]
        return upper / 2 - lower / 2  # type: ignore[no-any-return]


def read_constraints(constraints: Any, n_variables: int, bounds: Any = None) -> list[Constraint]:
    """Check the user's ``constraints``: one, a sequence of them, or None.

    Those with ``keep_feasible`` come first, as a rejected point has no other columns.
    """
    read = [_read(name, item, n_variables, bounds) for name, item in listed(constraints).items()]
    return sorted(read, key=lambda constraint: constraint.kept is None)


def linear_among(constraints: list[Constraint], n_variables: int) -> Listed:
    """Return those that a strategy can meet by itself, as it takes them."""
    from scipy.optimize import LinearConstraint

    check_size([c.linear[0] for c in constraints if c.linear], n_variables)
    return Listed({c.name: LinearConstraint(*c.linear) for c in constraints if c.linear})


def _read(name: str, item: Any, n_variables: int, bounds: Any) -> Constraint:
    # Imported here, so that worker processes start without SciPy.
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
    from scipy.sparse import csr_array, identity

    if isinstance(item, Mapping) and (kind := str(item.get("type")).lower()) in ("eq", "ineq"):
        limits = limits_of(name, 0, 0 if kind == "eq" else np.inf)
        return Constraint(name, *limits, _function(name, item.get("fun")), (*item.get("args", ()),))
    if not isinstance(item, NonlinearConstraint | LinearConstraint | Bounds):
        raise TypeError(
            f"{name}={reprlib.repr(item)} is not usable: pass SciPy's NonlinearConstraint, "
            "LinearConstraint or Bounds, or a dict such as {'type': 'ineq', 'fun': g}."
        )
    low, high = limits_of(name, item.lb, item.ub)
    # As in SciPy, keep_feasible means nothing for an equality.
    kept = np.logical_and(item.keep_feasible, np.not_equal(item.lb, item.ub)).ravel()
    kept = kept if kept.any() else None
    if isinstance(item, NonlinearConstraint):
        return Constraint(name, low, high, _function(name, item.fun), kept=kept)
    matrix = item.A if isinstance(item, LinearConstraint) else None
    width = matrix.shape[1] if matrix is not None else n_variables if low.size == 1 else low.size
    if width != n_variables:
        raise ValueError(
            f"{name} is for {width} variables and bounds has {n_variables}: make them agree."
        )
    names = tuple(bounds) if isinstance(bounds, Mapping) else ()
    for i, key in enumerate(names):
        is_category = isinstance(bounds[key], Categorical)
        if is_category and (matrix is None or csr_array(matrix)[:, [i]].count_nonzero()):
            raise ValueError(
                f"{name} weighs a variable, but {key!r} is a category: pass a LinearConstraint "
                f"with 0 in column {i}, or a NonlinearConstraint, whose function gets a dict."
            )
    linear = None if matrix is None else (matrix, item.lb, item.ub)
    if matrix is None and kept is not None:
        linear = identity(n_variables), item.lb, item.ub
    size = n_variables if matrix is None else matrix.shape[0]
    return Constraint(
        name, low, high, matrix=matrix, names=names, kept=kept, linear=linear, size=size
    )


def _function(name: str, fun: Any) -> Callable[..., Any]:
    if not callable(fun):
        raise TypeError(f"{name} has fun={reprlib.repr(fun)}: give it a function of x.")
    return fun  # type: ignore[no-any-return]
