"""``keep_feasible``: candidates are checked before ``fun`` sees them, at no cost to the budget."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from qcom_adapters._allowed import PATIENCE, allowed_point
from qcom_adapters._arrays import Floats
from qcom_adapters.core import Batch, QCOMStrategy
from qcom_adapters.driver._notes import blame
from qcom_adapters.driver._objective import Objective
from qcom_adapters.space.named import NamedSpace

# The search for a first allowed point checks so many points for each variable, within limits.
_CHECKS_PER_VARIABLE, _CHECKS = 1000, (5000, 100_000)
# On a grid, so many of the points that passed are remembered.
_REMEMBERED = 8192


class Screen:
    """Rejects the candidates that break a constraint with ``keep_feasible``, in this process."""

    def __init__(self, strategy: QCOMStrategy, objective: Objective, bounds: Any) -> None:
        self._strategy, self._objective = strategy, objective
        self._constraints = [c for c in objective.constraints if c.is_screened]
        names = strategy.names if isinstance(bounds, Mapping) else None
        self._space = None if names is None else NamedSpace({name: bounds[name] for name in names})
        self._passed: set[bytes] = set()

    def ask(self, draw: Callable[[], Batch], interruptible: AbstractContextManager[Any]) -> Batch:
        """Return the allowed candidates of the first batch from ``draw`` that has any.

        If the search keeps missing the allowed region, return a point of it that is found here.
        """
        strategy, rejected = self._strategy, 0
        while rejected < PATIENCE:
            batch = draw()
            with interruptible:
                checks = [self._check(x) for x in batch.x]
            for key, (excess, columns) in zip(batch.ids, checks, strict=True):
                if excess != 0:
                    strategy.reject(key, [self._as_told(columns)])
            rows = [row for row, (excess, _) in enumerate(checks) if excess == 0]
            if rows or not len(batch):
                x = batch.x[rows] if self._space is None else [batch.x[row] for row in rows]
                return self._noted(Batch(x, batch.ids[rows]))
            rejected += len(batch)
        with interruptible:
            x = self._points(self._any_allowed(int(batch.ids[-1]))[None])
        return self._noted(Batch(x, np.array([strategy.claim(None, x)])))

    def _check(self, x: Any) -> tuple[float, Floats]:
        """How far a point breaks what must be kept, and its columns. NaN if a constraint fails."""
        try:
            returned = [(constraint, constraint(x)) for constraint in self._constraints]
        except self._objective.catch:
            return np.nan, np.ones(1)
        except Exception as error:
            blame(error, [x])
            raise
        excess = sum(constraint.kept_excess(g) for constraint, g in returned)
        columns = np.concatenate([constraint.columns(g) for constraint, g in returned])
        return excess, np.ones(1) if np.isnan(excess) else columns

    def _as_told(self, columns: Floats) -> Floats:
        """A rejected point's columns among those of an evaluation. Those of ``fun`` are unknown."""
        return np.pad(columns, (self._objective.n_constraints, 0), constant_values=np.nan)

    def _any_allowed(self, seed: int) -> Floats:
        """The row of an allowed point: near the best one if there is one, and new if possible."""
        strategy = self._strategy
        rng = np.random.RandomState(np.random.MT19937([strategy.seed, seed]))
        if (best := strategy.best.x) is None:
            return self._first_allowed(int(rng.randint(2**31)))
        start: Floats = self._rows([best])[0]
        found = allowed_point(
            strategy.variables,
            start,
            rng,
            start_is_allowed=True,
            allows=lambda row: self._check(self._points(row[None])[0])[0] == 0,
            is_known=lambda row: row.tobytes() in self._passed,
        )
        return start if found is None else found

    def _first_allowed(self, seed: int) -> Floats:
        """Minimize the violation alone, which calls no ``fun``, until it is 0."""
        variables = self._strategy.variables
        budget = int(np.clip(_CHECKS_PER_VARIABLE * variables.n_free, *_CHECKS))
        search = QCOMStrategy(variables, int(min(budget, variables.n_points())), seed=seed)
        while not search.done:
            batch = search.ask()
            excess = [self._check(x)[0] for x in self._points(batch.x)]
            if 0 in excess:
                return batch.x[excess.index(0)]  # type: ignore[no-any-return]
            search.tell(batch.ids, excess)
        names = ", ".join(constraint.name for constraint in self._constraints)
        raise ValueError(
            f"No point was found that meets {names}, with keep_feasible=True, among {search.nfev} "
            f"(the least violation was {search.best.fun:.3g}): pass an x0 that does, "
            "or leave keep_feasible out."
        )

    def _noted(self, batch: Batch) -> Batch:
        if not self._strategy.variables.n_continuous and len(self._passed) < _REMEMBERED:
            self._passed.update(row.tobytes() for row in self._rows(batch.x))
        return batch

    def _points(self, rows: Floats) -> Any:
        return rows if self._space is None else self._space.decode(rows)

    def _rows(self, points: Any) -> Floats:
        return np.array(points) if self._space is None else self._space.encode(points, "x", False)
