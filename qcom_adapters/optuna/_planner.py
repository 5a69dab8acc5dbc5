"""The values that each running trial gets: the search's candidate, and draws for the rest."""

from __future__ import annotations

import dataclasses
import functools
import math
import zlib
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial

from qcom_adapters.core import PaperSettings
from qcom_adapters.optuna import _codec
from qcom_adapters.optuna._codec import Distributions, key_of, keys_of
from qcom_adapters.optuna._pinned import pinned_params
from qcom_adapters.optuna._repeats import Path, avoid_repeats, count_points
from qcom_adapters.optuna._storage import ENQUEUED_ATTR, fixed_params, vouch_for
from qcom_adapters.optuna._worker import Worker

# Under Optuna's logger, so that optuna.logging.set_verbosity applies.
_logger = optuna.logging.get_logger("optuna.samplers.qcom")
# The latest trials that a plan is compared with. The core's own memory reaches further back.
_COMPARED_TRIALS = 1000
# Drawn values come in mirrored pairs, and this many pairs in a row cover a range evenly.
_PAIRS = 4
# With no `n_trials`, a space of up to so many points is taken to be gone through, as in the core.
_SMALL_SPACE = 40


@dataclasses.dataclass
class _Plan:
    candidate: dict[str, Any] = dataclasses.field(default_factory=dict)  # the search's own values
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    handed_over: dict[str, Any] = dataclasses.field(default_factory=dict)  # by `propose`
    expected: Distributions = dataclasses.field(default_factory=dict)  # by the check for repeats
    given: Distributions = dataclasses.field(default_factory=dict)  # by `value`, so far
    is_repeat: bool = False  # whether the search asks a finished trial again on purpose


class Planner:
    """One sampler's running trials in one study."""

    def __init__(self, worker: Worker, independent: BaseSampler | None, warns: bool) -> None:
        self._worker, self._independent, self._warns = worker, independent, warns
        self._plans: dict[int, _Plan] = {}
        self._suggested: Distributions = {}  # as the objective itself gave them

    def space(self, study: Study) -> Distributions:
        """The relative search space. It may be out of date: `value` answers for what it lacks."""
        worker = self._worker
        if worker.search is None:
            worker.sync(study)
        space = worker.space() if worker.search is None else worker.search.codec.distributions
        return {name: d for name, d in space.items() if not d.single()}

    def propose(self, study: Study, trial: FrozenTrial, space: Distributions) -> dict[str, Any]:
        """Plan the trial, and return those of its values that Optuna can hand out unasked."""
        worker = self._worker
        worker.sync(study)
        self._plans = {n: self._plans[n] for n in worker.index.unfinished if n in self._plans}
        plan = self._plans[trial.number] = _Plan()
        pinned = pinned_params(study, worker.index.trials, trial.number)
        tag = worker.advance(pinned, but=trial.number)
        if tag is not None and worker.search is not None:
            steered = not _preset(trial).keys().isdisjoint(worker.search.codec.free)
            plan.candidate = worker.claim(
                study, trial, tag._replace(steered=steered), _preset(trial)
            )
            plan.values = dict(plan.candidate)
            plan.is_repeat = not steered and self._is_meant_to_repeat(plan.candidate)
        if _preset(trial) or not worker.index.survey.has_steady_float(plan.values):
            self._avoid_repeats(study, trial, plan, {})  # elsewhere the core sees every repeat
        # Optuna raises if a value comes with other categories than the objective's, as those of a
        # stored or added trial may be. So each parameter goes through `value` until they agree.
        # So does one whose range moves, since only then can we see whether it leads to a repeat.
        plan.handed_over = {
            name: value
            for name, value in plan.values.items()
            if name in space and _codec.is_compatible(space[name], self._suggested.get(name))
            if _codec.fits(value, space[name]) and name not in worker.index.survey.varied
        }
        return dict(plan.handed_over)

    def value(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        """The planned value of a parameter, moved into its range; or else one that is drawn."""
        plan = self._plans.setdefault(trial.number, _Plan())
        if name not in self._suggested:
            self._meet(study, trial, name, distribution)
        self._suggested[name] = distribution
        plan.handed_over.pop(name, None)  # Optuna has turned that value down
        if name not in plan.values or not _codec.fits(plan.values[name], distribution):
            if self._independent is not None:
                return self._independent.sample_independent(study, trial, name, distribution)
            plan.values[name] = self._draw(trial.number, name, distribution)
            if _codec.count_levels(distribution) < math.inf:
                self._worker.index.refresh(study)
                self._avoid_repeats(study, trial, plan, {name: distribution})
        elif plan.expected.get(name, distribution) != distribution:
            if _codec.fits(plan.candidate.get(name, math.nan), distribution):
                plan.values[name] = plan.candidate[name]
            self._avoid_repeats(study, trial, plan, {name: distribution})
        plan.given[name] = distribution
        return _codec.nearest(plan.values[name], distribution)

    def _meet(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> None:
        """What is done when the objective first asks this sampler for a parameter."""
        search, paths = self._worker.search, self._worker.index.paths
        if isinstance(distribution, CategoricalDistribution):
            stored = next((p.distributions[name] for p in paths if name in p.distributions), None)
            if key_of(getattr(stored, "choices", None)) == key_of(distribution.choices):
                vouch_for(study, name, distribution)
        is_late = bool(self._plans[trial.number].candidate)
        if self._warns and is_late and search and name not in search.codec.distributions:
            reason = (
                "it is not in the declared `search_space`"
                if search.progress.declared
                else "it is new; it joins the search once finished trials have used it"
            )
            _logger.warning(
                f"The parameter `{name}` in Trial#{trial.number} is sampled independently, because "
                f"{reason}. Pass `warn_independent_sampling=False` to `QCOMSampler` to silence it."
            )

    def _is_meant_to_repeat(self, candidate: dict[str, Any]) -> bool:
        """Whether the candidate is a finished trial, to test for noise or to average it out.

        The core makes no test in a space that needs every trial, but it cannot count the points
        of one with branches or narrowed ranges.
        """
        search, index, keys = self._worker.search, self._worker.index, keys_of(candidate)
        assert search is not None
        paths = [p for p in index.paths[-_COMPARED_TRIALS:] if p.keys and not p.is_running]
        if not any(path.keys.items() <= keys.items() for path in paths):
            return False
        if search.strategy.noisy:
            return True
        n_points = count_points(paths)
        is_plain = n_points == search.strategy.variables.n_points()
        return is_plain or n_points > (search.progress.n_trials or _SMALL_SPACE)

    def _avoid_repeats(
        self, study: Study, trial: FrozenTrial, plan: _Plan, ranges: Distributions
    ) -> None:
        """Keep the plan off the other trials. The objective is known to ask for `ranges`."""
        if plan.is_repeat:
            return
        search, paths = self._worker.search, self._worker.index.paths
        first = max(len(paths) - _COMPARED_TRIALS, 0)
        others = paths[first:]
        if search is not None:
            # To the search, a range that moves or a parameter that it lacks looks like noise.
            known = search.codec.distributions.keys() - self._worker.index.survey.varied
            is_noisy = search.strategy.noisy and all(path.keys.keys() <= known for path in others)
            if is_noisy or isinstance(search.strategy.settings, PaperSettings):
                return
        # Another thread's trial may have values that it has yet to store.
        for number, other in self._plans.items():
            if first <= number < len(paths) and (path := paths[number]).is_running:
                keys = {} if other is plan else keys_of(other.values) | path.keys
                others[number - first] = Path(keys, path.distributions | other.given, True)
        locked = keys_of(plan.handed_over | fixed_params(study) | _preset(trial))
        draw = None if self._independent else functools.partial(self._draw, trial.number)
        others = [path.within(ranges) for path in others if path.keys]
        plan.expected = avoid_repeats(plan.values, locked, others, draw)

    def _draw(self, number: int, name: str, distribution: BaseDistribution) -> Any:
        """An earlier study's best or the middle for trial 0, and then mirrored Latin pairs.

        It depends on the trial's number alone, so workers need no word from each other.
        """
        for earlier in self._worker.extras.earlier if number == 0 else ():
            if best := _codec.earlier_best(earlier, name, distribution):
                return best[0]
        if number == 0 and not isinstance(distribution, CategoricalDistribution):
            return _codec.at_share(0.5, distribution)
        block, place = divmod(number - 1, 2 * _PAIRS)
        rng = np.random.default_rng([self._worker.seed, zlib.crc32(name.encode()), block + 1])
        offsets = (rng.permutation(_PAIRS) + rng.random(_PAIRS)) * rng.choice([-1, 1], _PAIRS)
        offset = (-1) ** place * offsets[place // 2] / (2 * _PAIRS)
        return _codec.at_share(0.5 + offset, distribution)


def _preset(trial: FrozenTrial) -> dict[str, Any]:
    """The values that were enqueued for the trial, and those that it already has."""
    return {**trial.system_attrs.get(ENQUEUED_ATTR, {}), **trial.params}
