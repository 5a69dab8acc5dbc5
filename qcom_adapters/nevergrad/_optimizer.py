"""Nevergrad's optimizer protocol over a `QCOMStrategy`."""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property
from typing import Any, Literal

import numpy as np
from nevergrad.common import errors
from nevergrad.optimization import base, callbacks
from nevergrad.optimization.multiobjective import core as multiobjective
from nevergrad.parametrization import parameter as p
from numpy.typing import ArrayLike

from qcom_adapters._allowed import PATIENCE, allowed_point
from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array, whole_number
from qcom_adapters._pending import match_pending
from qcom_adapters.core import AutoSettings, QCOMStrategy, Settings, for_host
from qcom_adapters.nevergrad import _told
from qcom_adapters.nevergrad._layout import Layout
from qcom_adapters.space import tables

# Of the attributes that MQCOM adds to a pickle. The strategy inside has its own version.
# Up to version 3 there is no `_met_as`, which the next feasible result then sets.
_PICKLE_VERSION = 4
# What a Chaining or Portfolio passes on in place of NaN, +inf and anything larger.
_FAILED_LOSS = 5e20
# With fewer results, a candidate that was told several times counts by its plain mean.
_FEWEST_FOR_A_MODEL = 10


class MQCOM(base.Optimizer):  # type: ignore[misc]
    """Multipoint quasi-chaotic optimization, for any parametrization and one or several losses.

    Parameters
    ----------
    parametrization
        A dimension or a Parameter. The search starts at its value; where a side has no bound, it
        starts within three sigmas and follows the optimum from there.
    budget
        The evaluations to plan for. With None, the search goes on for as long as you ask.
    num_workers
        How many evaluations run at once. Any number works.
    settings
        `AutoSettings` (the default), or `PaperSettings`, which need bounds on every side.
    """

    # How the caller tells a result that breaks no constraint: with no `constraint_violation`, or
    # with one that is met. Only for the first kind of caller does leaving it out mean "feasible".
    _met_as: Literal["left out", "told"] | None = None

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
        self._no_hypervolume = True  # It is slow, and the search reads the losses themselves.

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.parametrization)

    @cached_property
    def _strategy(self) -> QCOMStrategy:
        """Built at first use, since users seed and describe the function after construction."""
        return self._new_strategy()

    def _new_strategy(self) -> QCOMStrategy:
        settings, layout = self._settings, self._layout
        declared_noisy = not self.parametrization.function.deterministic
        if declared_noisy and isinstance(settings, AutoSettings) and settings.noisy is None:
            settings = dataclasses.replace(settings, noisy=True)
        return QCOMStrategy(
            layout.variables,
            self.budget,
            x0=layout.x0,
            seed=int(self._rng.randint(2**32, dtype=np.uint32)),
            settings=settings,
            n_objectives=max(self.num_objectives, 1),
        )

    @cached_property
    def _record(self) -> _told.Told:
        told: _told.Told = {}
        if (old := self.__dict__.pop("_best", None)) is not None:  # All that format 1 kept.
            best = self._strategy.best
            _told.note(told, self._layout.row(old), old, np.array([best.fun]), best.violation)
        return told

    def ask(self) -> p.Parameter:
        """As `Optimizer.ask`. It never waits for a `tell`, and goes on past the budget."""
        if self._strategy.budget != self.budget:  # Users extend a run by setting `budget`.
            self._strategy.budget = self.budget
        self._heed_new_constraints()
        self._rejections = 0
        candidate = super().ask()
        self._ids.setdefault(candidate.uid, None)
        return candidate

    def _internal_ask_candidate(self) -> p.Parameter:
        strategy, layout = self._strategy, self._layout
        if self._rejections == PATIENCE and (found := self._any_allowed()) is not None:
            self._rejections += 1  # A tabu list may yet refuse it.
            self._ids[found.uid] = strategy.claim(None, layout.row(found))
            return found
        batch = strategy.ask(1)
        candidate = layout.candidate(batch.x[0])
        if layout.has_branches:
            strategy.amend(batch.ids, layout.without_unchosen(batch.x[0], candidate), warn=False)
        if self.skip_constraints or candidate.satisfies_constraints():
            self._ids[candidate.uid] = int(batch.ids[0])
        else:
            # Nevergrad will drop this candidate and ask again, without a word to us.
            strategy.reject(batch.ids, [_cheap_violations(candidate)])
            self._rejections += 1
        return candidate

    def _any_allowed(self) -> p.Parameter | None:
        variables, best = self._strategy.variables, self._strategy.best
        # On a grid, random points would repeat old ones, and the search's own do not.
        if not variables.n_continuous and (self._ids or self.num_tell):
            return None
        x = allowed_point(
            variables,
            best.x if best.violation == 0 else self._layout.x0,
            self._rng,
            start_is_allowed=best.violation == 0,
            allows=lambda x: self._layout.candidate(x).satisfies_constraints(),
        )
        return None if x is None else self._layout.candidate(x)

    def tell(
        self,
        candidate: p.Parameter,
        loss: Any,
        constraint_violation: ArrayLike | None = None,
        penalty_style: ArrayLike | None = None,
    ) -> None:
        """As `Optimizer.tell`. The search takes losses unclipped, and violations as no penalty."""
        with tables.collecting() as faults:
            loss = tables.read_numbers(loss, "loss", faults)
            given = tables.read_numbers(constraint_violation, "constraint_violation", faults)
        losses = float_array("loss", loss, "pass a number, or one for each objective").ravel()
        # A Portfolio or Chaining passes on a hypervolume, and leaves the losses on the candidate.
        theirs = getattr(candidate, "_losses", None)
        if theirs is not None and self.num_objectives != 1 and losses.size == 1:
            losses = theirs if self.num_objectives or losses[0] == candidate.loss else losses
        if losses.size > 1 and self.num_objectives == 1 and self.num_tell and not self._record:
            self._num_objectives = 0  # All so far failed, and so did not show the count.
        if losses.size == 1 and self.num_objectives > 1 and not np.isfinite(losses[0]):
            losses = losses.repeat(self.num_objectives)  # one failure stands for all
        fix = "pass a number for each constraint, positive if it is broken"
        violations = None if given is None else float_array("constraint_violation", given, fix)
        self._as_told = np.where(losses == _FAILED_LOSS, np.nan, losses), violations
        if violations is None and self._met_as == "told" and np.isfinite(self._as_told[0]).all():
            raise ValueError(
                "This result has no constraint_violation, and earlier feasible ones had: pass it "
                "again, with 0 for a constraint that is known to be met."
            )
        loss = losses.item() if losses.size == 1 else losses
        super().tell(candidate, loss, violations, penalty_style)
        for callback in self._callbacks.get("tell", ()):
            if isinstance(callback, callbacks.OptimizerDump):
                callback(self)  # Nevergrad called it before this result was recorded.

    def _num_objectives_set_callback(self) -> None:
        """Only the first tell says that there are several."""
        if self.num_objectives > 1:
            try:
                self._begin_anew()
            except ValueError:  # The settings do not allow them.
                self._num_objectives = 0
                raise

    def _begin_anew(self) -> None:
        """Replace the strategy by one that knows nothing but the candidates that are out."""
        new = self._new_strategy()
        if "_strategy" in vars(self):
            out = self._strategy.pending
            ids = {old: new.claim(None, x) for old, x in zip(out.ids, out.x, strict=True)}
            self._ids = {uid: ids.get(old) for uid, old in self._ids.items()}
        self._strategy = new

    def _lacks_constraints(self, candidate: p.Parameter) -> bool:
        return len(_cheap_constraints(candidate)) < len(_cheap_constraints(self.parametrization))

    def _heed_new_constraints(self) -> None:
        """Judge the candidates told so far by a cheap constraint that was registered since."""
        if self._record and self._lacks_constraints(next(iter(self._record.values()))[0]):
            self.skip_constraints = False  # Nevergrad sets it if the first ask finds none.
            self._begin_anew()
            self._strategy.assume_met()
            told, self._record = self._record, {}
            for old, _, losses, violation in told.values():
                candidate = self._layout.candidate(self._layout.row(old))
                candidate.loss, candidate._losses = old.loss, old._losses
                self._ids[candidate.uid] = None
                self._learn(candidate, losses, np.array([violation] if violation else []))

    def _internal_tell_candidate(self, candidate: p.Parameter, loss: float) -> None:
        losses, given = self._as_told  # `loss` is clipped, and has penalties added.
        violations, before = np.empty(0) if given is None else given.ravel(), self._met_as
        if np.isfinite(losses).all() and (violations <= 0).all():
            self._met_as = "told" if violations.size else before or "left out"
        if before == "left out" and self._met_as == "told":
            self._set_results_aside()
        else:
            self._strategy.assume_met()
        self._learn(candidate, losses, violations)

    def _set_results_aside(self) -> None:
        """They may be infeasible. At the next violation the strategy makes them hints."""
        told, count = list(self._record.values()), self._strategy.nfev
        self._begin_anew()
        self._record = {}
        for i, (candidate, _, losses, _) in enumerate(told):
            x = self._layout.row(candidate)
            self._strategy.observe(x, losses[None], charge=i < count, partial=True)

    def _learn(self, candidate: p.Parameter, losses: Floats, violations: Floats) -> None:
        x, told, asked = self._layout.row(candidate), self._record, candidate.uid in self._ids
        if not self.skip_constraints:
            judged = self._layout.candidate(x) if self._lacks_constraints(candidate) else candidate
            violations = np.concatenate([_cheap_violations(judged), violations])
        rows = violations[None] if violations.size else None
        own_id = self._ids.pop(candidate.uid, None)
        # Users who evaluate elsewhere often make a new candidate of the value that comes back.
        if not asked and (own_id := match_pending(self._strategy, x)) is not None:
            self._ids = {uid: out for uid, out in self._ids.items() if out != own_id}
        if own_id is not None:
            self._strategy.tell([own_id], losses[None], rows)
        else:
            # What a Chaining or Portfolio passes on is on top of the budget that it gave us.
            self._strategy.observe(x, losses[None], rows, charge=asked, partial=True)
        violation = float(np.maximum(violations, 0).sum())
        is_inside = self._layout.variables.contains(x[None])[0]
        if is_inside and np.isfinite(losses).all() and not np.isnan(violation):
            _told.note(told, x, candidate, losses, violation)
        _told.thin(told, self.num_tell)

    def recommend(self) -> p.Parameter:
        """The best candidate told, with its `loss`: the least infeasible one if none is feasible.

        Under noise the lowest loss is mostly luck, and this is the search's `recommended_x`. Its
        `loss` is then the value to expect there, whose error is `standard_error`.
        """
        self._heed_new_constraints()
        if self.num_objectives > 1 or not self._record:
            return super().recommend()
        if min(violation for *_, violation in self._record.values()) > 0:
            message = "No candidate has met the constraints. This is the least infeasible one."
            self._warn(message, errors.FailedConstraintWarning)
        return self._answer()[0] if self._strategy.noisy else _told.best(self._record)[0]

    @property
    def standard_error(self) -> float:
        """That of `recommend().loss`: 0 without noise, and NaN while it is unknown."""
        self._heed_new_constraints()
        return math.nan if self.num_objectives > 1 or not self._record else self._answer()[1]

    def _answer(self) -> tuple[p.Parameter, float]:
        """The core's recommendation and its error. Where it has none, the best by its mean loss."""
        (best,), result = _told.best(self._record), self._strategy.result()
        if not result.noisy:
            return best, float(result.standard_error)
        if result.feasible and self.num_tell >= _FEWEST_FOR_A_MODEL:
            estimate = self._layout.candidate(result.recommended_x)
            if estimate.satisfies_constraints() and math.isfinite(result.recommended_fun):
                estimate.loss = float(result.recommended_fun)
                return estimate, float(result.standard_error)
        return best, math.nan

    def pareto_front(
        self, size: int | None = None, subset: str = "random", subset_tentatives: int = 12
    ) -> list[p.Parameter]:
        """As `Optimizer.pareto_front`. Infeasible candidates are on it only if all of them are."""
        if self.num_objectives <= 1:
            return [self.recommend()]
        candidates = _told.best(self._record)
        if size is None or size >= len(candidates):
            return candidates
        front = multiobjective.ParetoFront(seed=self._rng)
        for candidate in candidates:
            front.add_to_pareto(candidate)
        reference = self._hypervolume_pareto._upper_bounds
        front._hypervolume = multiobjective.HypervolumeIndicator(reference)
        return list(front.get_front(size, subset, subset_tentatives))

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
        state.pop("_latest", None)  # Up to version 3, a copy of results that the strategy has too.
        self.__dict__.update(state, _no_hypervolume=True)


class ParametrizedMQCOM(base.ConfiguredOptimizer):  # type: ignore[misc]
    """MQCOM with the given settings, for use wherever Nevergrad takes an optimizer class.

    `ParametrizedMQCOM(settings).set_name("MyMQCOM", register=True)` also adds it to the registry.
    """

    def __init__(self, settings: Settings | None = None) -> None:
        super().__init__(MQCOM, {"settings": settings})


def _cheap_constraints(candidate: p.Parameter) -> list[tuple[Any, p.Parameter]]:
    """Each cheap constraint, at any depth, with the parameter that it checks."""
    nodes = (node for _, node in p.helpers.flatten(candidate))
    return [(check, node) for node in nodes for check in node._constraint_checkers]


def _cheap_violations(candidate: p.Parameter) -> list[float]:
    """One number for each cheap constraint; positive where it is broken."""
    answers = [check(node.value) for check, node in _cheap_constraints(candidate)]
    return [float(not ok) if isinstance(ok, bool | np.bool_) else -ok for ok in answers]
