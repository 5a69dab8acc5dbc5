"""Choose between an SVM and a forest, and tune the winner, in an Optuna study.

The study stops halfway, and a new sampler takes it up from the SQLite file, as a later run or
another process would.
"""

import tempfile
from typing import Any

import optuna
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.svm import SVC

from qcom_adapters import QCOMSampler

N_TRIALS = 60

images, digits = load_digits(return_X_y=True)
x_train, x_test, y_train, y_test = train_test_split(
    images / 16, digits, train_size=450, stratify=digits, random_state=0
)


def build_model(trial: optuna.trial.BaseTrial) -> Any:
    if trial.suggest_categorical("model", ["svm", "forest"]) == "svm":
        return SVC(
            C=trial.suggest_float("C", 1e-3, 1e3, log=True),
            gamma=trial.suggest_float("gamma", 1e-5, 1e1, log=True),
        )
    return RandomForestClassifier(
        n_estimators=20,
        max_depth=trial.suggest_int("max_depth", 2, 32, log=True),
        max_features=trial.suggest_float("max_features", 0.02, 0.5),
        random_state=0,
    )


def objective(trial: optuna.Trial) -> float:
    return float(cross_val_score(build_model(trial), x_train, y_train, cv=3).mean())


def describe(label: str, trial: optuna.trial.FrozenTrial) -> None:
    held_out = build_model(trial).fit(x_train, y_train).score(x_test, y_test)
    print(f"{label}: cross-validated {trial.value:.3f}, held out {held_out:.3f}, {trial.params}")


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    with tempfile.TemporaryDirectory(dir=".", ignore_cleanup_errors=True) as folder:
        for _ in range(2):
            study = optuna.create_study(
                study_name="digits",
                storage=f"sqlite:///{folder}/digits.db",
                load_if_exists=True,
                direction="maximize",
                # Each model's parameters are drawn at random once, before they join the search.
                sampler=QCOMSampler(N_TRIALS, seed=0, warn_independent_sampling=False),
            )
            study.optimize(objective, n_trials=N_TRIALS // 2)
            describe(f"best of {len(study.trials)} trials", study.best_trial)
        describe("the first trial  ", study.trials[0])


if __name__ == "__main__":
    main()
