"""M-QCOM with no tuning: a rugged 100-variable problem, then one model through each host."""

import time
from collections.abc import Callable
from typing import Any

import nevergrad as ng
import numpy as np
import optuna
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from skopt.space import Categorical, Integer, Real
from skopt.utils import use_named_args

from qcom_adapters import QCOMSampler, minimize
from qcom_adapters.problems import rastrigin
from qcom_adapters.skopt import qcom_minimize

Params = dict[str, Any]

BUDGET = 151_500  # The paper's, for 100 variables.
SOLVED = 1e-4  # The next best minima lie near 1.
N_TRIALS = 60
KERNELS = ["rbf", "sigmoid"]

x_train, x_test, y_train, y_test = train_test_split(*load_diabetes(return_X_y=True), random_state=0)


def solve_rastrigin() -> None:
    problem = rastrigin(100, seed=0)
    print(f"Rotated Rastrigin, 100 variables, {BUDGET:,} evaluations (the optimum is 0)")
    print(f"  before, at the centre of the box: {problem(problem.bounds.mean(axis=1)):.4g}")
    start = time.perf_counter()
    result = minimize(problem, problem.bounds, budget=BUDGET, seed=0, vectorized=True)
    verdict = "solved" if result.fun - problem.f_opt < SOLVED else "not solved"
    print(f"  after: {result.fun:.4g}, {verdict} in {time.perf_counter() - start:.1f} s")


def model(k: int | str = "all", **svr: Any) -> Pipeline:
    return make_pipeline(StandardScaler(), SelectKBest(f_regression, k=k), SVR(**svr))


def loss(**params: Any) -> float:
    """Minus the cross-validated R²."""
    return -float(cross_val_score(model(**params), x_train, y_train, cv=3).mean())


def with_optuna() -> Params:
    def objective(trial: optuna.Trial) -> float:
        return loss(
            k=trial.suggest_int("k", 1, 10),
            kernel=trial.suggest_categorical("kernel", KERNELS),
            C=trial.suggest_float("C", 1e-2, 1e3, log=True),
            gamma=trial.suggest_float("gamma", 1e-4, 10, log=True),
            epsilon=trial.suggest_float("epsilon", 0.1, 100, log=True),
        )

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=QCOMSampler(seed=0))
    study.optimize(objective, n_trials=N_TRIALS)
    return study.best_params


def with_nevergrad() -> Params:
    parametrization = ng.p.Instrumentation(
        k=ng.p.Scalar(lower=1, upper=10).set_integer_casting(),
        kernel=ng.p.Choice(KERNELS),
        C=ng.p.Log(lower=1e-2, upper=1e3),
        gamma=ng.p.Log(lower=1e-4, upper=10),
        epsilon=ng.p.Log(lower=0.1, upper=100),
    )
    parametrization.random_state = np.random.RandomState(0)
    optimizer = ng.optimizers.registry["MQCOM"](parametrization, budget=N_TRIALS)
    return dict(optimizer.minimize(loss).kwargs)


def with_skopt() -> Params:
    dimensions = [
        Integer(1, 10, name="k"),
        Categorical(KERNELS, name="kernel"),
        Real(1e-2, 1e3, "log-uniform", name="C"),
        Real(1e-4, 10, "log-uniform", name="gamma"),
        Real(0.1, 100, "log-uniform", name="epsilon"),
    ]
    objective = use_named_args(dimensions)(loss)
    result = qcom_minimize(objective, dimensions, n_calls=N_TRIALS, random_state=0)
    return {dimension.name: value for dimension, value in zip(dimensions, result.x, strict=True)}


def tune_model() -> None:
    print(f"\nA support vector regressor on the diabetes data, 5 parameters, {N_TRIALS} trials")
    print(f"  {'R²':24}{'cross-validated':>16}{'held out':>10}")
    tuners: dict[str, Callable[[], Params]] = {
        "before: the defaults": dict,
        "after: Optuna": with_optuna,
        "after: Nevergrad": with_nevergrad,
        "after: scikit-optimize": with_skopt,
    }
    for label, tune in tuners.items():
        params = tune()
        held_out = model(**params).fit(x_train, y_train).score(x_test, y_test)
        print(f"  {label:24}{-loss(**params):16.3f}{held_out:10.3f}", flush=True)


if __name__ == "__main__":
    solve_rastrigin()
    tune_model()
