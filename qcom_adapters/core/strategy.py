"""``QCOMStrategy``: the one door into the core, for users, the driver and every adapter."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Ints
from qcom_adapters._checks import flag, real_number, shown, whole_number
from qcom_adapters.core.door import inputs, intake, problem, report, saving, state, training
from qcom_adapters.core.door.reader import Reader
from qcom_adapters.core.earlier import hints
from qcom_adapters.core.engine.clock import Clock, Stopwatch
from qcom_adapters.core.engine.engine import Engine
from qcom_adapters.core.engine.ledger import CHARGED, FREE, PRUNED, REJECTED
from qcom_adapters.core.history import strays
from qcom_adapters.core.history.curves import Curve
from qcom_adapters.core.history.journal import Journal
from qcom_adapters.core.history.results import OBSERVED
from qcom_adapters.core.settings import Settings
from qcom_adapters.core.stopping import racing
from qcom_adapters.space import Variables, tables
from qcom_adapters.space.named import NamedSpace
from qcom_adapters.storage import checkpoint
from qcom_adapters.storage.fields import ALL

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
        residuals: Whether each value is an array of residuals, whose sum of squares is minimized.
            The result then has ``residuals`` and ``covariance``.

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
        residuals: bool = False,
    ) -> None:
        stated = bounds, budget, x0, integrality, seed, settings, n_objectives, constraints, earlier
        run, space = problem.new_run(*stated, residuals)
        run.folds = racing.checked_folds(folds)
        self._set_up(saving.Parts(Engine(run, Journal()), space, {}))
        self.max_time = max_time

    def _set_up(self, parts: saving.Parts) -> QCOMStrategy:
        self._engine, self._space = parts.engine, parts.space
        self._reader, self._stopwatch = Reader(parts.engine.run, parts.space), Stopwatch()
        #: JSON values of the caller's own, which are saved with the state.
        self.notes: dict[str, Any] = parts.notes
        return self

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
            if run.clock is None:
                self._stopwatch.start(list(run.ledger.pending))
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
    def n_constraints(self) -> int:
        """The number of violations that a result must come with, as earlier ones did."""
        return self._engine.run.n_constraints

    @property
    def n_residuals(self) -> int | None:
        """The length of a fit's residuals: 0 until some are told, and None if it is no fit."""
        residuals = self._engine.run.residuals
        return None if residuals is None else residuals.count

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
        return Batch(self._reader.points(x), np.array(list(ledger.pending), np.int64))

    @property
    def best(self) -> report.BestPoint:
        """The ``x``, ``fun`` and ``violation`` of ``result()``, at less cost."""
        front = self._engine.standing().reported
        return report.best_point(self._engine.run, front, self._reader.measured_points)

    def result(self) -> OptimizeResult:
        """Return the run so far; docs/api.md lists the fields."""
        return report.result(self._engine, self.done, self._reader.measured_points)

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
        if count is None:
            count = 0 if self.done else engine.rest_of_generation(self.budget)
        x, ids = np.empty((0, self.n_variables)), np.empty(0, np.int64)
        if count:
            x, ids = engine.hand_out(count, by_choice=n is not None)
        if engine.run.clock is not None:
            self._stopwatch.start(ids.tolist(), in_turn=n is None)
        return Batch(self._reader.points(x), ids)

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
            values: The objective for each id, or a row of objectives or of residuals. NaN and ±inf
                mean that the evaluation failed.
            violations: For each id a number, or a row with one number per constraint; at most 0
                is feasible. Keep the sign where you can: it tells how near the edge is. Every
                result that succeeds must have the same constraints.
            gradients: For each id the gradient of the objective. Only the paper's M-COM and DGCM
                take them, and their polish needs none.
            seconds: For each id the time that it took, so that the search prefers cheap points.
                With ``max_time`` the default is the time since it was asked, which the candidates
                of a plain ``ask()`` share.
        """
        rows = self._reader.read(
            ids=ids, values=values, violations=violations, seconds=seconds, gradients=gradients
        )
        intake.end(self._engine, self._stopwatch, rows, CHARGED)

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

        The search learns from them and does not ask them again. A point can be the result as it
        was measured: between levels, and within 1% of a bound or a linear constraint. One that is
        further off still teaches the search, unless it is outside by over a quarter of a range.

        Args:
            x: Points as ``ask`` gives them, or a DataFrame. With a dict of dimensions its columns
                are taken by name, and the others are left alone.
            charge: Whether they count against the budget.
            partial: Whether NaN, or a missing name, may mark a variable that was inactive.
            warn: Whether to warn of points that cannot be the result.
            seconds: The time that each took, which counts against ``max_time``.
        """
        cost = CHARGED if flag("charge", charge) else FREE
        rows = self._reader.read(
            flag("partial", partial), x=x, values=values, violations=violations, seconds=seconds
        )
        if flag("warn", warn):
            strays.warn(self.variables, rows.x, self.names)
        intake.observe(self._engine, rows, cost)

    def reject(self, ids: ArrayLike, violations: ArrayLike) -> None:
        """Report candidates that broke a constraint and were not evaluated. They cost no budget."""
        rows = self._reader.read(ids=ids, violations=violations)
        intake.end(self._engine, self._stopwatch, rows, REJECTED)

    def assume_met(self) -> None:
        """Take a constraint that a result lacks as met, for a host that gives it that meaning."""
        self._engine.run.n_assumed_met = ALL

    def assume_noisy(self) -> None:
        """Take f as noisy unless the settings deny it, for a host that has seen a repeat differ."""
        self._engine.run.found_noise()
        self._engine.reconsider()

    def amend(self, ids: ArrayLike, x: Any, *, warn: bool = True) -> None:
        """Say which points really went out for pending ids.

        NaN, or a missing name, marks a variable that is inactive there: its value has no effect,
        so a point that differs only in it is a repeat. A point that is not in the space is treated
        as in ``observe``, which also explains ``warn``.
        """
        rows = self._reader.read(partial=True, ids=ids, x=x)
        if flag("warn", warn) and tables.is_table(x):
            strays.warn_of_blanks(rows.given_x, self.names)
        if warn and self._engine.search.phase.stays_inside:  # the paper's may not
            strays.warn(self.variables, rows.x, self.names)
        intake.amend(self._engine, rows)

    # ---- trainings that give partial results

    def report(self, id: int, step: float, value: float) -> None:
        """Report a pending evaluation's value so far, such as the loss after epoch ``step``.

        With ``folds``, it is the score of fold number ``step`` alone.
        """
        run, (key,) = self._engine.run, intake.pending_keys(self._engine, inputs.checked_id(id))
        curve = training.running_curve(run, key)
        self._engine.attach(key, training.extended(run, curve, {step: value}))

    def should_prune(self, id: int) -> bool:
        """Whether a pending evaluation's reports have fallen so far behind that it should stop."""
        (key,) = intake.pending_keys(self._engine, inputs.checked_id(id))
        return training.should_prune(self._engine, key, int(np.sum(id)))

    def prune(self, ids: ArrayLike, *, seconds: ArrayLike | None = None) -> None:
        """End evaluations early. The search learns from their reports, and none is the result.

        Each counts as an evaluation. ``seconds`` is as for ``tell``.
        """
        rows = self._reader.read(ids=ids, seconds=seconds)
        intake.end(self._engine, self._stopwatch, rows, PRUNED)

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
        run, rows = self._engine.run, self._reader.read(partial=True, x=x, seconds=seconds)
        if state not in ("running", "pruned", "finished"):
            raise ValueError(
                f"state={shown(state)} is unknown: pass 'running', 'pruned' or 'finished'."
            )
        empty = Curve(
            state=state, seconds=math.nan if rows.seconds is None else rows.seconds.item()
        )
        (key,) = training.keys_of(run, rows.x)
        self._engine.attach(key, training.extended(run, empty, curve))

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
        fixed = None if given is None else self._reader.read(partial=True, x=given).given_x[:1]
        return self._reader.points(engine.peek(slot, fixed))[0]

    def claim(self, slot: int | None, x: Any, generation: int | None = None) -> int:
        """Record that a slot went out as the point ``x``, as in ``amend``, and return its id.

        The slot is one of this generation, or of an earlier ``generation``. Nothing is built.
        ``None`` is for a point from elsewhere that is in flight: its result counts as observed.
        So does that of a slot that is taken already.
        """
        engine, rows = self._engine, self._reader.read(partial=True, x=x).x
        generation = self.generation if generation is None else generation
        generation = whole_number("generation", generation, 0, self.generation)
        limit = state.slot_limit(engine) - 1 if generation == self.generation else _MAX_ASKED
        if len(rows) != 1:
            raise ValueError(f"x has {len(rows)} points: pass the one that the slot went out as.")
        slot = OBSERVED if slot is None else whole_number("slot", slot, 0, limit)
        key = engine.claim(generation, slot, rows)
        if engine.run.clock is not None:
            self._stopwatch.start([key])
        return key

    # ---- saving

    def to_state(self, history: bool = True) -> dict[str, Any]:
        """Return the whole state as JSON values.

        With ``history=False`` the results of closed generations are left out, but for the best.
        A host that stores them anyway hands them to ``from_state``.
        """
        return saving.to_state(self._parts(), history)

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
        strategy = cls.__new__(cls)._set_up(saving.from_state(saved))
        if history is not None:
            x, values, violations = history
            rows = strategy._reader.read(partial=True, x=x, values=values, violations=violations)
            state.recall(strategy._engine, rows.x, rows.objectives, rows.constraints)
        if earlier is not None:
            strategy._engine.run.hints = hints(earlier, strategy.variables, strategy._space)
        return strategy

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state, pending candidates included, as JSON. The write is atomic."""
        checkpoint.write(path, self.to_state())

    @classmethod
    def load(cls, path: str | os.PathLike[str], budget: int | None = None) -> QCOMStrategy:
        """Read a file from ``save``. ``budget`` replaces the run's total, to extend it."""
        return cls.__new__(cls)._set_up(saving.load(path))._with_budget(budget)

    def resume(self, path: str | os.PathLike[str]) -> QCOMStrategy:
        """Return the run saved at ``path``, with this strategy's budget, time and hints, if any.

        A run with another space, or other settings, objectives or constraints, is refused. Unlike
        ``load``, this can restore categories that JSON cannot hold, such as functions.
        """
        saved = self.__new__(type(self))._set_up(saving.resume(path, self._parts()))
        saved._with_budget(self.budget).max_time = self.max_time or saved.max_time
        return saved

    def _with_budget(self, budget: int | None) -> QCOMStrategy:
        if budget is not None and budget != self.budget:
            self.budget = budget
        return self

    def _parts(self) -> saving.Parts:
        return saving.Parts(self._engine, self._space, self.notes)

    def __getstate__(self) -> dict[str, Any]:
        dimensions = None if self._space is None else self._space.dimensions
        return {**self.to_state(), "dimensions": dimensions}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        like = NamedSpace(saved["dimensions"]) if saved.get("dimensions") else None
        self._set_up(saving.from_state(saved, like))
