"""Nevergrad's optimizer protocol over a `QCOMStrategy`."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
from nevergrad.optimization import base
from nevergrad.parametrization import parameter as p
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array, whole_number
from qcom_adapters.core import AutoSettings, QCOMStrategy
from qcom_adapters.core.settings import Settings, for_host
from qcom_adapters.nevergrad._layout import Layout

# Of the attributes that MQCOM adds to a pickle. The strategy inside has its own version.
_PICKLE_VERSION = 1
# What Nevergrad's `tell` puts in place of NaN, +inf and anything larger.
_FAILED_LOSS = 5e20


class MQCOM(base.Optimizer):  # type: ignore[misc]
    """Multipoint quasi-chaotic optimization, for any single-objective parametrization.

    Parameters
    ----------
    parametrization
        A dimension or a Parameter. The search starts at its value; where a side has no bound, it
        starts within three sigmas and follows the optimum from there.
    budget
        The evaluations to plan for. With None, the search runs in rounds of growing length.
    num_workers
        How many evaluations run at once. Any number works.
    settings
        `AutoSettings` (the default), or `PaperSettings`, which need bounds on every side.
    """

    def __init__(
        self,
        parametrization: int | p.Parameter,
        budget: int | None = None,
        num_workers: int = 1,
        *,
        settings: Settings | None = None,
    ) -> None:
        budget = None if budget is None else whole_number("budget", budget, 1)
        super().__init__(parametrization, budget=budget, num_workers=num_workers)
        self._settings = for_host(settings)
        # The strategy's id of each candidate that is out, by uid: siblings share `_meta`.
        # None marks one that went out on our budget without being ours, such as a suggestion.
        self._ids: dict[str, int | None] = {}
        self._told_violations: list[float] = []
        self._best: p.Parameter | None = None

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.parametrization)

    @cached_property
    def _strategy(self) -> QCOMStrategy:
        """Built at first use, since users seed and describe the function after construction."""
        settings = self._settings
        declared_noisy = not self.parametrization.function.deterministic
        if declared_noisy and isinstance(settings, AutoSettings) and settings.noisy is None:
            settings = dataclasses.replace(settings, noisy=True)
        seed = int(self._rng.randint(2**32, dtype=np.uint32))
        layout = self._layout
        return QCOMStrategy(
            layout.variables, self.budget, x0=layout.x0, seed=seed, settings=settings
        )

    def ask(self) -> p.Parameter:
        """As `Optimizer.ask`. It never waits for a `tell`, and goes on past the budget."""
        if self._strategy.budget != self.budget:  # Users extend a run by setting `budget`.
            self._strategy.engine.budget = self.budget
        candidate = super().ask()
        self._ids.setdefault(candidate.uid, None)
        return candidate

    def _internal_ask_candidate(self) -> p.Parameter:
        batch = self._strategy.ask(1)
        candidate = self._layout.candidate(batch.x[0])
        if self.skip_constraints or candidate.satisfies_constraints():
            self._ids[candidate.uid] = int(batch.ids[0])
        else:
            # Nevergrad will drop this candidate and ask again, without a word to us.
            self._strategy._reject(batch.ids, [_cheap_violations(candidate)])
        return candidate

    def tell(
        self,
        candidate: p.Parameter,
        loss: Any,
        constraint_violation: ArrayLike | None = None,
        penalty_style: ArrayLike | None = None,
    ) -> None:
        """As `Optimizer.tell`. The search takes violations as they are, not as a penalty."""
        # A Portfolio or Chaining passes on a hypervolume, and leaves the losses on the candidate.
        for losses in (loss, getattr(candidate, "_losses", None)):
            if isinstance(losses, list | tuple | np.ndarray) and np.size(losses) > 1:
                raise ValueError(
                    f"MQCOM minimizes one objective, but loss is {losses!r}. Combine them into "
                    "one number, or use a multi-objective optimizer such as DE."
                )
        self._told_violations = []
        if constraint_violation is not None:
            fix = "pass a number for each constraint, positive if it is broken"
            told = float_array("constraint_violation", constraint_violation, fix)
            self._told_violations = told.ravel().tolist()
        super().tell(candidate, loss, constraint_violation, penalty_style)

    def _internal_tell_candidate(self, candidate: p.Parameter, loss: float) -> None:
        # `loss` has Nevergrad's penalties added; the candidate has it as it was told.
        value = candidate.loss if candidate.loss < _FAILED_LOSS else np.nan
        violations = [] if self.skip_constraints else _cheap_violations(candidate)
        violations += self._told_violations
        rows: Floats | None = np.array([violations], dtype=float) if violations else None
        engine = self._strategy.engine
        before = (engine.best.violation, engine.best.value)
        asked = candidate.uid in self._ids
        own_id = self._ids.pop(candidate.uid, None)
        if own_id is not None:
            self._strategy._tell(own_id, value, rows, self._layout.inactive(candidate))
        else:
            # What a Chaining or Portfolio passes on is on top of the budget that it gave us.
            x = self._layout.row(candidate)[None]
            engine.observe(x, np.array([value]), rows, charge=asked)
        if (engine.best.violation, engine.best.value) != before:
            self._best = candidate

    def recommend(self) -> p.Parameter:
        """The best candidate told, with its `loss`: the least infeasible one if none is feasible.

        If the function is declared noisy, the lowest loss is mostly luck: this is then the
        search's estimate of the optimum, which has no `loss`.
        """
        if self.num_tell and getattr(self._strategy.engine.settings, "noisy", None):
            result = self._strategy.result()
            if result.feasible:
                candidate = self._layout.candidate(result.recommended_x)
                if candidate.satisfies_constraints():
                    return candidate
        # Nevergrad's own pick can be a failure (-inf) or infeasible, and is lost under a tabu list.
        return super().recommend() if self._best is None else self._best

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_layout"}
        return {**state, "qcom_version": _PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("qcom_version")
        if version > _PICKLE_VERSION:
            raise ValueError(
                f"This MQCOM was dumped in format {version}, and this release reads up to "
                f"{_PICKLE_VERSION}. Upgrade qcom-adapters."
            )
        self.__dict__.update(state)


class ParametrizedMQCOM(base.ConfiguredOptimizer):  # type: ignore[misc]
    """MQCOM with the given settings, for use wherever Nevergrad takes an optimizer class.

    `ParametrizedMQCOM(AutoSettings(n_points=20)).set_name("WideMQCOM", register=True)` also adds
    it to the registry.
    """

    def __init__(self, settings: Settings | None = None) -> None:
        super().__init__(MQCOM, {"settings": settings})


def _cheap_violations(candidate: p.Parameter) -> list[float]:
    """One number for each cheap constraint, at any depth; positive where it is broken."""
    answers = [
        check(node.value)
        for _, node in p.helpers.flatten(candidate)
        for check in node._constraint_checkers
    ]
    return [float(not ok) if isinstance(ok, bool | np.bool_) else -ok for ok in answers]
