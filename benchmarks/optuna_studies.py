"""Three everyday Optuna studies of 60 trials: under a pruner, with a deceptive category, and one
whose importances are read.

The pruned study trains a small network epoch by epoch under MedianPruner; a seed picks the split of
the data. In the second, the best of three or four optimizers wants a learning rate two decades from
the others'. The third compares `get_param_importances` with its answer on a random study of 300
trials, on four of the live tasks. Then every live task gets one more parameter, which is unused.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import optuna
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

from benchmarks._optimizers import OURS
from benchmarks._optuna import Dimension, Parameters, new_study, real, run_study
from benchmarks._report import pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._tasks import HELD_OUT, TUNED, Task

OPTIMIZERS = (OURS, "random", "tpe")
TRIALS = {"report": 60, "tune": 60, "quick": 8}
# Few enough rows that a fit takes milliseconds, and enough to score on that ties are rare.
TRAINING_ROWS = 200
HELD_OUT_ROWS = 500
EPOCHS = 8
IMPORTANCE_TASKS = [t for t in HELD_OUT if t.name in ("tree", "boosting", "network", "lightgbm")]
_TUNED_NAMES = {task.name for task in TUNED}
# The random study that importances are compared with is this many times as long.
REFERENCE_LENGTH = 5
EVALUATORS = {
    "default": lambda: None,
    "fanova": partial(optuna.importance.FanovaImportanceEvaluator, n_trees=16, seed=0),
}


def train_network(trial: optuna.Trial, data: list[Any]) -> float:
    """The held-out error rate of a network, reported after each epoch."""
    x, held_x, y, held_y = data
    model = MLPClassifier(
        hidden_layer_sizes=[trial.suggest_int("units", 4, 64, log=True)],
        activation=trial.suggest_categorical("activation", ["relu", "tanh", "logistic"]),
        learning_rate_init=trial.suggest_float("learning_rate", 1e-5, 1, log=True),
        alpha=trial.suggest_float("alpha", 1e-6, 10, log=True),
        beta_1=trial.suggest_float("beta_1", 0, 0.99),
        batch_size=trial.suggest_int("batch_size", 32, TRAINING_ROWS, log=True),
        random_state=0,
    )
    for epoch in range(EPOCHS):
        model.partial_fit(x, y, classes=np.arange(10))
        error = float(np.mean(model.predict(held_x) != held_y))
        trial.report(error, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return error


def pruned(optimizer: str, seed: int, trials: int) -> Record:
    """The best held-out error rate."""
    x, y = load_digits(return_X_y=True)
    data = train_test_split(
        x / x.max(), y, train_size=TRAINING_ROWS, test_size=HELD_OUT_ROWS, random_state=seed
    )
    study = new_study(optimizer, seed, pruner=optuna.pruners.MedianPruner())
    study.optimize(partial(train_network, data=data), n_trials=trials)
    return {"error": study.best_value}


def category(optimizer: str, seed: int, trials: int) -> Record:
    """Whether the best trial has the best category. The loss levels off in half of the studies."""
    rng = np.random.default_rng([seed, 1])
    count = int(rng.integers(3, 5))
    best, low = int(rng.integers(count)), rng.uniform(-4, -3)
    best_rate, other_rate = rng.permutation([low, low + 2])
    handicaps, dropout, momentum = rng.uniform(0.1, 0.3, count), *rng.uniform(0.2, 0.8, 2)

    def loss(p: Parameters) -> float:
        is_best = p["optimizer"] == best
        miss = (math.log10(p["rate"]) - (best_rate if is_best else other_rate)) ** 2
        rest = (p["dropout"] - dropout) ** 2 + (p["momentum"] - momentum) ** 2
        handicap = 0 if is_best else handicaps[p["optimizer"]]
        return (1 - math.exp(-miss) if seed % 2 else miss / 2) + rest + handicap

    space = [
        Dimension("optimizer", "categorical", choices=tuple(range(count))),
        Dimension("rate", "float", 1e-5, 1, log=True),
        Dimension("dropout", "float", 0, 1),
        Dimension("momentum", "float", 0, 1),
    ]
    study = run_study(optimizer, seed, space, loss, trials)
    return {"found": int(study.best_params["optimizer"] == best)}


@cache
def _importances(name: str, optimizer: str, seed: int, trials: int) -> dict[str, np.ndarray]:
    task = next(task for task in IMPORTANCE_TASKS if task.name == name)
    study = run_study(optimizer, seed, task.space, partial(task.loss, seed=0), trials)
    found = {
        key: optuna.importance.get_param_importances(study, evaluator=evaluator())
        for key, evaluator in EVALUATORS.items()
    }
    return {key: np.array([found[key][d.name] for d in task.space]) for key in found}


def importances(task: Task, optimizer: str, seed: int, trials: int) -> Record:
    """For each evaluator: the importance shared with the random study's, and the same first one."""
    reference = _importances(task.name, "random", 10**6, REFERENCE_LENGTH * trials)
    record = {}
    for key, found in _importances(task.name, optimizer, seed, trials).items():
        record[key] = float(np.minimum(found, reference[key]).sum())
        record[f"{key} first"] = int(found.argmax() == reference[key].argmax())
    return record


def unused(task: Task, optimizer: str, seed: int, trials: int) -> Record:
    """Whether the default evaluator ranks a parameter first that the model never sees."""

    def loss(p: Parameters) -> float:
        return task.loss({name: value for name, value in p.items() if name != "unused"}, seed)

    study = run_study(optimizer, seed, [*task.space, real("unused", 0, 1)], loss, trials)
    first = next(iter(optuna.importance.get_param_importances(study)))
    return {
        f"unused, {'tuned on' if task.name in _TUNED_NAMES else 'held out'}": int(first == "unused")
    }


def runs(split: Split) -> Iterator[Run]:
    cases = [("pruned", pruned, 30), ("category", category, 60)]
    cases += [(f"importances/{t.name}", partial(importances, t), 6) for t in IMPORTANCE_TASKS]
    tasks = TUNED + (HELD_OUT if split == "report" else [])
    cases += [(f"unused/{task.name}", partial(unused, task), 2) for task in tasks]
    return (
        Run(case, optimizer, seed, partial(measure, optimizer, seed, TRIALS[split]))
        for case, measure, count in cases
        for optimizer in OPTIMIZERS
        for seed in seeds(split, count)
    )


def report(split: Split, records: list[Record]) -> str:
    names = present(OPTIMIZERS, records)

    def row(label: str, key: str, digits: int = 2) -> list[str]:
        figures = ([r[key] for r in records if r["optimizer"] == n and key in r] for n in names)
        return [label, *(pooled_and_error([column], digits) for column in figures)]

    rows = [
        row("under MedianPruner: best error rate (lower is better)", "error", 4),
        row("deceptive category: share of studies that end in the best one", "found"),
    ]
    for key in EVALUATORS:
        rows.append(row(f"{key} importances: share in common with the random study", key))
        rows.append(row(f"{key} importances: the same parameter comes first", f"{key} first"))
    for half in ("tuned on", "held out"):
        rows.append(row(f"default importances: an unused one first, {half}", f"unused, {half}"))
    return "\n\n".join(["Mean ± standard error (runs).", table(["study", *names], rows)])


if __name__ == "__main__":
    Suite("optuna_studies", __doc__, OPTIMIZERS, runs, report).main()
