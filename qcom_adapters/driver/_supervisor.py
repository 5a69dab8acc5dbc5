"""What both loops share: the budget, the callback, the bar, checkpoints, and a clean ending."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from types import TracebackType
from typing import TYPE_CHECKING, Any

from qcom_adapters._arrays import Ints
from qcom_adapters.core import UNFINISHED, Batch, QCOMStrategy
from qcom_adapters.driver._checkpoints import Checkpoints
from qcom_adapters.driver._gradients import Gradients
from qcom_adapters.driver._interrupts import Interrupts
from qcom_adapters.driver._notes import add_note
from qcom_adapters.driver._objective import Outcome
from qcom_adapters.driver._progress import Bar

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Seconds between looks at the bar and the checkpoint: smooth to the eye, and too rare to cost.
TICK = 0.1


class Supervisor:
    """The loops' only way to the strategy. A run takes place inside ``with supervisor:``."""

    def __init__(
        self,
        strategy: QCOMStrategy,
        callback: Callable[[OptimizeResult], Any] | None,
        checkpoints: Checkpoints | None,
        bar: bool,
        gradients: Gradients | None,
    ) -> None:
        self.strategy = strategy
        self.interruptible = Interrupts()
        #: The time, on the monotonic clock, at which results should be told and ``tick`` called.
        self.due = 0.0 if bar or checkpoints else math.inf
        self._callback, self._checkpoints = callback, checkpoints
        self._gradients = gradients
        self._bar = Bar(strategy) if bar else None
        self._left_over = strategy.pending  # of the run that is resumed
        self._unspent = (strategy.budget or math.inf) - strategy.nfev
        self._reported = strategy.generation
        self._stopped = False
        self._intact = True  # False while the strategy changes, and for good if that raises
        self._caught: str | None = None

    @property
    def wants_more(self) -> bool:
        """Whether further evaluations should be started."""
        return self._unspent > 0 and not self._stopped and not self.strategy.done

    def ask(self, n: int | None = None) -> Batch:
        """Return up to ``n`` candidates, or the rest of the generation, and charge the budget."""
        old = self._left_over
        if len(old):
            n = int(min(n or len(old), self._unspent))
            batch, self._left_over = Batch(old.x[:n], old.ids[:n]), Batch(old.x[n:], old.ids[n:])
        else:
            self._intact = False
            batch = self.strategy.ask(None if n is None else int(min(n, self._unspent)))
            self._intact = True
        self._unspent -= len(batch)
        return batch

    def tell(self, ids: Ints, outcome: Outcome) -> None:
        """Pass on the results of the first ids, as many as ``outcome`` holds."""
        if outcome.values and self._intact:
            ids, gradients = ids[: len(outcome.values)], None
            if self._gradients is not None and self.strategy.needs_gradients:
                with self.interruptible:
                    gradients = self._gradients.at(self.strategy, ids, outcome.values)
            self._intact = False
            violations = outcome.violations() if outcome.columns else None
            self.strategy.tell(ids, outcome.values, violations, gradients=gradients)
            self._intact = True
            self._caught = outcome.caught or self._caught

    def tick(self) -> None:
        """Do what is due: the bar, the checkpoint, and after each generation the callback."""
        if time.monotonic() >= self.due:
            if self._bar is not None:
                self._bar.update()
            if self._checkpoints is not None:
                self._checkpoints.save_if_due()
            self.due = time.monotonic() + TICK
        if self._callback is None or self._stopped:
            return
        generation = self.strategy.generation
        if generation != self._reported or self.strategy.done:
            self._reported, result = generation, self.result()
            try:
                with self.interruptible:
                    self._stopped = bool(self._callback(result))
            except StopIteration:
                self._stopped = True
            if self.strategy.done:
                self._callback = None

    def result(self) -> OptimizeResult:
        """Return the strategy's result, with what only the loop knows in its message."""
        result = self.strategy.result()
        if self._stopped and not self.strategy.done:
            self._explain(result, "The callback stopped the run.")
        if self._caught is not None and result.x is None:
            result.message += f" The last failure was {self._caught}."
        return result

    @staticmethod
    def _explain(result: OptimizeResult, reason: str) -> None:
        result.message = f"{reason} {result.message.removeprefix(UNFINISHED).strip()}".strip()

    def __enter__(self) -> None:
        self.interruptible.hold()

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        try:
            if self._checkpoints is not None and self._intact:
                self._checkpoints.save()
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
        vars(error)["qcom_result"] = result = self.result()
        self._explain(result, f"{type(error).__name__} ended the run.")
        note = (
            f"The best value after {result.nfev} evaluations is {result.fun:.6g}. "
            "This exception's attribute qcom_result holds the result so far."
        )
        if self._checkpoints is not None:
            saved = self._checkpoints
            note += f" Run again to resume from evaluation {saved.saved_nfev} of {saved.path!r}."
        add_note(error, note)
