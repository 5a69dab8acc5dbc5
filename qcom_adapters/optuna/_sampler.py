"""The sampler: Optuna's interface, and the checks of its arguments."""

from __future__ import annotations

import contextlib
import math
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler
from optuna.storages import BaseStorage
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters._checks import real_number, shown, whole_number
from qcom_adapters.core import AutoSettings, EarlierStudy, PaperSettings, for_host, read_earlier
from qcom_adapters.optuna._codec import (
    Distributions,
    NumericDistribution,
    has_finite_range,
    keys_of,
)
from qcom_adapters.optuna._format import FAILED_ATTR
from qcom_adapters.optuna._outcome import checked_constraints
from qcom_adapters.optuna._planner import Planner
from qcom_adapters.optuna._recommend import recommended_params
from qcom_adapters.optuna._result import study_result
from qcom_adapters.optuna._storage import CONSTRAINTS_ATTR, fixed_params, storage_of, write_attr
from qcom_adapters.optuna._worker import Options, Worker

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class QCOMSampler(BaseSampler):
    """An Optuna sampler that runs M-QCOM over the parameters that the trials ask for.

    The search is kept in the study's storage, so threads, processes and later runs all advance
    the same one.

    Args:
        n_trials: The study's total number of trials, over all workers and runs. It paces the
            search and does not stop the study.
        seed: Makes a sequential study repeatable. A seed already stored in the study wins.
        search_space: The distributions to search, by name; any other parameter is sampled
            independently. By default, those that the trials keep asking for are searched.
        settings: `AutoSettings` (the default) or `PaperSettings`. Settings already stored in the
            study win.
        independent_sampler: Samples the parameters that are not in the search, or not yet.
            By default they are spread over their ranges, and the first trial takes the middle.
        warn_independent_sampling: Log one warning for each parameter that is sampled
            independently after the search has begun.
        constraints_func: Gives the constraint values of a complete or pruned trial; at most 0 is
            feasible. From Optuna 5.0 on, ``trial.set_constraint`` does the same.
        max_time: The seconds that all trials may take together. It paces the search and makes it
            prefer cheap trials, and does not stop the study. A trial's cost is its user attribute
            ``"seconds"``, or else its duration.
        earlier: Studies of related problems, results of `minimize` with their log, or pairs of
            dicts and values. They are hints, and are not stored: pass them again on resuming.
    """

    def __init__(
        self,
        n_trials: int | None = None,
        *,
        seed: int | None = None,
        search_space: Mapping[str, BaseDistribution] | None = None,
        settings: AutoSettings | PaperSettings | None = None,
        independent_sampler: BaseSampler | None = None,
        warn_independent_sampling: bool = True,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        max_time: float | None = None,
        earlier: Any = None,
    ) -> None:
        if constraints_func is not None and not callable(constraints_func):
            raise TypeError(
                f"constraints_func={shown(constraints_func)} is not usable: pass a function from a "
                "trial to its constraint values, or None."
            )
        if independent_sampler is not None and not isinstance(independent_sampler, BaseSampler):
            raise TypeError(
                f"independent_sampler={shown(independent_sampler)} is not usable: pass a sampler "
                "such as optuna.samplers.TPESampler(), or None."
            )
        if max_time is not None:
            max_time = real_number("max_time", max_time, 0, math.inf, "(]")
        self._options = Options(
            n_trials=None if n_trials is None else whole_number("n_trials", n_trials, 1),
            seed=None if seed is None else whole_number("seed", seed, 0, math.inf),
            search_space=None if search_space is None else _checked_space(search_space),
            settings=None if settings is None else for_host(settings),
            max_time=None if max_time == math.inf else max_time,
            earlier=_checked_earlier(earlier, settings),
        )
        self._independent_sampler = independent_sampler
        self._warn_independent_sampling = warn_independent_sampling
        self._constraints_func = constraints_func
        self._forget_studies()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_lock", "_planners")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._constraints_func = None  # pickles of 0.1.0 have none
        self.__dict__.update(state)
        self._forget_studies()

    def recommend(self, study: Study) -> dict[str, Any]:
        """Return the parameters to use: the best trial's, or under noise the better bet.

        With several objectives they are those of a compromise among ``study.best_trials``.
        The study is only read. Raises ValueError if no complete trial is feasible.
        """
        return recommended_params(self._reader(study))

    def result(self, study: Study) -> OptimizeResult:
        """Return the fields of ``QCOMStrategy.result``, in the study's own directions and names.

        ``x`` and ``fun`` are the best trial's. ``recommended_x`` is what ``recommend`` returns, and
        ``recommended_fun`` and ``standard_error`` say what to expect of it. The study is only read.
        """
        return study_result(self._reader(study))

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """The parameters that the trials keep asking for, or the declared `search_space`."""
        with self._planner(study) as planner:
            return planner.space(study)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        """Take the search's next candidate."""
        with self._planner(study) as planner:
            return planner.propose(study, trial, search_space)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Fit the candidate's value to this distribution, or sample one if it has none."""
        _check_range(param_name, param_distribution)
        with self._planner(study) as planner:
            return planner.value(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Pass the call on to the independent sampler."""
        if self._independent_sampler is not None:
            self._independent_sampler.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the constraints. Results are read from storage, as not every trial comes here."""
        if state == TrialState.FAIL:
            write_attr(study, trial, FAILED_ATTR, trial.number)
        elif self._constraints_func is not None:
            constraints = None  # how Optuna marks a trial whose `constraints_func` raised
            try:
                constraints = checked_constraints(self._constraints_func(trial), trial)
            finally:
                write_attr(study, trial, CONSTRAINTS_ATTR, constraints)
        if self._independent_sampler is not None:
            self._independent_sampler.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """Reseed the independent sampler only: threads share the search, and differ by slot."""
        if self._independent_sampler is not None:
            self._independent_sampler.reseed_rng()

    def _reader(self, study: Study) -> Worker:
        """A worker of its own that knows all trials, so that the running search is left alone."""
        if not isinstance(study, Study):
            raise TypeError(f"study={shown(study)} is not usable: pass an Optuna study.")
        worker = Worker(study, self._options)
        worker.sync(study)
        worker.advance(keys_of(fixed_params(study)))
        return worker

    def _forget_studies(self) -> None:
        self._lock = threading.Lock()
        # By storage and name, since separate in-memory studies all have the same id.
        self._planners: weakref.WeakKeyDictionary[BaseStorage, dict[Hashable, Planner]]
        self._planners = weakref.WeakKeyDictionary()

    @contextlib.contextmanager
    def _planner(self, study: Study) -> Iterator[Planner]:
        """The study's planner, for one thread at a time."""
        with self._lock:
            planners = self._planners.setdefault(storage_of(study), {})
            # Put back only on success: after Ctrl-C halfway through, the storage is the truth.
            key = study.study_name, tuple(study.directions)
            planner = planners.pop(key, None) or Planner(
                Worker(study, self._options),
                self._independent_sampler,
                self._warn_independent_sampling,
            )
            yield planner
            planners[key] = planner


def _check_range(name: str, distribution: BaseDistribution) -> None:
    if not has_finite_range(distribution):
        raise ValueError(f"Parameter {name!r}, {distribution}, is not bounded: give finite ends.")


def _checked_earlier(earlier: Any, settings: Any) -> list[EarlierStudy]:
    studies = read_earlier(earlier)
    if studies and isinstance(settings, PaperSettings):
        raise ValueError(
            "earlier has no effect with PaperSettings, which uses no model: "
            "leave it out, or use the default settings."
        )
    for study in studies:
        if not all(isinstance(point, Mapping) for point in study.points):
            raise TypeError(f"{study.label} has points without names: give each as a dict.")
    return studies


def _checked_space(search_space: Any) -> Distributions:
    """The declared distributions that leave something to search, in the order of their names."""
    fix = "pass a dict such as {'x': optuna.distributions.FloatDistribution(0, 1)}, or None."
    if not isinstance(search_space, Mapping):
        raise TypeError(f"search_space={shown(search_space)} is not usable: {fix}")
    if not search_space:
        raise ValueError(f"search_space={shown(search_space)} is empty: {fix}")
    for name, distribution in search_space.items():
        if not isinstance(name, str) or not isinstance(
            distribution, NumericDistribution | CategoricalDistribution
        ):
            raise TypeError(
                f"search_space[{name!r}]={shown(distribution)} is no distribution: {fix}"
            )
        _check_range(name, distribution)
    return {name: d for name, d in sorted(search_space.items()) if not d.single()}
