"""The values that each running trial gets: the search's candidate, and draws for the rest."""

from __future__ import annotations

import dataclasses
import functools
import math
import zlib
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.study import Study
from optuna.trial import FrozenTrial

from qcom_adapters.core import PaperSettings
from qcom_adapters.optuna import _codec
from qcom_adapters.optuna._codec import Distributions, key_of
from qcom_adapters.optuna._repeats import Path, avoid_repeats
from qcom_adapters.optuna._storage import vouch_for
from qcom_adapters.optuna._worker import Worker

# The latest trials that a plan is compared with. The core's own memory reaches further back.
_COMPARED_TRIALS = 1000
# Drawn values come in mirrored pairs, and this many pairs in a row cover a range evenly.
_PAIRS = 4


@dataclasses.dataclass
class _Plan:
    offered: set[str] = dataclasses.field(default_factory=set)  # as the relative search space
    has_candidate: bool = False
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    given: Distributions = dataclasses.field(default_factory=dict)  # by `value`, so far


class Planner:
    """One sampler's running trials in one study. Unless it `draws`, it has only candidates."""

    def __init__(self, worker: Worker, draws: bool) -> None:
        self._worker, self._draws = worker, draws
        self._plans: dict[int, _Plan] = {}
        self._suggested: Distributions = {}  # as the objective itself gave them
        self._reported: set[str] = set()
        self._space: Distributions = {}

    def offer(self, study: Study, trial: FrozenTrial) -> Distributions:
        """The relative search space. It tells `propose` what a `PartialFixedSampler` took out."""
        if not self._space:
            self._worker.sync(study)
            self._space = self._worker.space()
        space = {name: d for name, d in self._space.items() if not d.single()}
        self._plans[trial.number] = _Plan(offered=set(space))
        return space

    def propose(self, study: Study, trial: FrozenTrial, space: Distributions) -> dict[str, Any]:
        """Plan the trial, and return those of its values that Optuna can hand out unasked."""
        worker = self._worker
        worker.sync(study)
        self._plans = {n: self._plans[n] for n in worker.ledger.unfinished if n in self._plans}
        plan = self._plans.setdefault(trial.number, _Plan())
        if (tag := worker.advance(plan.offered.difference(space), but=trial.number)) is not None:
            assert worker.search is not None
            steered = not _preset(trial).keys().isdisjoint(worker.search.codec.free)
            plan.values = worker.claim(study, trial, tag._replace(steered=steered))
            plan.has_candidate, self._space = True, worker.search.codec.distributions
        self._avoid_repeats(trial, plan)
        # Optuna raises if a value comes with other categories than the objective's, as those of a
        # stored or added trial may be. So each parameter goes through `value` until they agree.
        return {
            name: value
            for name, value in plan.values.items()
            if name in space and _codec.is_compatible(space[name], self._suggested.get(name))
            if not math.isnan(_codec.to_number(value, space[name]))
        }

    def value(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> list[Any]:
        """The value of one parameter, in a list; an empty list leaves it to another sampler."""
        plan = self._plans.setdefault(trial.number, _Plan())
        if name not in self._suggested and self._is_stored_as_lists(name, distribution):
            vouch_for(study, name, distribution)
        self._suggested[name] = distribution
        if name not in plan.values or math.isnan(_codec.to_number(plan.values[name], distribution)):
            if not self._draws:
                return []
            plan.values[name] = self._draw(trial.number, name, distribution)
            if _codec.count_levels(distribution) < math.inf:
                self._worker.ledger.refresh(study)
                self._avoid_repeats(trial, plan)
        plan.given[name] = distribution
        value = plan.values[name]
        if isinstance(value, int) and isinstance(distribution, IntDistribution):
            return [_codec.nearest(value, distribution)]  # a float would round a huge one
        return [_codec.nearest(_codec.to_number(value, distribution), distribution)]

    def news_of_unsearched(self, trial: FrozenTrial, name: str) -> str | None:
        """Why the search has no value for this parameter, the first time that it has none."""
        plan, search = self._plans.get(trial.number), self._worker.search
        if plan is None or not plan.has_candidate or search is None:
            return None
        if name in search.codec.distributions or name in self._reported:
            return None
        self._reported.add(name)
        if search.progress.declared:
            return "it is not in the declared `search_space`"
        return "it is new; it joins the search once finished trials have used it"

    def _is_stored_as_lists(self, name: str, distribution: BaseDistribution) -> bool:
        if not isinstance(distribution, CategoricalDistribution):
            return False
        paths = self._worker.ledger.paths
        stored = next((p.distributions[name] for p in paths if name in p.distributions), None)
        is_alike = key_of(getattr(stored, "choices", None)) == key_of(distribution.choices)
        return is_alike and stored != distribution

    def _avoid_repeats(self, trial: FrozenTrial, plan: _Plan) -> None:
        search, paths = self._worker.search, self._worker.ledger.paths
        locked = {name: key_of(value) for name, value in _preset(trial).items()}
        if search is not None:
            if search.strategy.noisy or isinstance(search.strategy.settings, PaperSettings):
                return
            locked = search.codec.fixed | locked
        first = max(len(paths) - _COMPARED_TRIALS, 0)
        others = paths[first:]
        # Another thread's trial may have values that it has yet to store.
        for number, other in self._plans.items():
            if first <= number < len(paths) and (path := paths[number]).is_running:
                keys = {name: key_of(value) for name, value in other.values.items()} | path.keys
                others[number - first] = Path(keys, path.distributions | other.given, True)
        if trial.number >= first:
            del others[trial.number - first : trial.number - first + 1]
        draw = functools.partial(self._draw, trial.number) if self._draws else None
        avoid_repeats(plan.values, locked, [path for path in others if path.keys], draw)

    def _draw(self, number: int, name: str, distribution: BaseDistribution) -> Any:
        """The middle for trial 0, and then mirrored pairs from a Latin hypercube.

        It depends on the trial's number alone, so workers need no word from each other.
        """
        if number == 0 and isinstance(distribution, _codec.NumericDistribution):
            return _codec.at_share(0.5, distribution)
        block, place = divmod(number - 1, 2 * _PAIRS)
        rng = np.random.default_rng([self._worker.seed, zlib.crc32(name.encode()), block + 1])
        offsets = (rng.permutation(_PAIRS) + rng.random(_PAIRS)) * rng.choice([-1, 1], _PAIRS)
        return _codec.at_share(
            0.5 + (-1) ** place * offsets[place // 2] / (2 * _PAIRS), distribution
        )


def _preset(trial: FrozenTrial) -> dict[str, Any]:
    """The values that were enqueued for the trial, and those that it already has."""
    return {**trial.system_attrs.get("fixed_params", {}), **trial.params}
