"""LightGBM and XGBoost, with the held-out loss after every tree, as the stock callbacks have it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import lightgbm
import xgboost

from benchmarks._curves import Training, capped
from benchmarks._optuna import Dimension, Parameters, integer, log_real, real
from benchmarks._tasks import TRAINING_ROWS, shuffled

# A trial's set-up counts as so many trees.
SETUP = 5


def _lightgbm(data: str, trees: int, p: Parameters, seed: int) -> Iterator[float]:
    x, y = shuffled(data, seed)
    options = {"objective": "regression" if y.dtype.kind == "f" else "binary", "verbose": -1}
    options |= {"num_threads": 1, "max_bin": 31, "bagging_freq": 1, "seed": seed, **p}
    rows = lightgbm.Dataset(x[:TRAINING_ROWS], y[:TRAINING_ROWS], params=options)
    booster = lightgbm.Booster(options, rows)
    booster.add_valid(rows.create_valid(x[TRAINING_ROWS:], y[TRAINING_ROWS:], params=options), "")
    for _ in range(trees):
        booster.update()
        yield capped(booster.eval_valid()[0][2])


def _xgboost(data: str, trees: int, p: Parameters, seed: int) -> Iterator[float]:
    x, y = shuffled(data, seed)
    options = {"objective": "reg:squarederror" if y.dtype.kind == "f" else "binary:logistic"}
    options |= {"nthread": 1, "max_bin": 32, "seed": seed, **p}
    rows = xgboost.DMatrix(x[:TRAINING_ROWS], y[:TRAINING_ROWS], nthread=1)
    held_out = xgboost.DMatrix(x[TRAINING_ROWS:], y[TRAINING_ROWS:], nthread=1)
    booster = xgboost.Booster(options, [rows, held_out])
    for tree in range(trees):
        booster.update(rows, tree)
        yield capped(float(booster.eval(held_out).rpartition(":")[2]))


def _lightgbm_space(lowest_rate: float, highest_rate: float) -> list[Dimension]:
    return [
        log_real("learning_rate", lowest_rate, highest_rate),
        integer("num_leaves", 2, 64, log=True),
        integer("min_data_in_leaf", 2, 100, log=True),
        real("bagging_fraction", 0.4, 1),
        real("feature_fraction", 0.3, 1),
        log_real("lambda_l1", 1e-8, 10),
        log_real("lambda_l2", 1e-8, 10),
    ]


def _xgboost_space(lowest_rate: float, highest_rate: float) -> list[Dimension]:
    return [
        log_real("eta", lowest_rate, highest_rate),
        integer("max_depth", 1, 8),
        log_real("min_child_weight", 0.1, 30),
        real("subsample", 0.4, 1),
        real("colsample_bytree", 0.3, 1),
        log_real("alpha", 1e-8, 10),
        log_real("lambda", 1e-3, 100),
    ]


def _task(library: str, data: str, trees: int, *rates: float) -> Training:
    train, space = {
        "lightgbm": (_lightgbm, _lightgbm_space),
        "xgboost": (_xgboost, _xgboost_space),
    }[library]
    name = f"{library}/{data}"
    return Training(name, trees, partial(train, data, trees), space(*rates), 0, SETUP)


TUNED = (
    _task("lightgbm", "diabetes", 200, 0.005, 0.5),
    _task("lightgbm", "clusters", 200, 0.001, 1),
    _task("lightgbm", "friedman", 150, 0.01, 0.3),
    _task("xgboost", "rare", 100, 0.01, 1),
)
HELD_OUT = (
    _task("lightgbm", "breast_cancer", 200, 0.005, 0.5),
    _task("lightgbm", "moons", 300, 0.01, 0.5),
    _task("xgboost", "friedman3", 150, 0.001, 0.5),
    _task("xgboost", "spheres", 100, 0.01, 1),
)
