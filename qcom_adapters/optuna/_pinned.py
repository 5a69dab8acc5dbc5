"""Values that someone else pins. They make a problem of its own, for the search and the pruner."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from optuna.study import Study
from optuna.trial import FrozenTrial

from qcom_adapters.optuna._codec import key_of, keys_of
from qcom_adapters.optuna._storage import ENQUEUED_ATTR, fixed_params

# A value that is enqueued for this many trials in a row counts as pinned.
_STREAK = 5


def pinned_params(study: Study, trials: list[FrozenTrial], number: int) -> dict[str, Hashable]:
    """The keys of the values that are pinned for a trial, and for many beside it."""
    streak = trials[max(number + 1 - _STREAK, 0) : number + 1]
    enqueued = [set(keys_of(t.system_attrs.get(ENQUEUED_ATTR, {})).items()) for t in streak]
    lasting = set.intersection(*enqueued) if len(streak) == _STREAK else set()
    return keys_of(fixed_params(study)) | dict(sorted(lasting))


def agrees(trial: FrozenTrial, pinned: Mapping[str, Hashable]) -> bool:
    """Whether the trial has the pinned value of each such parameter that it used."""
    return all(key_of(trial.params[n]) == key for n, key in pinned.items() if n in trial.params)
