"""Tune boosted trees and a cross-validated model, and stop the hopeless trials early.

It needs `pip install lightgbm optuna-integration`.
"""

import lightgbm
import numpy as np
import optuna
from optuna_integration import LightGBMPruningCallback
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.model_selection import KFold, train_test_split
from sklearn.svm import SVR

from qcom_adapters import QCOMPruner, QCOMSampler

TRIALS, TREES, FOLDS = 30, 150, 5

x, held_x, y, held_y = train_test_split(*load_breast_cancer(return_X_y=True), random_state=0)
features, target = load_diabetes(return_X_y=True)
target = (target - target.mean()) / target.std()


def boosted_trees(trial: optuna.Trial) -> float:
    """LightGBM reports after every tree, through Optuna's stock callback."""
    options = {
        "learning_rate": trial.suggest_float("learning_rate", 0.005, 0.5, log=True),
        "num_leaves": trial.suggest_int("num_leaves", 2, 32, log=True),
        "min_data_in_leaf": trial.suggest_int("min_data_in_leaf", 2, 100, log=True),
        "feature_fraction": trial.suggest_float("feature_fraction", 0.2, 1),
    }
    options |= {"objective": "binary", "max_bin": 31, "num_threads": 1, "verbose": -1}
    model = lightgbm.train(
        options,
        lightgbm.Dataset(x, y),
        TREES,
        valid_sets=[lightgbm.Dataset(held_x, held_y)],
        callbacks=[LightGBMPruningCallback(trial, "binary_logloss")],
    )
    return model.best_score["valid_0"]["binary_logloss"]


def cross_validated(trial: optuna.Trial) -> float:
    """Each fold reports its own score, and the objective returns their mean."""
    model = SVR(
        C=trial.suggest_float("C", 1e-3, 1e2, log=True),
        gamma=trial.suggest_float("gamma", 1e-3, 1e3, log=True),
        epsilon=trial.suggest_float("epsilon", 1e-2, 2, log=True),
    )
    errors = []
    for fold, (train, test) in enumerate(KFold(FOLDS).split(features)):
        model.fit(features[train], target[train])
        errors.append(np.mean((model.predict(features[test]) - target[test]) ** 2))
        trial.report(errors[-1], fold)
        if trial.should_prune():
            raise optuna.TrialPruned
    return np.mean(errors)


def tune(objective, pruner: QCOMPruner, steps: int, unit: str) -> None:
    study = optuna.create_study(sampler=QCOMSampler(seed=0), pruner=pruner)
    study.optimize(objective, n_trials=TRIALS)
    work = sum(len(trial.intermediate_values) for trial in study.trials)
    print(f"{objective.__name__}: loss {study.best_value:.4f} with {study.best_params}")
    print(f"    {TRIALS} trials took {work} {unit}, in place of {TRIALS * steps}")


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    tune(boosted_trees, QCOMPruner(), TREES, "trees")
    tune(cross_validated, QCOMPruner(folds=FOLDS), FOLDS, "fits")
