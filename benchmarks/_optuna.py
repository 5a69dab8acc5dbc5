"""Ours and Optuna's own samplers, each with its defaults and not told the number of trials."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from benchmarks._optimizers import OURS

# TPE whose first trial is the centre of the space, where ours starts.
TPE_CENTRE = "tpe-centre"

Parameters = dict[str, Any]


@dataclass(frozen=True)
class Dimension:
    """One parameter. With a `parent`, it exists only if that has one of the values in `when`."""

    name: str
    kind: Literal["float", "int", "categorical"]
    low: float = 0
    high: float = 0
    log: bool = False
    choices: tuple[Any, ...] = ()
    parent: str | None = None
    when: tuple[Any, ...] = ()

    def suggest(self, trial: Any) -> Any:
        if self.kind == "categorical":
            return trial.suggest_categorical(self.name, self.choices)
        suggest = trial.suggest_int if self.kind == "int" else trial.suggest_float
        return suggest(self.name, self.low, self.high, log=self.log)

    def share(self, value: Any) -> float:
        """Where a value lies in the range, from 0 to 1. A choice gives its position."""
        if self.kind == "categorical":
            return self.choices.index(value)
        scale = math.log if self.log else float
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))


def real(name: str, low: float, high: float) -> Dimension:
    return Dimension(name, "float", low, high)


def log_real(name: str, low: float, high: float) -> Dimension:
    return Dimension(name, "float", low, high, log=True)


def integer(name: str, low: int, high: int, log: bool = False) -> Dimension:
    return Dimension(name, "int", low, high, log=log)


def choice(name: str, *choices: Any) -> Dimension:
    return Dimension(name, "categorical", choices=choices)


def suggest_all(trial: Any, space: Sequence[Dimension]) -> Parameters:
    """A value for each parameter of the trial's branch. Parents come first in `space`."""
    parameters: Parameters = {}
    for dimension in space:
        if dimension.parent is None or parameters.get(dimension.parent) in dimension.when:
            parameters[dimension.name] = dimension.suggest(trial)
    return parameters


def run_study(
    optimizer: str,
    seed: int,
    space: Sequence[Dimension],
    loss: Callable[[Parameters], Any],
    trials: int,
    first: Mapping[str, Any] | None = None,
    *,
    at_once: int = 1,
    objectives: int = 1,
    **ours: Any,
) -> Any:
    """Run and return a study, with `first` enqueued if given, in batches of `at_once` trials."""
    study = new_study(optimizer, seed, ours, directions=["minimize"] * objectives)
    if first:
        study.enqueue_trial(dict(first))
    for done in range(0, trials, at_once):
        batch = []
        for _ in range(min(at_once, trials - done)):
            trial = study.ask()
            batch.append((trial, suggest_all(trial, space)))
        for trial, parameters in batch:
            study.tell(trial, loss(parameters))
    return study


def new_study(optimizer: str, seed: int, ours: Mapping[str, Any] = {}, **options: Any) -> Any:
    """An empty study in memory. `options` go to `create_study`, and `ours` to our sampler."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    return optuna.create_study(sampler=_sampler(optimizer, seed, ours), **options)


def pruned_study(pairing: str, seed: int, steps: int, **ours: Any) -> Any:
    """An empty study for a sampler and a pruner, such as "tpe+hyperband", or a sampler alone."""
    from optuna import pruners

    from qcom_adapters import QCOMPruner

    optimizer, _, name = pairing.partition("+")
    pruner = {
        "": pruners.NopPruner,
        "median": pruners.MedianPruner,
        "warm-median": lambda: pruners.MedianPruner(n_warmup_steps=steps // 8),
        "hyperband": lambda: pruners.HyperbandPruner(max_resource=steps),
        "wilcoxon": pruners.WilcoxonPruner,
        OURS: QCOMPruner,
        "racing": lambda: QCOMPruner(folds=steps),
    }[name]()
    # Hyperband draws its brackets from the study's name.
    return new_study(optimizer, seed, ours, pruner=pruner, study_name=str(seed))


def _sampler(optimizer: str, seed: int, ours: Mapping[str, Any]) -> Any:
    from optuna import samplers

    if optimizer == OURS:
        from qcom_adapters import QCOMSampler

        return QCOMSampler(seed=seed, **ours)
    return {
        "random": samplers.RandomSampler,
        "tpe": samplers.TPESampler,
        TPE_CENTRE: samplers.TPESampler,
        "cmaes": samplers.CmaEsSampler,
        "gp": samplers.GPSampler,
        "nsga2": samplers.NSGAIISampler,
    }[optimizer](seed=seed)
