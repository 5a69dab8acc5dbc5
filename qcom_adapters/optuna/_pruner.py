"""The pruner: it finds a trial's rivals, and leaves the verdict to the core."""

from __future__ import annotations

import heapq
import itertools
import threading
import weakref
from collections.abc import Hashable
from typing import Any

from optuna.pruners import BasePruner
from optuna.storages import BaseStorage
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters.core import (
    Curve,
    check_fold_count,
    check_fold_numbers,
    checked_folds,
    stopping_rule,
)
from qcom_adapters.optuna._codec import keys_of
from qcom_adapters.optuna._outcome import StudyCurves, is_feasible, standing
from qcom_adapters.optuna._pinned import agrees, pinned_params
from qcom_adapters.optuna._storage import storage_of

# A trial is judged by so many of the best complete ones.
_RIVALS = 128


class QCOMPruner(BasePruner):
    """Stops the trials that will not beat the best one. It works with any sampler.

    It stores nothing: the first trial that completes shows the last step, and none is pruned
    before that. Steps must measure the training so far, as epochs or trees do.

    Args:
        folds: The number of folds, if the objective returns the mean of a cross-validation.
            Then report each fold's own score, with the folds counted from 0.

    Example:
        >>> import optuna
        >>> from qcom_adapters import QCOMPruner, QCOMSampler
        >>> study = optuna.create_study(sampler=QCOMSampler(), pruner=QCOMPruner())
    """

    def __init__(self, *, folds: int | None = None) -> None:
        self.folds = checked_folds(folds)
        self._lock = threading.Lock()
        # By storage and name, since separate in-memory studies all have the same id.
        self._judges: weakref.WeakKeyDictionary[BaseStorage, dict[Hashable, _Judge]]
        self._judges = weakref.WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (), {"folds": self.folds}

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        """Whether the trial should stop now."""
        if not trial.intermediate_values:
            return False
        with self._lock:
            judges = self._judges.setdefault(storage_of(study), {})
            key = study.study_name, study.direction
            if key not in judges:
                judges[key] = _Judge(study, self.folds)
            return judges[key].should_prune(study, trial)


class _Judge:
    """What saves time in one study. The storage could give all of it back."""

    def __init__(self, study: Study, folds: int | None) -> None:
        self._sign = -1.0 if study.direction == StudyDirection.MAXIMIZE else 1.0
        self._curves = StudyCurves(self._sign, folds)
        #: The stage at which each trial last went on. Until the next, there is nothing to judge.
        self._passed: dict[tuple[int, Any], float] = {}

    def should_prune(self, study: Study, trial: FrozenTrial) -> bool:
        key, stage = (trial.number, trial.datetime_start), self._stage(trial)
        if self._passed.get(key) == stage:
            return False
        trials, folds = study.get_trials(deepcopy=False), self._curves.folds
        if folds is not None:
            self._check_folds(trial, trials, folds)
        pinned = pinned_params(study, trials, trial.number)
        rivals = [
            t for t in trials if t.intermediate_values and is_feasible(t) and agrees(t, pinned)
        ]
        rivals = heapq.nsmallest(_RIVALS, rivals, key=lambda t: standing(t, [self._sign]))
        rule = stopping_rule(folds, [*map(self._curves.of, rivals)])
        is_behind = rule.should_prune(self._curves.of(trial), trial.number)
        if is_behind and not any(_is_noisy_repeat(trial, rival) for rival in rivals):
            return True
        self._passed[key] = stage
        return False

    def _stage(self, trial: FrozenTrial) -> float:
        """The count of the trial's folds, or else its rung."""
        steps = sorted(trial.intermediate_values)
        if self._curves.folds is not None:
            return len(steps)
        return Curve().extended(dict.fromkeys(steps[:2] + steps[-1:], 0.0)).rungs().item(-1)

    def _check_folds(self, trial: FrozenTrial, trials: list[FrozenTrial], folds: int) -> None:
        """Only trials since the last failure count, so a study goes on once its code is mended."""
        check_fold_numbers(trial.intermediate_values, folds)
        since = itertools.takewhile(lambda t: t.state != TrialState.FAIL, reversed(trials))
        complete = [t for t in since if t.state == TrialState.COMPLETE and t.intermediate_values]
        check_fold_count([*map(self._curves.of, complete)], folds)


def _is_noisy_repeat(trial: FrozenTrial, complete: FrozenTrial) -> bool:
    """Whether a trial has another's parameters and reports other values.

    It then measures the noise. To stop it when it does badly would leave only the lucky results.
    """
    ours, theirs = dict(trial.intermediate_values), complete.intermediate_values
    differs = any(abs(ours[step] - theirs[step]) > 0 for step in ours.keys() & theirs.keys())
    return differs and keys_of(dict(trial.params)) == keys_of(complete.params)
