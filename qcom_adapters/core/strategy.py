"""``QCOMStrategy``: the one door into the core, for users, the driver and every adapter."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters._checks import flag, real_number, whole_number
from qcom_adapters.core import inputs, problem, report, state, strays, training
from qcom_adapters.core.clock import Clock
from qcom_adapters.core.curves import Curve
from qcom_adapters.core.earlier import hints
from qcom_adapters.core.engine import Engine
from qcom_adapters.core.journal import Journal
from qcom_adapters.core.ledger import CHARGED, FREE, PRUNED, REJECTED, Arrival
from qcom_adapters.core.results import OBSERVED
from qcom_adapters.core.settings import Settings
from qcom_adapters.space import Variables, tables
from qcom_adapters.space.named import NamedSpace
from qcom_adapters.storage import checkpoint
from qcom_adapters.storage.plain import reading

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The numbers that one call of ask may return: eight gigabytes.
_MAX_ASKED = 10**9


@dataclass(slots=True, eq=False)
class Batch:
    """Candidates: ``x[i]`` is told with ``ids[i]``. ``x`` is (n, N), or a list of dicts."""

    x: Any
    ids: Ints

    def __len__(self) -> int:
        return len(self.ids)


class QCOMStrategy:
    """Minimize a function by asking for candidates and telling their values.

    Args:
        bounds: (low, high) pairs, or a ``scipy.optimize.Bounds``. ``low == high`` fixes a variable.
            Or a dict from names to ``Real``, ``Integer``, ``Categorical`` or pairs: then a point
            is a dict wherever one goes in or out.
        budget: The number of evaluations to plan for. Without one, the search goes on for as long
            as you ask.
        x0: The first point to try; by default the centre of the box.
        integrality: For each pair of ``bounds``, whether it is an integer.
        seed: An int, or a NumPy generator to draw one from. The same seed and the same tells give
            the same run, on one NumPy build.
        settings: ``AutoSettings`` (the default) or ``PaperSettings``.
        n_objectives: The number of values that an evaluation gives. All are minimized.
        constraints: SciPy's ``LinearConstraint``, or a list of them. Every candidate meets them,
            and an ``x0`` that does not is moved. In a dict, the columns follow the names' order.
        earlier: Studies of related problems: Optuna studies, results that have their log, or pairs
            of points and values. They are hints, and never results.
        max_time: The seconds that all evaluations may take together. It paces the search, and
            makes it prefer cheap points.
        folds: The number of folds, if a value is the mean of a cross-validation. ``report`` then
            takes each fold's own score, with the folds counted from 0.

    An instance is not thread-safe: ask and tell from one thread, and evaluate anywhere.
    A call that raises changes nothing.

    Example:
        >>> strategy = QCOMStrategy([(-5, 5)] * 4, budget=400, seed=0)
        >>> while not strategy.done:
        ...     batch = strategy.ask()
        ...     strategy.tell(batch.ids, ((batch.x - 1) ** 2).sum(axis=1))
        >>> strategy.result().x.round(3)
        array([1., 1., 1., 1.])
    """

    #: With ``max_time``: the time from which the next results' seconds are measured.
    _since: float | None = None

    def __init__(
        self,
        bounds: Any,
        budget: int | None = None,
        *,
        x0: ArrayLike | Mapping[str, Any] | None = None,
        integrality: ArrayLike | None = None,
        seed: Any = None,
        settings: Settings | None = None,
        n_objectives: int = 1,
        constraints: Any = (),
        earlier: Any = None,
        max_time: float | None = None,
        folds: int | None = None,
    ) -> None:
        run, self._space = problem.new_run(
            bounds, budget, x0, integrality, seed, settings, n_objectives, constraints, earlier
        )
        run.folds = training.checked_folds(folds)
        self._engine = Engine(run, Journal())
        self.max_time = max_time
        #: JSON values of the caller's own, which are saved with the state.
        self.notes: dict[str, Any] = {}

    # ---- what there is to know

    @property
    def budget(self) -> int | None:
        """The number of evaluations planned for, if any. Set it to pace the search anew."""
        run = self._engine.run
        return run.budget if run.clock is None else run.clock.limit

    @budget.setter
    def budget(self, budget: int | None) -> None:
        run = self._engine.run
        run.budget = problem.checked_budget(budget)
        if run.clock is not None:
            run.clock.limit = run.budget
            run.budget = run.clock.budget(self.nfev)
        self._engine.reconsider()

    @property
    def max_time(self) -> float | None:
        """The seconds that all evaluations may take, if limited. Raise it to extend a run."""
        clock = self._engine.run.clock
        return None if clock is None else clock.max_time

    @max_time.setter
    def max_time(self, seconds: float | None) -> None:
        run, budget = self._engine.run, self.budget
        limit = math.inf if seconds is None else real_number("max_time", seconds, 0, math.inf, "(]")
        if limit != (self.max_time or math.inf):
            clock = replace(run.clock or Clock(limit), max_time=limit)
            run.clock = clock if limit < math.inf else None
            self.budget = budget

    @property
    def nfev(self) -> int:
        """The number of results charged to the budget, failures included."""
        return self._engine.nfev

    @property
    def nfail(self) -> int:
        """How many of those failed."""
        return self._engine.standing().nfail

    @property
    def last_gain(self) -> int:
        """What ``nfev`` was when the best point, or the front, last improved."""
        return self._engine.standing().last_gain

    @property
    def noisy(self) -> bool:
        """Whether the objective was declared or found to be noisy."""
        return self._engine.run.noisy

    @property
    def n_variables(self) -> int:
        """The length of a candidate."""
        return self._engine.run.variables.size

    @property
    def names(self) -> list[str] | None:
        """The names of the variables, in the order of their columns, if they have names."""
        return problem.names(self._space)

    @property
    def variables(self) -> Variables:
        """The variables as they are searched, for an adapter that works on rows."""
        return self._engine.run.variables

    @property
    def n_objectives(self) -> int:
        """The number of values of an evaluation."""
        return self._engine.run.n_objectives

    @property
    def folds(self) -> int | None:
        """The number of folds, if the reports are those of a cross-validation."""
        return self._engine.run.folds

    @property
    def settings(self) -> Settings:
        """The settings in use."""
        return self._engine.run.settings

    @property
    def seed(self) -> int:
        """The seed in use, given or drawn."""
        return self._engine.run.seed

    @property
    def generation(self) -> int:
        """The number of generations that have closed."""
        return self._engine.run.generation

    @property
    def generation_size(self) -> int:
        """The number of results that close this generation."""
        return self._engine.size

    @property
    def needs_gradients(self) -> bool:
        """Whether ``tell`` needs gradients now, as the paper's M-COM does until its polish."""
        return self._engine.search.phase.needs_gradients

    @property
    def done(self) -> bool:
        """Whether the budget or the time is spent, or a run with ``PaperSettings`` has ended."""
        engine, budget, clock = self._engine, self.budget, self._engine.run.clock
        if clock is not None and clock.is_over:
            return True
        return engine.search.plan.finished or (budget is not None and engine.nfev >= budget)

    @property
    def pending(self) -> Batch:
        """The candidates that were asked and not yet told."""
        ledger = self._engine.ledger
        x = ledger.columns(list(ledger.pending.values()))[2]
        return Batch(self._points(x), np.array(list(ledger.pending), np.int64))

    @property
    def best(self) -> report.BestPoint:
        """The ``x``, ``fun`` and ``violation`` of ``result()``, at less cost."""
        return report.best_point(self._engine.run, self._engine.standing().front, self._points)

    def result(self) -> OptimizeResult:
        """Return the run so far; docs/api.md lists the fields."""
        return report.result(self._engine, self.done, self._points)

    # ---- asking and telling

    def ask(self, n: int | None = None, *, triples: bool = True) -> Batch:
        """Return candidates, at once, whatever is still pending.

        ``ask()`` gives the rest of the generation, cut to the budget; it is empty only when
        ``done``. ``ask(n)`` gives exactly ``n``, past the budget too.

        Where a model guides the search, ``ask()`` gives a triple, and ``ask(n)`` gives ``n``
        proposals of their own. ``ask(triples=False)`` suits a loop that evaluates in turn: it gives
        a single proposal there, and the rest of the generation elsewhere.
        """
        engine = self._engine
        count = (
            None if n is None else whole_number("n", n, 0, _MAX_ASKED // engine.run.variables.size)
        )
        in_triples = flag("triples", triples) and n is None
        engine.settle()
        if count != 0:
            engine.set_in_triples(in_triples)
        count = self._rest_of_generation() if count is None else count
        if count == 0:
            return Batch(self._points(np.empty((0, self.n_variables))), np.empty(0, np.int64))
        x, ids = engine.hand_out(count, by_choice=n is not None)
        if engine.run.clock is not None and len(engine.ledger.pending) == count:
            self._since = time.monotonic()
        return Batch(self._points(x), ids)

    def _rest_of_generation(self) -> int:
        engine, budget = self._engine, self.budget
        if self.done:
            return 0
        issued, out = engine.search.issued, len(engine.ledger.pending)
        n = engine.size - issued if issued < engine.size else engine.size
        if budget is None:
            return n
        left = budget - engine.nfev
        # If all that is left is already out, it may be lost, so replacements are offered.
        return min(n, left - out if left > out else left)

    def tell(
        self,
        ids: ArrayLike,
        values: ArrayLike,
        violations: ArrayLike | None = None,
        *,
        gradients: ArrayLike | None = None,
        seconds: ArrayLike | None = None,
    ) -> None:
        """Report results for any of the pending ids, in any order.

        Args:
            ids: Ids from ``ask``, or a single one.
            values: The objective for each id, or a row of them. NaN and ±inf mean that the
                evaluation failed.
            violations: For each id a number, or a row with one number per constraint; at most 0
                is feasible. Keep the sign where you can: it tells how near the edge is.
            gradients: For each id the gradient of the objective. Only the paper's M-COM and DGCM
                take them, and their polish needs none.
            seconds: For each id the time that it took, so that the search prefers cheap points.
                With ``max_time`` the default is the time since the last ask or tell.
        """
        engine, keys, slopes = self._engine, inputs.checked_ids(ids), None
        if hasattr(values, "to_numpy"):  # a column of a spreadsheet
            values = tables.as_numbers(values, "values")
        objectives = inputs.checked_values(values, len(keys), engine.run.n_objectives)
        constraints = inputs.checked_violations(violations, len(keys))
        if gradients is not None or engine.search.phase.needs_gradients:
            slopes = inputs.checked_gradients(
                gradients, objectives, self.n_variables, self.settings
            )
        if keys:
            entries = self._ended(keys, "finished", seconds)
            engine.record(Arrival(entries, objectives, constraints, CHARGED), slopes)

    def _ended(
        self, ids: list[int], how: Literal["pruned", "finished"], seconds: ArrayLike | None
    ) -> list[int]:
        """Take ids off the pending ones, charge their time, and return their entries."""
        engine, costs = self._engine, training.checked_seconds(seconds, len(ids))
        entries, run = engine.ledger.take(ids), engine.run
        if run.clock is not None and costs is None:
            then, self._since = self._since, time.monotonic()
            costs = None if then is None else np.full(len(ids), (self._since - then) / len(ids))
        if costs is not None or run.curves.shown or run.curves.news:
            training.end(engine, engine.ledger.columns(entries)[2], how, costs)
        return entries

    def observe(
        self,
        x: Any,
        values: ArrayLike,
        violations: ArrayLike | None = None,
        *,
        charge: bool = True,
        partial: bool = False,
        warn: bool = True,
        seconds: ArrayLike | None = None,
    ) -> None:
        """Report one point, or several, that were evaluated elsewhere.

        The search learns from them and does not ask them again. A point between levels, off a
        linear constraint or outside the bounds cannot be the result. It still teaches the search,
        unless it is outside by more than a quarter of a range.

        Args:
            x: Points as ``ask`` gives them, or a DataFrame. With a dict of dimensions its columns
                are taken by name, and the others are left alone.
            charge: Whether they count against the budget.
            partial: Whether NaN, or a missing name, may mark a variable that was inactive.
            warn: Whether to warn of points that cannot be the result.
            seconds: The time that each took, which counts against ``max_time``.
        """
        cost = CHARGED if flag("charge", charge) else FREE
        rows, objectives, constraints = self._results(
            x, values, violations, flag("partial", partial)
        )
        costs = training.checked_seconds(seconds, len(rows))
        if flag("warn", warn):
            strays.warn(self.variables, rows, self.names)
        if count := len(rows):
            training.end(self._engine, rows, "finished", costs)
            entries = self._engine.ledger.enter([self.generation] * count, [OBSERVED] * count, rows)
            self._engine.observe(Arrival(list(entries), objectives, constraints, cost))

    def reject(self, ids: ArrayLike, violations: ArrayLike) -> None:
        """Report candidates that broke a constraint and were not evaluated. They cost no budget."""
        engine, keys = self._engine, inputs.checked_ids(ids)
        constraints = inputs.checked_violations(violations, len(keys))
        unknown = np.full((len(keys), self.n_objectives), np.nan)
        if keys:
            engine.record(Arrival(engine.ledger.take(keys), unknown, constraints, REJECTED))

    def amend(self, ids: ArrayLike, x: Any, *, warn: bool = True) -> None:
        """Say which points really went out for pending ids.

        NaN, or a missing name, marks a variable that is inactive there: its value has no effect,
        so a point that differs only in it is a repeat. A point that is not in the space is treated
        as in ``observe``, which also explains ``warn``.
        """
        keys, rows = inputs.checked_ids(ids), self._rows(x, partial=True)
        if len(rows) != len(keys):
            raise ValueError(f"x has {len(rows)} points for {len(keys)} ids: pass one for each.")
        run, before = self._engine.run, self._pending_keys(keys)
        if flag("warn", warn) and hasattr(x, "to_numpy"):
            strays.warn_of_blanks(rows, self.names)
        if warn and self._engine.search.phase.stays_inside:  # the paper's may not
            strays.warn(self.variables, rows, self.names)
        self._engine.ledger.amend(keys, rows)
        for old, new in zip(before, self._pending_keys(keys), strict=True):
            if old != new and len((curve := training.running_curve(run, old)).steps):
                self._engine.attach(new, curve)

    # ---- trainings that give partial results

    def report(self, id: int, step: float, value: float) -> None:
        """Report a pending evaluation's value so far, such as the loss after epoch ``step``.

        With ``folds``, it is the score of fold number ``step`` alone.
        """
        run, (key,) = self._engine.run, self._pending_keys(inputs.checked_id(id))
        curve = training.running_curve(run, key)
        self._engine.attach(key, training.extended(run, curve, {step: value}))

    def should_prune(self, id: int) -> bool:
        """Whether a pending evaluation's reports have fallen so far behind that it should stop."""
        (key,) = self._pending_keys(inputs.checked_id(id))
        return training.should_prune(self._engine, key, int(np.sum(id)))

    def prune(self, ids: ArrayLike, *, seconds: ArrayLike | None = None) -> None:
        """End evaluations early. The search learns from their reports, and none is the result.

        Each counts as an evaluation. ``seconds`` is as for ``tell``.
        """
        if keys := inputs.checked_ids(ids):
            unknown = np.full((len(keys), self.n_objectives), np.nan)
            entries = self._ended(keys, "pruned", seconds)
            self._engine.record(Arrival(entries, unknown, np.empty((len(keys), 0)), PRUNED))

    def attach(
        self,
        x: Any,
        curve: Mapping[float, float],
        state: Literal["running", "pruned", "finished"] = "finished",
        seconds: float | None = None,
    ) -> None:
        """Give a point its whole curve and its cost, for a host that stores those itself.

        The point is one that is pending, told or observed, as for ``amend``. If it was pruned, the
        guided search goes by the curve, and the value that was told only serves other searches.
        """
        run, rows = self._engine.run, self._rows(x, partial=True)
        costs = training.checked_seconds(seconds, len(rows))
        if state not in ("running", "pruned", "finished"):
            raise ValueError(f"state={state!r} is unknown: pass 'running', 'pruned' or 'finished'.")
        empty = Curve(state=state, seconds=math.nan if costs is None else costs.item())
        (key,) = training.keys_of(run, rows)
        self._engine.attach(key, training.extended(run, empty, curve))

    def _pending_keys(self, ids: list[int]) -> list[int]:
        ledger = self._engine.ledger
        return training.keys_of(self._engine.run, ledger.columns(ledger.entries(ids))[2])

    # ---- one search, shared by processes that each hold a copy

    def settle(self) -> None:
        """Close the generation if it has its results. ``ask`` does this by itself."""
        self._engine.settle()

    def peek(self, slot: int, given: Any = None) -> Any:
        """Return the point in a slot of this generation, and change nothing.

        ``given`` is a point with values that someone else has fixed, and NaN or no name for the
        others. Where a model can, it chooses those others to suit them.
        """
        engine = self._engine
        slot = whole_number("slot", slot, 0, state.slot_limit(engine) - 1)
        if given is not None:
            fixed = self._rows(given, partial=True)[:1]
            u = engine.search.plan.completed(engine.run, self.variables.encode(fixed)[0], slot)
            x = self._rows(self.peek(slot), False) if u is None else self.variables.decode(u[None])
            return self._points(np.where(np.isnan(fixed), x, fixed))[0]
        return self._points(engine.offer(min(slot, engine.search.issued), slot + 1)[0][-1:])[0]

    def claim(self, slot: int | None, x: Any, generation: int | None = None) -> int:
        """Record that a slot went out as the point ``x``, as in ``amend``, and return its id.

        The slot is one of this generation, or of an earlier ``generation``. Nothing is built.
        ``None`` is for a point from elsewhere that is in flight: its result counts as observed.
        So does that of a slot that is taken already.
        """
        engine, rows = self._engine, self._rows(x, partial=True)
        generation = self.generation if generation is None else generation
        generation = whole_number("generation", generation, 0, self.generation)
        limit = state.slot_limit(engine) - 1 if generation == self.generation else _MAX_ASKED
        if len(rows) != 1:
            raise ValueError(f"x has {len(rows)} points: pass the one that the slot went out as.")
        slot = OBSERVED if slot is None else whole_number("slot", slot, 0, limit)
        return engine.claim(generation, slot, rows)

    # ---- saving

    def to_state(self, history: bool = True) -> dict[str, Any]:
        """Return the whole state as JSON values.

        With ``history=False`` the results of closed generations are left out, but for the best.
        A host that stores them anyway hands them to ``from_state``.
        """
        space = None if self._space is None else self._space.description()
        return {**state.to_state(self._engine, history), "space": space, "notes": dict(self.notes)}

    @classmethod
    def from_state(
        cls,
        saved: dict[str, Any],
        history: tuple[Any, ArrayLike, ArrayLike | None] | None = None,
        earlier: Any = None,
    ) -> QCOMStrategy:
        """Undo ``to_state``. Raises ValueError for state that is damaged or too new.

        ``history`` is the x, values and violations that were left out, oldest first, as for
        ``observe`` with ``partial=True``. They are remembered, and not counted again.
        ``earlier`` was left out too, and so were the curves, which ``attach`` brings back.
        """
        strategy = cls._restored(saved, "The search state")
        if history is not None:
            state.recall(strategy._engine, *strategy._results(*history, partial=True))
        if earlier is not None:
            strategy._engine.run.hints = hints(earlier, strategy.variables, strategy._space)
        return strategy

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state, pending candidates included, as JSON. The write is atomic."""
        checkpoint.write(path, self.to_state())

    @classmethod
    def load(cls, path: str | os.PathLike[str], budget: int | None = None) -> QCOMStrategy:
        """Read a file from ``save``. ``budget`` replaces the run's total, to extend it."""
        return cls._loaded(path, budget, None)

    def resume(self, path: str | os.PathLike[str]) -> QCOMStrategy:
        """Return the run saved at ``path``, with this strategy's budget, time and hints, if any.

        A run with another space, or other settings, objectives or constraints, is refused. Unlike
        ``load``, this can restore categories that JSON cannot hold, such as functions.
        """
        saved = self._loaded(path, self.budget, self._space)
        old, new = saved._engine.run, self._engine.run
        if difference := problem.difference(old, saved._space, new, self._space):
            raise ValueError(
                f"The checkpoint {os.fspath(path)!r} holds a run with {difference}: pass that "
                "run's arguments to resume it, or choose another path to start afresh."
            )
        old.hints, saved.max_time = new.hints or old.hints, self.max_time or saved.max_time
        return saved

    @classmethod
    def _loaded(
        cls, path: str | os.PathLike[str], budget: int | None, like: NamedSpace | None
    ) -> QCOMStrategy:
        what = f"The checkpoint {os.fspath(path)!r}"
        with reading(what):
            saved = checkpoint.read(path)
        strategy = cls._restored(saved, what, like)
        if budget is not None and budget != strategy.budget:
            strategy.budget = budget
        return strategy

    @classmethod
    def _restored(cls, saved: Any, what: str, like: NamedSpace | None = None) -> QCOMStrategy:
        strategy = cls.__new__(cls)
        with reading(what):
            strategy._engine, strategy._space = state.from_state(saved), None
            strategy.notes = {**saved.get("notes", {})}
            if saved.get("space") is not None:
                variables = strategy._engine.run.variables
                strategy._space = NamedSpace.from_description(saved["space"], variables, like)
        return strategy

    def __getstate__(self) -> dict[str, Any]:
        dimensions = None if self._space is None else self._space.dimensions
        return {**self.to_state(), "dimensions": dimensions}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        like = NamedSpace(saved["dimensions"]) if saved.get("dimensions") else None
        vars(self).update(vars(self._restored(saved, "The search state", like)))

    # ---- users' points <-> rows

    def _points(self, x: Floats) -> Any:
        return x if self._space is None else self._space.decode(x)

    def _rows(self, x: Any, partial: bool) -> Floats:
        if self._space is None:
            rows = tables.as_numbers(x, "x")
        else:
            rows = self._space.encode(x, "x", partial)
        return inputs.checked_points(rows, self.n_variables, partial)

    def _results(
        self, x: Any, values: ArrayLike, violations: ArrayLike | None, partial: bool
    ) -> tuple[Floats, Floats, Floats]:
        rows = self._rows(x, partial)
        tables.check_aligned(x, values, "values")
        tables.check_aligned(x, violations, "violations")
        values = tables.as_numbers(values, "values")
        violations = tables.as_numbers(violations, "violations")
        objectives = inputs.checked_values(values, len(rows), self.n_objectives)
        return rows, objectives, inputs.checked_violations(violations, len(rows))
