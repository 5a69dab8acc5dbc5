"""The pruner: it reads the trials' learning curves, and leaves the verdict to the core."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
from optuna.pruners import BasePruner
from optuna.storages import BaseStorage
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial

from qcom_adapters.core import RIVALS, rungs, should_prune
from qcom_adapters.optuna._outcome import StudyCurves, standing
from qcom_adapters.optuna._storage import storage_of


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
        self._judges: weakref.WeakKeyDictionary[BaseStorage, dict[str, _Judge]]
        self._judges = weakref.WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        """Whether the trial should stop now."""
        if not trial.intermediate_values:
            return False
        judges = self._judges.setdefault(storage_of(study), {})
        if study.study_name not in judges:
            judges[study.study_name] = _Judge(study)
        return judges[study.study_name].should_prune(study, trial)


class _Judge:
    """What saves time in one study. The storage could give all of it back."""

    def __init__(self, study: Study) -> None:
        self._sign = -1.0 if study.direction == StudyDirection.MAXIMIZE else 1.0
        self._curves = StudyCurves(self._sign)
        #: The last rung that each trial has passed. Until the next one, there is nothing to judge.
        self._passed: dict[tuple[int, Any], float] = {}

    def should_prune(self, study: Study, trial: FrozenTrial) -> bool:
        steps, key = trial.intermediate_values, (trial.number, trial.datetime_start)
        rung = rungs(np.array([min(steps), max(steps)], float))[-1]
        if self._passed.get(key) == rung:
            return False
        trials = [t for t in study.get_trials(deepcopy=False) if t.number != trial.number]
        rivals, older = trials[-RIVALS:], trials[:-RIVALS]
        if older:
            rivals.append(min(older, key=lambda other: standing(other, [self._sign])))
        curve, others = self._curves.of(trial), list(map(self._curves.of, rivals))
        if should_prune(curve, trial.number, others):
            return True
        self._passed[key] = rung
        return False
