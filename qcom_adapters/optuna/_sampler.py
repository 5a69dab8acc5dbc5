"""The sampler: Optuna's interface, argument checks, and the parameters outside the search."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.storages import BaseStorage
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters._checks import whole_number
from qcom_adapters.core import AutoSettings, PaperSettings
from qcom_adapters.core.settings import for_host
from qcom_adapters.optuna._codec import NumericDistribution, check_range, middle, nearest
from qcom_adapters.optuna._outcome import CONSTRAINTS_ATTR, checked_constraints
from qcom_adapters.optuna._storage import storage_of, write_attr
from qcom_adapters.optuna._union import Distributions
from qcom_adapters.optuna._worker import Options, Worker

# Under Optuna's logger, so that optuna.logging.set_verbosity applies.
_logger = optuna.logging.get_logger("optuna.samplers.qcom")


@dataclasses.dataclass
class _Session:
    """What a sampler keeps in memory about one study."""

    worker: Worker
    just_synced: bool = False  # spares `sample_relative` a second read of the storage
    proposals: dict[int, dict[str, Any]] = dataclasses.field(default_factory=dict)
    reported: set[str] = dataclasses.field(default_factory=set)


class QCOMSampler(BaseSampler):
    """An Optuna sampler that runs M-QCOM over the parameters that the trials ask for.

    The search is kept in the study's storage, so threads, processes and later runs all advance
    the same one.

    Args:
        n_trials: The study's total number of trials, over all workers and runs. It paces the
            search and does not stop the study. Without it, the search runs in growing rounds.
        seed: Makes a sequential study repeatable. A seed already stored in the study wins.
        search_space: The distributions to search, by name; any other parameter is sampled
            independently. By default, every parameter seen so far is searched.
        settings: `AutoSettings` (the default) or `PaperSettings`. Settings already stored in the
            study win.
        independent_sampler: Samples the parameters that are not in the search, or not yet.
            By default they are drawn at random, and the first trial takes the middle of each range.
        warn_independent_sampling: Log one warning for each parameter that is sampled
            independently after the search has begun.
        constraints_func: Gives the constraint values of a complete or pruned trial; at most 0 is
            feasible. From Optuna 5.0 on, ``trial.set_constraint`` does the same.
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
    ) -> None:
        if constraints_func is not None and not callable(constraints_func):
            raise TypeError(
                f"constraints_func={constraints_func!r} is not usable: pass a function from a "
                "trial to its constraint values, or None."
            )
        if independent_sampler is not None and not isinstance(independent_sampler, BaseSampler):
            raise TypeError(
                f"independent_sampler={independent_sampler!r} is not usable: pass a sampler "
                "such as optuna.samplers.TPESampler(), or None."
            )
        self._options = Options(
            n_trials=None if n_trials is None else whole_number("n_trials", n_trials, 1),
            seed=None if seed is None else whole_number("seed", seed, 0),
            search_space=None if search_space is None else _checked_space(search_space),
            settings=None if settings is None else for_host(settings),
        )
        self._independent_sampler = independent_sampler
        self._warn_independent_sampling = warn_independent_sampling
        self._constraints_func = constraints_func
        self._forget_studies()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_lock", "_sessions")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._constraints_func = None  # pickles of 0.1.0 have none
        self.__dict__.update(state)
        self._forget_studies()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """The union of the parameters seen so far, or the declared `search_space`."""
        with self._session(study) as session:
            session.worker.sync(study)
            session.just_synced = True
            for number in [n for n in session.proposals if not session.worker.is_running(n)]:
                del session.proposals[number]
            return dict(session.worker.search.space.distributions)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        """Take the search's next candidate."""
        with self._session(study) as session:
            if not session.just_synced:
                session.worker.sync(study)
            session.just_synced = False
            if not search_space or not session.worker.search.started:
                return {}
            preset = trial.params.keys() | trial.system_attrs.get("fixed_params", {}).keys()
            params = session.worker.claim(study, trial, not preset.isdisjoint(search_space))
            params = {name: value for name, value in params.items() if name in search_space}
            session.proposals[trial.number] = params
            return dict(params)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Sample a parameter for which the candidate has no value, or none within its range."""
        check_range(param_name, param_distribution)
        with self._session(study) as session:
            proposal = session.proposals.get(trial.number)
            seed = session.worker.search.progress.seed
            if proposal is not None:
                if param_name in proposal and isinstance(param_distribution, NumericDistribution):
                    return nearest(proposal[param_name], param_distribution)
                self._report(session, trial, param_name)
        sampler = self._independent_sampler
        if sampler is None:
            if trial.number == 0 and isinstance(param_distribution, NumericDistribution):
                return middle(param_distribution)  # where the search would have begun
            # Seeded anew for each value, so that a resumed study repeats an unbroken one.
            sampler = RandomSampler(zlib.crc32(f"{seed}/{trial.number}/{param_name}".encode()))
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Pass the call on to the independent sampler."""
        if self._independent_sampler is not None:
            self._independent_sampler.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the constraints. Results are read from storage, as not every trial comes here."""
        if self._constraints_func is not None and state != TrialState.FAIL:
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

    def _forget_studies(self) -> None:
        self._lock = threading.Lock()
        # By storage and name, since separate in-memory studies all have the same id.
        self._sessions: weakref.WeakKeyDictionary[BaseStorage, dict[str, _Session]]
        self._sessions = weakref.WeakKeyDictionary()

    @contextlib.contextmanager
    def _session(self, study: Study) -> Iterator[_Session]:
        """The study's session, for one thread at a time."""
        if len(study.directions) > 1:
            raise ValueError(
                f"QCOMSampler optimizes one objective, but the study has {len(study.directions)} "
                "directions. Combine them into one value, or use optuna.samplers.NSGAIISampler."
            )
        with self._lock:
            sessions = self._sessions.setdefault(storage_of(study), {})
            # Put back only on success: after Ctrl-C halfway through, the storage is the truth.
            session = sessions.pop(study.study_name, None) or _Session(Worker(study, self._options))
            yield session
            sessions[study.study_name] = session

    def _report(self, session: _Session, trial: FrozenTrial, name: str) -> None:
        if not self._warn_independent_sampling or name in session.reported:
            return
        session.reported.add(name)
        reason = (
            "it is not in the declared `search_space`"
            if session.worker.search.space.declared
            else "no finished trial has used it yet; it joins the search once one has"
        )
        _logger.warning(
            f"The parameter `{name}` in Trial#{trial.number} is sampled independently, because "
            f"{reason}. Pass `warn_independent_sampling=False` to `QCOMSampler` to silence this."
        )


def _checked_space(search_space: Any) -> Distributions:
    """The declared distributions that leave something to search, in the order of their names."""
    fix = "pass a dict such as {'x': optuna.distributions.FloatDistribution(0, 1)}, or None."
    if not isinstance(search_space, Mapping):
        raise TypeError(f"search_space={search_space!r} is not usable: {fix}")
    if not search_space:
        raise ValueError(f"search_space={search_space!r} is empty: {fix}")
    for name, distribution in search_space.items():
        if not isinstance(name, str) or not isinstance(
            distribution, NumericDistribution | CategoricalDistribution
        ):
            raise TypeError(f"search_space[{name!r}]={distribution!r} is no distribution: {fix}")
        check_range(name, distribution)
    return {name: d for name, d in sorted(search_space.items()) if not d.single()}
