"""skopt's ask/tell interface over a `QCOMStrategy`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.utils import check_random_state

from qcom_adapters._allowed import PATIENCE, allowed_point
from qcom_adapters._arrays import Floats
from qcom_adapters._checks import whole_number
from qcom_adapters._pending import match_pending
from qcom_adapters.core import AutoSettings, QCOMStrategy, Settings, for_host
from qcom_adapters.skopt._arguments import check_value, ignore_surrogate_arguments, listed_values
from qcom_adapters.skopt._dimensions import Codec, Constraint, Point, own_space
from qcom_adapters.skopt._pickling import Versioned
from qcom_adapters.skopt._surrogate import PlotModel
from qcom_adapters.space import tables

# A grid of this many points can be gone through for one ask, in search of an allowed point.
_SMALL_GRID = 2000
# Points are asked one at a time, and so many already take minutes.
_MAX_ASKED = 1_000_000
# An estimate costs a model, so `tell` makes a new one once the points have grown by this factor.
_LAG = 1.02


class _Answer(NamedTuple):
    """The point to use, the value to expect there, and its standard error."""

    x: Point | None
    fun: float
    error: float


class QCOMOptimizer(Versioned):
    """M-QCOM with the `ask`, `tell`, `run` and `get_result` of `skopt.Optimizer`.

    Parameters
    ----------
    n_calls
        How many asked points to plan for; `ask` goes on past it. With None, the search goes on
        for as long as you ask.
    dimensions, random_state, space_constraint, settings, base_estimator, **surrogate_arguments
        As in `qcom_minimize`.

    Attributes
    ----------
    Xi, yi
        The points and values told so far. A failed evaluation has the value inf.
    models
        A list with the `PlotModel` of those points, once one has succeeded.
    space
        The `skopt.Space` that is searched.
    """

    # Under these acquisitions of skopt's, a value comes as (value, seconds).
    _TIMED = ("EIps", "PIps")
    acq_func: str | None = None

    def __init__(
        self,
        dimensions: Iterable[Any],
        base_estimator: Any = None,
        *,
        n_calls: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        space_constraint: Constraint | None = None,
        settings: Settings | None = None,
        **surrogate_arguments: Any,
    ) -> None:
        ignore_surrogate_arguments(
            "QCOMOptimizer", {"base_estimator": base_estimator, **surrogate_arguments}
        )
        self.space = own_space(dimensions, space_constraint)
        self.rng = check_random_state(random_state)
        self.Xi: list[Point] = []
        self.yi: list[Any] = []
        self.acq_func = surrogate_arguments.get("acq_func")
        arguments = {"n_calls": n_calls, "random_state": random_state, "settings": settings}
        self.specs: dict[str, Any] = {"function": "QCOMOptimizer", "args": arguments}
        self._strategy = QCOMStrategy(
            self._codec.variables,
            None if n_calls is None else whole_number("n_calls", n_calls, 1),
            seed=int(self.rng.randint(2**32, dtype=np.uint32)),
            settings=for_host(settings),
        )
        # `tell` has no ids, so points that are out are found by value; equal ones, oldest first.
        self._ids: dict[tuple[float, ...], list[int]] = {}

    @cached_property
    def _codec(self) -> Codec:
        return Codec(self.space)

    @cached_property
    def _answers(self) -> dict[int, OptimizeResult]:
        """The strategy's latest result, by the count of points that it rests on."""
        return {}

    @property
    def models(self) -> list[PlotModel]:
        return list(self.get_result().models)

    def ask(self, n_points: int | None = None, strategy: str | None = None) -> Any:
        """A new point, or a list of `n_points` of them. It never waits for a `tell`.

        `strategy` is skopt's way to fill a batch from a model, and has no effect here.
        """
        if n_points is None:
            return self._ask_one()
        count = whole_number("n_points", n_points, 1, _MAX_ASKED)
        return [self._ask_one() for _ in range(count)]

    def tell(self, x: Any, y: Any, fit: bool = True) -> OptimizeResult:
        """Record a point and its value, or lists of both, and return the result so far.

        The points may come in any order and need not have been asked. A call that raises records
        nothing. `fit` has no effect. Under noise, this result's recommendation may lag behind by 2%
        of the points; that of `get_result` never does.
        """
        self._record(*self._checked(x, y, "x", "y"))
        return self._interim_result()

    def run(self, func: Callable[[Point], float], n_iter: int = 1) -> OptimizeResult:
        """Ask, evaluate and tell `n_iter` times."""
        for _ in range(whole_number("n_iter", n_iter, 0)):
            self._evaluate(func, self._ask_one())
        return self.get_result()

    def get_result(self) -> OptimizeResult:
        """skopt's result, as a snapshot. Until an evaluation succeeds, x is None and fun is inf."""
        self._answers.clear()
        return self._interim_result()

    def _interim_result(self) -> OptimizeResult:
        points, times = list(self.Xi), {}
        values: Any = self.yi
        if self.acq_func in self._TIMED:
            pairs = [each if isinstance(each, list) else [each, np.nan] for each in self.yi]
            values, times["log_time"] = np.reshape(pairs, (-1, 2)).T
        values = np.array(values, dtype=float)
        fun = values.min(initial=np.inf)
        found = np.isfinite(fun)
        x = list(points[values.argmin()]) if found else None
        answer = _Answer(None, np.nan, np.nan) if x is None else self._answer(x, fun)
        return OptimizeResult(
            x=x,
            recommended_x=None if answer.x is None else list(answer.x),
            recommended_fun=answer.fun,
            standard_error=answer.error,
            noisy=self._strategy.noisy,
            fun=fun,
            x_iters=points,
            func_vals=values,
            space=self.space,
            models=[PlotModel(self.space, points, values)] if found else [],
            random_state=self.rng,
            specs=self.specs,
            **times,
        )

    def _answer(self, best: Point, fun: float) -> _Answer:
        """The point to use. It is not the best, if that was lucky or lies between levels."""
        strategy, count = self._strategy, len(self.Xi)
        is_stale = strategy.nfev == strategy.budget or count > _LAG * max(self._answers, default=0)
        if is_stale or self._answers[max(self._answers)].noisy != strategy.noisy:
            self._answers.clear()
            self._answers[count] = strategy.result()
        (result,) = self._answers.values()
        row = self._codec.encode(best, "x")[None]
        if result.noisy and result.feasible:
            x = self._codec.decode(result.recommended_x)
            answer = _Answer(x, result.recommended_fun, result.standard_error)
        elif not strategy.variables.on_grid(row)[0]:
            answer = _Answer(self._codec.decode(strategy.variables.nearest(row)[0]), fun, np.nan)
        else:
            return _Answer(best, fun, np.nan if result.noisy else result.standard_error)
        is_allowed = self.space.constraint is None or self.space.constraint(answer.x)
        return answer if is_allowed else _Answer(best, fun, np.nan)

    def copy(self, random_state: int | np.random.RandomState | None = None) -> QCOMOptimizer:
        """A new optimizer that knows the results so far, and has a seed of its own."""
        budget, settings = self._strategy.budget, self.specs["args"]["settings"]
        left = None if budget is None or self._strategy.done else budget - self._strategy.nfev
        other = QCOMOptimizer(
            self.space, n_calls=left, random_state=random_state, settings=settings
        )
        other.acq_func = self.acq_func
        other._record(self.Xi, self.yi)
        return other

    def update_next(self) -> None:
        """Nothing to do: skopt's drops a cached point, and `ask` caches none."""

    def _ask_one(self) -> Point:
        strategy, allows = self._strategy, self.space.constraint or (lambda point: True)
        # On a small grid the search finds the allowed points itself, as it repeats none.
        n_points = strategy.variables.n_points()
        for _ in range(int(n_points) if PATIENCE < n_points <= _SMALL_GRID else PATIENCE):
            batch = strategy.ask(1)
            point = self._codec.decode(batch.x[0])
            if allows(point):
                row = self._codec.encode(point, "x")
                if not np.array_equal(row, batch.x[0]):  # It was rounded to its dtype.
                    strategy.amend(batch.ids, row)
                self._ids.setdefault(tuple(row.tolist()), []).append(int(batch.ids[0]))
                return point
            strategy.reject(batch.ids, [1.0])
        return self._any_allowed(allows)

    def _any_allowed(self, allows: Constraint) -> Point:
        """An allowed point, and a new one if one can be found."""
        best, codec = self._strategy.best, self._codec

        def key_of(point: Point) -> tuple[float, ...]:
            return tuple(codec.encode(point, "x").tolist())

        known = {*self._ids, *map(key_of, self.Xi)}
        x = allowed_point(
            self._strategy.variables,
            best.x if best.violation == 0 else np.full(self.space.n_dims, np.nan),
            self.rng,
            start_is_allowed=best.violation == 0,
            allows=lambda x: allows(codec.decode(x)),
            is_known=lambda x: key_of(codec.decode(x)) in known,
        )
        if x is None:
            return list(self.space.rvs(random_state=self.rng)[0])
        if (key := key_of(point := codec.decode(x))) not in known:
            self._ids[key] = [self._strategy.claim(None, np.array(key))]
        return point

    def _checked(self, x: Any, y: Any, x_name: str, y_name: str) -> tuple[list[Point], list[Any]]:
        points, timed = self._codec.points(x, x_name), self.acq_func in self._TIMED
        if timed and len(points) == 1 and np.shape(y) == (2,):
            y = [y]
        tables.check_order({x_name: x, y_name: y})
        values = listed_values(y, len(points), x_name, y_name)
        points = self._codec.all_checked(points, x_name, is_measured=True)
        return points, [check_value(value, f"{y_name} holds", timed) for value in values]

    def _evaluate(self, func: Callable[[Point], Any], point: Point) -> None:
        value = func(list(point))  # A copy, in case func changes its argument.
        timed = self.acq_func in self._TIMED
        self._record([point], [check_value(value, f"func({point!r}) returned", timed)])

    def _record(self, points: list[Point], values: list[Any]) -> None:
        rows = np.array([self._codec.encode(point, "x") for point in points])
        losses = np.array([each[0] if isinstance(each, list) else each for each in values])
        if points and not self.Xi and not self._ids:
            self._start_at(rows[losses.argmin()], is_alone=len(points) == 1)
        keys = list(map(tuple, rows.tolist()))
        ids = np.array([self._take(key) if key in self._ids else -1 for key in keys], int)
        if (own := ids >= 0).any():
            self._strategy.tell(ids[own], losses[own])
        for i in np.flatnonzero(~own):
            if self._ids and (own_id := match_pending(self._strategy, rows[i])) is not None:
                for key in [key for key, out in self._ids.items() if own_id in out]:
                    self._take(key)
                self._strategy.tell([own_id], losses[[i]])
                own[i] = True
        if not own.all():
            # As in skopt, a point between an integer's levels can be the result.
            self._strategy.observe(rows[~own], losses[~own], charge=False, warn=False)
        self.Xi += points
        self.yi += values

    def _take(self, key: tuple[float, ...]) -> int:
        """The id of the oldest candidate that is out at this point, which it then no longer is."""
        own_id = self._ids[key].pop(0)
        if not self._ids[key]:
            del self._ids[key]
        return own_id

    def _start_at(self, best: Floats, is_alone: bool) -> None:
        """The first points show the scale of bounds that mean "none". A lone one is the start."""
        old = self._strategy
        if isinstance(old.settings, AutoSettings):
            variables, x0 = self._codec.variables.around(best), best if is_alone else None
            self._strategy = QCOMStrategy(
                variables, old.budget, x0=x0, seed=old.seed, settings=old.settings
            )
