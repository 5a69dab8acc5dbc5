"""Two everyday Optuna studies on the digits data: model selection, and a study under a pruner.

Model selection picks an SVM or a forest, each with its own parameters. The pruned study trains a
small network epoch by epoch under MedianPruner. A seed also picks the split of the data.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.samplers import RandomSampler, TPESampler
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

from benchmarks._optimizers import OURS
from benchmarks._report import errors_by_run, pooled, pooled_and_error, present, table, verdict
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import QCOMSampler

PAGE = Path(__file__).parents[1] / "docs" / "optuna.md"
SAMPLERS = {OURS: QCOMSampler, "random": RandomSampler, "tpe": TPESampler}
OPTIMIZERS = tuple(SAMPLERS)
RUNS = 50
TRIALS = {"report": 60, "tune": 60, "quick": 8}
# Few enough rows that a fit takes milliseconds, and enough to score on that ties are rare.
TRAINING_ROWS = 200
HELD_OUT_ROWS = 500
EPOCHS = 8


def select_model(trial: optuna.Trial, data: list[Any]) -> float:
    """The held-out error rate of an SVM or of a forest."""
    x, held_x, y, held_y = data
    if trial.suggest_categorical("model", ["svm", "forest"]) == "svm":
        model = SVC(
            C=trial.suggest_float("C", 1e-3, 1e3, log=True),
            gamma=trial.suggest_float("gamma", 1e-5, 1e2, log=True),
            kernel=trial.suggest_categorical("kernel", ["rbf", "poly", "sigmoid"]),
        )
    else:
        model = RandomForestClassifier(
            n_estimators=trial.suggest_int("n_estimators", 2, 16),
            max_depth=trial.suggest_int("max_depth", 2, 32, log=True),
            max_features=trial.suggest_float("max_features", 0.02, 1, log=True),
            min_samples_leaf=trial.suggest_int("min_samples_leaf", 1, 20, log=True),
            random_state=0,
        )
    return float(np.mean(model.fit(x, y).predict(held_x) != held_y))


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


STUDIES = {"SVM or forest": select_model, "network under MedianPruner": train_network}


def measure(case: str, optimizer: str, seed: int, trials: int) -> Record:
    """Run one study."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    x, y = load_digits(return_X_y=True)
    data = train_test_split(
        x / x.max(), y, train_size=TRAINING_ROWS, test_size=HELD_OUT_ROWS, random_state=seed
    )
    study = optuna.create_study(
        sampler=SAMPLERS[optimizer](seed=seed), pruner=optuna.pruners.MedianPruner()
    )
    study.optimize(partial(STUDIES[case], data=data), n_trials=trials)
    return {"error": study.best_value}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(case, optimizer, seed, partial(measure, case, optimizer, seed, TRIALS[split]))
        for case in STUDIES
        for optimizer in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)
    names = present(OPTIMIZERS, records)
    rows, leads = [], []
    for case in STUDIES:
        ours, random = errors[case, OURS], errors[case, "random"]
        lead = [[random[seed] - ours[seed] for seed in ours if seed in random]]
        cells = (pooled_and_error([list(errors[case, name].values())], 4) for name in names)
        rows.append([case, *cells, pooled_and_error(lead, 4)])
        leads.append(pooled(lead))
    return "\n\n".join(
        [
            f"Best held-out error rate in {TRIALS[split]} trials: mean ± standard error (runs). "
            "The lead over random is paired by split of the data.",
            table(["study", *names, "our lead over random"], rows),
            verdict("ahead of random in both studies", min(leads) > 0, *leads),
        ]
    )


if __name__ == "__main__":
    Suite("optuna_studies", __doc__, OPTIMIZERS, runs, report, page=PAGE).main()
