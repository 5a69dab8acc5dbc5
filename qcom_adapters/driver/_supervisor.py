"""What both loops share: the budget, stopping, reports to the user, and a clean ending."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from types import TracebackType
from typing import TYPE_CHECKING, Any

import numpy as np

from qcom_adapters.core import UNFINISHED, Batch, QCOMStrategy
from qcom_adapters.driver._callbacks import wants_result_by_keyword
from qcom_adapters.driver._checkpoints import Checkpoints
from qcom_adapters.driver._equalities import Equalities
from qcom_adapters.driver._gradients import Gradients
from qcom_adapters.driver._interrupts import Interrupts
from qcom_adapters.driver._jobs import batch_of
from qcom_adapters.driver._log import LogFile
from qcom_adapters.driver._notes import add_note
from qcom_adapters.driver._objective import Evaluations, Objective
from qcom_adapters.driver._outages import Outages
from qcom_adapters.driver._progress import Bar, shown
from qcom_adapters.driver._records import Records, records
from qcom_adapters.driver._screen import Screen
from qcom_adapters.driver._stopping import BY_CALLBACK, OUTAGE_STATUS, Rules, Stop, TimeBudget

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Seconds between looks at the bar and the checkpoint: smooth to the eye, and too rare to cost.
TICK = 0.1
# The strategy's status for a run that is not finished, and for one that found nothing feasible.
_UNFINISHED_STATUS, _INFEASIBLE_STATUS = 1, 2


class Supervisor:
    """The loops' only way to the strategy. A run takes place inside ``with supervisor:``."""

    def __init__(
        self,
        strategy: QCOMStrategy,
        objective: Objective,
        rules: Rules,
        *,
        callback: Callable[..., Any] | None,
        checkpoints: Checkpoints | None,
        log: Records | LogFile | None,
        bar: bool,
        gradients: Gradients | None,
        screen: Screen | None,
    ) -> None:
        self.strategy, self._objective, self._rules = strategy, objective, rules
        self.interruptible = Interrupts(None if checkpoints is None else self._save)
        self._equalities = Equalities(strategy)
        # Their tolerances change with each result, and must not depend on when results are told.
        self._has_equalities = any(c.has_equality for c in objective.constraints)
        self._callback, self._checkpoints, self._log = callback, checkpoints, log
        self._by_keyword = callback is not None and wants_result_by_keyword(callback)
        self._gradients, self._screen = gradients, screen
        self._bar = Bar(strategy) if bar else None
        self._pace = TimeBudget(strategy, rules) if rules.max_time < math.inf else None
        self._next_tick = 0.0 if bar or checkpoints else math.inf
        self._intact = True  # False while the strategy changes, and for good if that raises
        self._last_failure: str | None = None
        self._take_stock()

    def _take_stock(self) -> None:
        """Begin from the strategy as it stands."""
        strategy = self.strategy
        self._left_over = strategy.pending  # of the run that is resumed
        self._unspent = (strategy.budget or math.inf) - strategy.nfev
        self._n_out = 0  # handed out by this run, and not yet told
        self._reported = strategy.generation
        self._stop = self._rules.met_by(strategy)
        self._outages = Outages(strategy, self._objective.vectorized)

    def recover(self, log: LogFile, share: int | None) -> None:
        """Tell the results that the log has beyond the checkpoint.

        The search is asked for ``share`` candidates at a time, as the loop would. For as long as
        it asks for the logged points, it goes on as if unbroken. Any others count as observed.
        """
        waiting: dict[str, list[int]] = {}

        def wait_for(batch: Batch) -> None:
            for x, key in zip(batch.x, batch.ids.tolist(), strict=True):
                waiting.setdefault(log.points.key(x), []).append(key)

        wait_for(self._left_over)
        self._left_over = Batch(self._left_over.x[:0], self._left_over.ids[:0])
        for x, outcome in log.unsaved(self._objective):
            if not waiting and not self.strategy.done:
                wait_for(self.ask(share))
            ids = waiting.pop(text := log.points.key(x), None) or [self.strategy.claim(None, x)]
            if len(ids) > 1:
                waiting[text] = ids[1:]
            self._pass_on(batch_of(x, ids[0]), outcome, None)
            self.interruptible.check()
        self._take_stock()

    @property
    def stopped(self) -> bool:
        """Whether a rule or the callback has ended the run."""
        return self._stop is not None

    @property
    def wants_more(self) -> bool:
        """Whether further evaluations should be started."""
        return self._unspent > 0 and self._stop is None and not self.strategy.done

    @property
    def suspects_outage(self) -> bool:
        """Whether so much has failed that ``ask`` will give the best point again."""
        return self._outages.is_suspected

    @property
    def overtime(self) -> float:
        """The seconds since ``max_time`` passed; negative before."""
        return time.monotonic() - self._rules.deadline

    @property
    def due(self) -> float:
        """The time, on the monotonic clock, at which results should be told and ``tick`` called."""
        keeps_each = isinstance(self._log, LogFile) or self.interruptible.may_not_unwind
        if keeps_each or self._has_equalities or self._rules.watch_each_result:
            return 0.0
        if self._pace is None:
            return self._next_tick
        return min(self._next_tick, self._pace.due, self._rules.deadline)

    def ask(self, n: int | None = None) -> Batch:
        """Return up to ``n`` candidates, or the rest of the generation, and charge the budget."""
        if self.suspects_outage:
            batch = self._outages.recheck()
        elif self._screen is None:
            batch = self._draw(n)
        else:
            batch = self._screen.ask(lambda: self._draw(n), self.interruptible)
        self._unspent -= len(batch)
        self._n_out += len(batch)
        return batch

    def put_back(self, batch: Batch) -> None:
        """Take back candidates that were not evaluated. They go out again before new ones."""
        old = self._left_over
        x = np.vstack([batch.x, *old.x]) if isinstance(batch.x, np.ndarray) else batch.x + old.x
        self._left_over = Batch(x, np.concatenate([batch.ids, old.ids]))
        self._unspent += len(batch)
        self._n_out -= len(batch)

    def _draw(self, n: int | None) -> Batch:
        old = self._left_over
        if len(old):
            n = int(min(n or len(old), self._unspent))
            batch, self._left_over = Batch(old.x[:n], old.ids[:n]), Batch(old.x[n:], old.ids[n:])
        else:
            self._intact = False
            count = None if n is None else int(min(n, self._unspent))
            batch = self.strategy.ask(count, triples=False)
            self._intact = True
        return batch

    def tell(self, batch: Batch, outcome: Evaluations) -> None:
        """Pass on the results of the batch's first points, as many as ``outcome`` holds."""
        if not (outcome.values and self._intact):
            return
        self._pass_on(batch, outcome, self._log)
        self._n_out -= len(outcome.values)
        if self._pace is not None:
            self._intact = False
            self._pace.update(self._n_out)
            self._intact = True
        self._stop = self._stop or self._rules.met_by(self.strategy)

    def _pass_on(self, batch: Batch, outcome: Evaluations, log: Records | LogFile | None) -> None:
        strategy, n, gradients = self.strategy, len(outcome.values), None
        values = outcome.values
        if strategy.n_residuals is not None:
            self._objective.check_length(list(outcome.vectors.values()))  # each worker has its own
            values = [outcome.vectors.get(row, math.nan) for row in range(n)]
        if self._gradients is not None and strategy.needs_gradients:
            with self.interruptible:
                gradients = self._gradients.at(batch.x[:n], outcome.values)
        self._intact = False
        self._equalities.widen(outcome)
        if log is not None:
            log.extend(records(strategy.nfev, batch.x, outcome))
        violations = outcome.violations() if outcome.columns else None
        is_timed = self._pace is not None or strategy.max_time is not None
        seconds = outcome.seconds[:n] if is_timed else None
        strategy.tell(batch.ids[:n], values, violations, gradients=gradients, seconds=seconds)
        outage = self._outages.count(batch, outcome, violations)
        self._stop, self._intact = self._stop or outage, True
        for _, cause in outcome.failures.values():
            self._last_failure = cause

    def _save(self) -> None:
        if self._checkpoints is not None and self._intact:
            self._checkpoints.save()

    def tick(self) -> None:
        """Do what is due: the clock, the bar, the checkpoint, and the callback."""
        strategy = self.strategy
        if self._pace is not None and not strategy.done:
            self._stop = self._stop or self._rules.met_by_clock()
        if time.monotonic() >= self._next_tick:
            if self._bar is not None:
                self._bar.update()
            if self._checkpoints is not None:
                self._checkpoints.save_if_due()
            self._next_tick = time.monotonic() + TICK
        if self._callback is None:
            return
        is_last = strategy.done or self.stopped
        if is_last or strategy.generation != self._reported:
            self._reported = strategy.generation
            if self._call_back(self._callback) and not is_last:
                self._stop = BY_CALLBACK
            if is_last or self.stopped:
                self._callback = None

    def _call_back(self, callback: Callable[..., Any]) -> bool:
        """Return whether the callback asks to stop."""
        result = self.result()
        with contextlib.suppress(StopIteration), self.interruptible:
            return bool(
                callback(intermediate_result=result) if self._by_keyword else callback(result)
            )
        return True

    def result(self, error: BaseException | None = None) -> OptimizeResult:
        """Return the strategy's result, with what only the loop knows."""
        result, stop = self.strategy.result(), self._stop
        if error is not None:
            stop = Stop(_UNFINISHED_STATUS, f"{type(error).__name__} ended the run.")
        if stop is not None:
            result.status = stop.status if result.feasible or error else _INFEASIBLE_STATUS
            result.message = f"{stop.message} {result.message.removeprefix(UNFINISHED).strip()}"
            result.message = result.message.strip()
            result.success &= stop.status != OUTAGE_STATUS
        if self._last_failure is not None and result.x is None:
            result.message += f" The last failure was {self._last_failure}."
        if isinstance(self._log, Records):
            result.log = self._log
        return result

    def __enter__(self) -> None:
        self.interruptible.hold()

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        try:
            if self._pace is not None and self._intact:
                self._pace.close()
            self._save()
            if self._bar is not None:
                self._bar.close()
        finally:
            try:
                self.interruptible.release()
            except KeyboardInterrupt as late:
                self._attach_result(late)
                raise
            if error is not None:
                self._attach_result(error)

    def _attach_result(self, error: BaseException) -> None:
        vars(error)["qcom_result"] = result = self.result(error)
        note = (
            f"The best value after {result.nfev} evaluations is {shown(result.fun)}. "
            "This exception's attribute qcom_result holds the result so far."
        )
        if self._checkpoints is not None:
            saved = self._checkpoints
            note += f" Run again to resume from evaluation {saved.saved_nfev} of {saved.path!r}."
        add_note(error, note)
