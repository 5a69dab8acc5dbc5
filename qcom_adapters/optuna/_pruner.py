"""The pruner: it reads the trials' learning curves, and leaves the verdict to the core."""

from __future__ import annotations

import weakref
from typing import Any

from optuna.pruners import BasePruner
from optuna.storages import BaseStorage
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial

from qcom_adapters.core import Curve, should_prune
from qcom_adapters.optuna._outcome import StudyCurves, curve_of, standing
from qcom_adapters.optuna._storage import storage_of

# A trial is compared with so many of the latest ones, and with the best.
_RIVALS = 128


class QCOMPruner(BasePruner):
    """Stops the trials whose intermediate values fall behind. It works with any sampler.

    It needs no arguments and stores nothing: the first trial that completes shows the last step,
    and none is pruned before that. Steps must measure the training so far, as epochs do.

    Example:
        >>> import optuna
        >>> from qcom_adapters import QCOMPruner, QCOMSampler
        >>> study = optuna.create_study(sampler=QCOMSampler(), pruner=QCOMPruner())
    """

    def __init__(self) -> None:
        # By storage and name, since separate in-memory studies all have the same id.
        self._curves: weakref.WeakKeyDictionary[BaseStorage, dict[str, StudyCurves]]
        self._curves = weakref.WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        """Whether the trial should stop now."""
        if trial.last_step is None:
            return False
        sign = -1.0 if study.direction == StudyDirection.MAXIMIZE else 1.0
        known = self._curves.setdefault(storage_of(study), {})
        curves = known.setdefault(study.study_name, StudyCurves(sign))
        trials = [t for t in study.get_trials(deepcopy=False) if t.number != trial.number]
        rivals, older = trials[-_RIVALS:], trials[:-_RIVALS]
        if older:
            rivals.append(min(older, key=lambda other: standing(other, [sign])))
        others: list[Curve] = list(map(curves.of, rivals))
        return should_prune(curve_of(trial, sign), trial.number, others)
