"""Every use of Optuna's private attributes.

Optuna has no public way to write a system attribute, and under ``HyperbandPruner`` the study that
a sampler is given shows one bracket only. So we go to the storage.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from optuna.storages import BaseStorage, InMemoryStorage
from optuna.study import Study
from optuna.trial import FrozenTrial


def storage_of(study: Study) -> BaseStorage:
    """The storage that holds the study."""
    return study._storage


def write_attr(study: Study, trial: FrozenTrial, key: str, value: Any) -> None:
    """Set a system attribute of a running trial."""
    study._storage.set_trial_system_attr(trial._trial_id, key, value)


def trial_reader(study: Study) -> Callable[[int], FrozenTrial | None]:
    """A function from a number to that trial as it is now, or to None past the last one."""
    storage, study_id = study._storage, study._study_id
    if not isinstance(storage, InMemoryStorage):
        # One round trip, which fetches only what changed. ``Study.ask`` makes the same call.
        trials = storage.get_all_trials(study_id, deepcopy=False)
        return lambda number: trials[number] if number < len(trials) else None

    # In memory, copying the list of trials would be the one cost that grows with the study.
    def read(number: int) -> FrozenTrial | None:
        try:
            trial_id = storage.get_trial_id_from_study_id_trial_number(study_id, number)
        except KeyError:
            return None
        return storage.get_trial(trial_id)

    return read
