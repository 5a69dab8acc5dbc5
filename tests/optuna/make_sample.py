"""Write a sample of the stored format: `python tests/optuna/make_sample.py`.

Run it when the format's version goes up. The samples of earlier versions stay, and must still open.
"""

import json
from pathlib import Path

import optuna

from qcom_adapters import QCOMSampler
from qcom_adapters.optuna._format import VERSION

STUDY_NAME = "sample"


def objective(trial):
    value = (trial.suggest_float("x", -5, 5) - 1) ** 2 + abs(trial.suggest_int("n", 0, 20) - 4)
    return value + (trial.suggest_categorical("kind", ["a", "b"]) == "a")


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(study_name=STUDY_NAME, sampler=QCOMSampler(100, seed=5))
    study.optimize(objective, n_trials=8)
    rows = [
        {"params": trial.params, "value": trial.value, "system_attrs": trial.system_attrs}
        for trial in study.trials
    ]
    path = Path(__file__).with_name("samples") / f"trials_v{VERSION}.json"
    path.write_text("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")
