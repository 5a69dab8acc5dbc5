"""Every use of Optuna's private attributes.

Optuna has no public way to write a system attribute, and under ``HyperbandPruner`` the study that
a sampler is given shows one bracket only. So we go to the storage.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.pruners import BasePruner, PatientPruner
from optuna.samplers import PartialFixedSampler
from optuna.storages import BaseStorage, InMemoryStorage
from optuna.study import Study
from optuna.trial import FrozenTrial

# The system attributes in which Optuna keeps enqueued values, and those of a `constraints_func`.
ENQUEUED_ATTR, CONSTRAINTS_ATTR = "fixed_params", "constraints"


def storage_of(study: Study) -> BaseStorage:
    """The storage that holds the study."""
    return study._storage


def write_attr(study: Study, trial: FrozenTrial, key: str, value: Any) -> None:
    """Set a system attribute of a running trial."""
    study._storage.set_trial_system_attr(trial._trial_id, key, value)


def fixed_params(study: Study) -> dict[str, Any]:
    """What the ``PartialFixedSampler`` around us fixes, if there is one, or several."""
    sampler, fixed = study.sampler, dict[str, Any]()
    while isinstance(sampler, PartialFixedSampler):
        fixed = sampler._fixed_params | fixed
        sampler = sampler._base_sampler
    return fixed


def innermost_pruner(study: Study) -> BasePruner | None:
    """The study's pruner, or the one that a ``PatientPruner`` wraps."""
    pruner: BasePruner | None = study.pruner
    while isinstance(pruner, PatientPruner):
        pruner = pruner._wrapped_pruner
    return pruner


def vouch_for(study: Study, name: str, distribution: BaseDistribution) -> None:
    """Tell a database's cache that this is the stored distribution of a parameter.

    Optuna 5 would compare it with a copy read from JSON, and refuse tuples for not being lists.
    """
    cache = getattr(study._storage, "_studies", {}).get(study._study_id)
    getattr(cache, "param_distribution", {}).setdefault(name, distribution)


def trial_reader(study: Study) -> Callable[[int], FrozenTrial | None]:
    """A function from a number to that trial as it is now, or to None past the last one."""
    storage, study_id = study._storage, study._study_id
    # On a database this is one round trip, which fetches only what changed. In memory, copying the
    # list of trials would be the one cost that grows with the study.
    is_local = isinstance(storage, InMemoryStorage)
    trials = [] if is_local else storage.get_all_trials(study_id, deepcopy=False)

    def read(number: int) -> FrozenTrial | None:
        if not is_local:
            index = bisect.bisect_left(trials, number, key=lambda trial: trial.number)
            if index == len(trials):
                return None
            if trials[index].number == number:  # the cache of Optuna 4.1 to 4.5 can skip trials
                return trials[index]
        try:
            trial_id = storage.get_trial_id_from_study_id_trial_number(study_id, number)
        except KeyError:
            return None
        return storage.get_trial(trial_id)

    return read
