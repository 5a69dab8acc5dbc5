"""``QCOMStrategy``: the ask/tell interface, with ids and checks, over the engine."""

from __future__ import annotations

import math
import os
import reprlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters._checks import float_array, whole_number
from qcom_adapters.core.engine import Engine
from qcom_adapters.core.journal import Journal
from qcom_adapters.core.pending import Pending
from qcom_adapters.core.settings import Settings
from qcom_adapters.paper.family import checked_gradients
from qcom_adapters.space import Variables
from qcom_adapters.storage import checkpoint
from qcom_adapters.storage.plain import from_plain, reading, to_plain

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The numbers that one call of ask may return: eight gigabytes.
_MAX_ASKED = 10**9
# The message of a run that can go on. Whoever stops one early replaces it with the reason.
UNFINISHED = "The run is not finished."


@dataclass(slots=True, eq=False)
class Batch:
    """Candidates: row i of ``x``, shape (n, N), is told with ``ids[i]``."""

    x: Floats
    ids: Ints

    def __len__(self) -> int:
        return len(self.ids)


class QCOMStrategy:
    """Minimize a function over a box by asking for candidates and telling their values.

    Args:
        bounds: (low, high) pairs, or a ``scipy.optimize.Bounds``. ``low == high`` fixes a variable.
        budget: The number of evaluations to plan for. Without one, the default runs rounds of
            growing length for as long as you ask.
        x0: The first point to try; by default the centre of the box.
        integrality: For each variable, whether it is an integer.
        seed: An int, or a NumPy generator to draw one from. The same seed and the same tells give
            the same run.
        settings: ``AutoSettings`` (the default) or ``PaperSettings``.

    An instance is not thread-safe: ask and tell from one thread, and evaluate anywhere.

    Example:
        >>> strategy = QCOMStrategy([(-5, 5)] * 4, budget=400, seed=0)
        >>> while not strategy.done:
        ...     batch = strategy.ask()
        ...     strategy.tell(batch.ids, ((batch.x - 1) ** 2).sum(axis=1))
        >>> strategy.result().x.round(3)
        array([1., 1., 1., 1.])
    """

    def __init__(
        self,
        bounds: Any,
        budget: int | None = None,
        *,
        x0: ArrayLike | None = None,
        integrality: ArrayLike | None = None,
        seed: Any = None,
        settings: Settings | None = None,
    ) -> None:
        if not isinstance(bounds, Variables):
            bounds = Variables.from_bounds(bounds, integrality)
        if x0 is not None and np.isnan(float_array("x0", x0, "pass a point in the box")).any():
            raise ValueError(f"x0={reprlib.repr(x0)} holds NaN: pass a point in the box.")
        self.engine = Engine(bounds, settings, budget=budget, x0=x0, seed=seed)
        self._pending = Pending()
        self._journal = Journal()
        self._journal.note(self.engine, [])

    @property
    def budget(self) -> int | None:
        """The number of evaluations planned for, if any."""
        return self.engine.budget

    @property
    def nfev(self) -> int:
        """The number of results told or observed, failures included."""
        return self.engine.nfev

    @property
    def n_variables(self) -> int:
        """The length of a candidate."""
        return self.engine.variables.size

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or a run with ``PaperSettings`` has ended."""
        engine = self.engine
        return engine.finished or (engine.budget is not None and engine.nfev >= engine.budget)

    @property
    def pending(self) -> Batch:
        """The candidates that were asked and not yet told."""
        table = self._pending.table(self.n_variables)
        return Batch(table["x"], table["id"])

    def ask(self, n: int | None = None) -> Batch:
        """Return candidates, at once, whatever is still pending.

        ``ask()`` gives the rest of the generation, cut to the budget; it is empty only when
        ``done``. ``ask(n)`` gives exactly ``n``, past the budget too.
        """
        engine = self.engine
        if n is not None and (type(n) is not int or n != 1):
            n = whole_number("n", n, 0, _MAX_ASKED // self.n_variables)
        engine.settle()
        if n is None:
            n = self._rest_of_generation()
        if n == 0:
            return Batch(np.empty((0, self.n_variables)), np.empty(0, dtype=np.int64))
        first = engine.issued
        x = engine.candidates(first, first + n)
        return Batch(x.copy(), self._pending.add(engine.generation, first, x))

    def _rest_of_generation(self) -> int:
        engine = self.engine
        if self.done:
            return 0
        n = engine.size - engine.issued if engine.issued < engine.size else engine.size
        if engine.budget is None:
            return n
        left = engine.budget - engine.nfev
        # If all that is left is already out, it may be lost, so replacements are offered.
        return min(n, left - len(self._pending) if left > len(self._pending) else left)

    def tell(
        self,
        ids: ArrayLike,
        values: ArrayLike,
        violations: ArrayLike | None = None,
        *,
        gradients: ArrayLike | None = None,
    ) -> None:
        """Report results for any of the pending ids, in any order.

        Args:
            ids: Ids from ``ask``, or a single one.
            values: The objective for each id. NaN and ±inf mean that the evaluation failed.
            violations: For each id a number, or a row with one number per constraint; at most 0
                is feasible. Keep the sign where you can: it tells how near the edge is.
            gradients: For each id the gradient of the objective. Only the paper's M-COM and DGCM
                take them, and their polish needs none.

        A call that raises changes nothing.
        """
        self._tell(ids, values, violations, None, gradients)

    def _tell(
        self,
        ids: ArrayLike,
        values: ArrayLike,
        violations: ArrayLike | None,
        inactive: Mask | None,
        gradients: ArrayLike | None = None,
    ) -> None:
        """``tell``, for hosts that know which variables were ``inactive`` in these candidates."""
        keys, engine, slopes = _checked_ids(ids), self.engine, None
        if len(keys) == 1 and violations is None and inactive is None and gradients is None:
            value = _plain_float(values)
            if self._pending.take_latest_if(keys, engine.record_plain, value):
                if not self._pending:
                    engine.settle()
                self._journal.note(engine, [])
                return
        numbers, constraints = _checked_results(len(keys), values, violations)
        if gradients is not None or engine.wants_gradients:
            slopes = checked_gradients(gradients, numbers, self.n_variables, engine.settings)
        for generation, slots, x, at in self._pending.take(keys):
            x = x if inactive is None else np.where(inactive, np.nan, x)
            rows = None if constraints is None else constraints[at]
            g = None if slopes is None else slopes[at]
            # A batch that is told one by one all counts for its own generation.
            more = bool(self._pending)
            lows = engine.record(generation, slots, x, numbers[at], rows, g, more=more)
            self._journal.note(engine, lows)

    def _reject(self, ids: ArrayLike, violations: ArrayLike) -> None:
        """For hosts: these candidates broke a constraint, were not evaluated and cost nothing."""
        keys = _checked_ids(ids)
        constraints = _checked_violations(len(keys), violations)
        for generation, slots, x, at in self._pending.take(keys):
            self.engine.reject(generation, slots, x, constraints[at])

    def observe(self, x: ArrayLike, values: ArrayLike, violations: ArrayLike | None = None) -> None:
        """Report one point, or rows of points, that were evaluated elsewhere.

        They count against the budget, and a new best becomes a search centre. A point may lie
        outside the box; the search stays inside.
        """
        fix = f"pass rows of {self.n_variables} finite numbers"
        rows = np.atleast_2d(float_array("x", x, fix))
        if rows.ndim != 2 or rows.shape[1] != self.n_variables or not np.isfinite(rows).all():
            raise ValueError(f"x={reprlib.repr(x)}, of shape {rows.shape}, is not usable: {fix}.")
        numbers, constraints = _checked_results(len(rows), values, violations)
        if len(rows):
            self._journal.note(self.engine, self.engine.observe(rows, numbers, constraints))

    def result(self) -> OptimizeResult:
        """Return the run so far; docs/api.md lists the fields."""
        # SciPy takes half a second to import, which every worker process would pay.
        from scipy.optimize import OptimizeResult

        engine, best = self.engine, self.engine.best
        return OptimizeResult(
            x=None if best.x is None else best.x.copy(),
            fun=best.value,
            nfev=engine.nfev,
            nfail=engine.nfail,
            success=best.violation == 0,
            message=self._message(),
            feasible=best.violation == 0,
            violation=best.violation,
            noisy=engine.noisy,
            recommended_x=engine.recommended_x,
            history=self._journal.history(),
            trace=self._journal.trace(),
        )

    def _message(self) -> str:
        engine = self.engine
        if engine.nfev == 0:
            return "Nothing has been evaluated yet."
        if engine.nfail == engine.nfev:
            return f"All {engine.nfev} evaluations failed."
        if engine.finished:
            message = "The run reached the end of its settings' schedule."
        elif self.done:
            message = f"The budget of {engine.budget} evaluations is spent."
        else:
            message = UNFINISHED
        return message if engine.best.violation == 0 else f"{message} No feasible point was found."

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state, pending candidates included, as JSON. The write is atomic."""
        checkpoint.write(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str], budget: int | None = None) -> QCOMStrategy:
        """Read a file from ``save``. ``budget`` replaces the run's total, to extend it."""
        strategy = cls.__new__(cls)
        with reading(f"The checkpoint {os.fspath(path)!r}"):
            strategy.__setstate__(checkpoint.read(path))
            # A file whose checksum is right may still come from a faulty writer.
            whole_number("nfev", strategy.result().nfev, 0)
        if budget is not None:
            strategy.engine.budget = budget
        return strategy

    def __getstate__(self) -> dict[str, Any]:
        table = self._pending.table(self.n_variables)
        rest = {"pending": table, "next_id": self._pending.next_id, "journal": self._journal}
        return {"engine": self.engine.to_state(), **to_plain(rest)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.engine = Engine.from_state(state["engine"])
        table = from_plain(state["pending"], {})
        self._pending = Pending.from_table(table, whole_number("next_id", state["next_id"], 0))
        # The next ask builds every slot up to the last one issued, so that count must be true.
        out = self.engine.issued - max(self.engine.size, self.engine.received)
        if table["x"].shape[1:] != (self.n_variables,) or out > len(self._pending):
            raise ValueError("its pending candidates do not fit its search")
        self._journal = from_plain(state["journal"], {"Journal": Journal})


def _checked_ids(ids: ArrayLike) -> list[int]:
    try:
        array = np.asarray(ids)
    except ValueError:  # rows of unequal length
        array = np.array(None)
    if array.ndim > 1 or (array.dtype.kind not in "iu" and array.size):
        raise TypeError(f"ids={reprlib.repr(ids)} is not usable: pass integers from batch.ids.")
    keys: list[int] = array.tolist() if array.ndim else [array.item()]
    return keys


def _plain_float(values: Any) -> float:
    """The one float that ``values`` plainly is or holds; else NaN."""
    if (type(values) is np.ndarray and values.shape == (1,)) or (
        type(values) is list and len(values) == 1
    ):
        values = values[0]
    return float(values) if isinstance(values, float) else math.nan


def _checked_results(
    n: int, values: ArrayLike, violations: ArrayLike | None
) -> tuple[Floats, Floats | None]:
    numbers = float_array("values", values, "pass one number per point, or NaN where it failed")
    if numbers.shape != (n,):
        if numbers.size != n or (numbers.ndim > 1 and len(numbers) != n):
            raise ValueError(
                f"values has shape {numbers.shape} for {n} points: pass one number per point."
            )
        numbers = numbers.ravel()
    return numbers, None if violations is None else _checked_violations(n, violations)


def _checked_violations(n: int, violations: ArrayLike) -> Floats:
    fix = "pass one number, or one row of numbers, per point"
    rows = float_array("violations", violations, fix)
    if rows.ndim < 2 and (n == 1 or rows.size == n):
        return rows.reshape(n, rows.size // max(n, 1))
    if rows.ndim != 2 or len(rows) != n:
        raise ValueError(f"violations has shape {rows.shape} for {n} points: {fix}.")
    return rows
