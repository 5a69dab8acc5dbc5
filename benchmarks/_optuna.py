"""Ours and Optuna's own samplers, each with its defaults and not told the number of trials."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from benchmarks._optimizers import OURS

# TPE whose first trial is the centre of the space, where ours starts.
TPE_CENTRE = "tpe-centre"


@dataclass(frozen=True)
class Dimension:
    """One parameter of a search space."""

    name: str
    kind: Literal["float", "int", "categorical"]
    low: float = 0
    high: float = 0
    log: bool = False
    choices: tuple[Any, ...] = ()

    def suggest(self, trial: Any) -> Any:
        if self.kind == "categorical":
            return trial.suggest_categorical(self.name, self.choices)
        suggest = trial.suggest_int if self.kind == "int" else trial.suggest_float
        return suggest(self.name, self.low, self.high, log=self.log)


def run_study(
    optimizer: str,
    seed: int,
    space: list[Dimension],
    loss: Callable[[dict[str, Any]], float],
    trials: int,
    first: Mapping[str, Any] | None = None,
) -> list[float]:
    """Run a study, with `first` enqueued if given, and return each trial's loss."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    study = optuna.create_study(sampler=_sampler(optimizer, seed))
    if first:
        study.enqueue_trial(dict(first))
    study.optimize(lambda trial: loss({d.name: d.suggest(trial) for d in space}), n_trials=trials)
    return [trial.values[0] for trial in study.get_trials(deepcopy=False)]


def _sampler(optimizer: str, seed: int) -> Any:
    from optuna import samplers

    if optimizer == OURS:
        from qcom_adapters import QCOMSampler

        return QCOMSampler(seed=seed)
    return {
        "random": samplers.RandomSampler,
        "tpe": samplers.TPESampler,
        TPE_CENTRE: samplers.TPESampler,
        "cmaes": samplers.CmaEsSampler,
    }[optimizer](seed=seed)
