"""Tune a network with the sampler and the pruner, and then again on other data with that as a hint.

The first study learns to tell the digits 0 to 4 apart, and the others 5 to 9.
"""

import time

import numpy as np
import optuna
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

from qcom_adapters import QCOMPruner, QCOMSampler

EPOCHS = 12

images, digits = load_digits(return_X_y=True)


def tune(label: str, classes: range, n_trials: int, sampler: QCOMSampler) -> optuna.Study:
    rows = np.isin(digits, classes)
    x, held_x, y, held_y = train_test_split(
        images[rows] / 16, digits[rows], train_size=300, random_state=0
    )

    def objective(trial: optuna.Trial) -> float:
        model = MLPClassifier(
            hidden_layer_sizes=[trial.suggest_int("width", 4, 256, log=True)],
            learning_rate_init=trial.suggest_float("rate", 1e-5, 1, log=True),
            alpha=trial.suggest_float("decay", 1e-6, 10, log=True),
            batch_size=trial.suggest_int("batch", 32, 300, log=True),
            random_state=0,
        )
        for epoch in range(1, EPOCHS + 1):
            model.partial_fit(x, y, classes=classes)
            loss = float(log_loss(held_y, model.predict_proba(held_x)))
            trial.report(loss, epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    start, study = time.monotonic(), optuna.create_study(sampler=sampler, pruner=QCOMPruner())
    study.optimize(objective, n_trials=n_trials, timeout=30)
    epochs = sum(len(trial.intermediate_values) for trial in study.trials)
    print(
        f"{label}: log loss {study.best_value:.3f} after {len(study.trials)} trials, "
        f"{epochs} epochs and {time.monotonic() - start:.1f} s"
    )
    return study


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    first = tune("digits 0 to 4", range(5), 30, QCOMSampler(seed=0, max_time=30))
    tune("digits 5 to 9, a cold start", range(5, 10), 6, QCOMSampler(seed=1))
    tune("digits 5 to 9, with the hint", range(5, 10), 6, QCOMSampler(seed=1, earlier=[first]))


if __name__ == "__main__":
    main()
