"""Live models that train step by step. Each yields its held-out loss after every step.

The seed picks the split of the data and the model's own random numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import lightgbm
import numpy as np
import optuna
from sklearn.datasets import load_digits

from benchmarks._optuna import Dimension, Parameters, choice, integer, log_real, real, suggest_all
from benchmarks._tasks import TRAINING_ROWS, shuffled

# The loss that a training reports once it has diverged.
DIVERGED = 10.0


@dataclass(frozen=True)
class Training:
    """`train(parameters, seed)` yields `steps` losses."""

    name: str
    steps: int
    train: Callable[[Parameters, int], Iterator[float]]
    space: list[Dimension]
    first_step: int = 1
    #: What a trial costs before its first step, in steps.
    setup: int = 0

    def run(self, study: optuna.Study, seed: int, trainings: int) -> list[float]:
        """Return the best finished loss after 1, 2, … full trainings' worth of work."""
        whole, work, bests = self.setup + self.steps, 0, np.full(trainings, DIVERGED)
        while work < trainings * whole:
            trial, work = study.ask(), work + self.setup
            for done, loss in enumerate(self.train(suggest_all(trial, self.space), seed), 1):
                work += 1
                trial.report(loss, self.first_step + done - 1)
                if done == self.steps:
                    study.tell(trial, loss)
                    later = bests[math.ceil(work / whole) - 1 :]
                    np.minimum(later, loss, out=later)
                elif work >= trainings * whole or trial.should_prune():
                    study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                    break
        return bests.tolist()


@cache
def _digits(seed: int) -> tuple[np.ndarray, ...]:
    x, y = load_digits(return_X_y=True)
    rows = np.random.default_rng(seed).permutation(len(x))
    x, y = (x[rows] / 16).astype(np.float32), y[rows]
    return x[:600], y[:600], x[600:1000], y[600:1000]


def _softmax(scores: np.ndarray) -> np.ndarray:
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def capped(loss: float) -> float:
    return min(float(loss), DIVERGED) if math.isfinite(loss) else DIVERGED


def network(p: Parameters, seed: int) -> Iterator[float]:
    """A two-layer network on the digits, by SGD with momentum. The loss is the log loss."""
    x, y, held_x, held_y = _digits(seed)
    rng, width, keep = np.random.default_rng(seed), p["width"], 1 - p["dropout"]
    shapes = [(64, width), (width, 10)]
    weights = [p["scale"] * rng.standard_normal(s, np.float32) / math.sqrt(s[0]) for s in shapes]
    weights += [np.zeros(width, np.float32), np.zeros(10, np.float32)]
    speeds, targets = [np.zeros_like(w) for w in weights], np.eye(10, dtype=np.float32)[y]
    first, second, first_bias, second_bias = weights
    is_relu = p["activation"] == "relu"

    def hidden(rows: np.ndarray) -> np.ndarray:
        sums = rows @ first + first_bias
        return np.maximum(sums, 0) if is_relu else np.tanh(sums)

    def epoch() -> float:
        order = rng.permutation(len(x))
        for start in range(0, len(x), p["batch"]):
            rows = order[start : start + p["batch"]]
            active = hidden(x[rows])
            mask = (rng.random(active.shape, np.float32) < keep) / np.float32(keep)
            miss = (_softmax((active * mask) @ second + second_bias) - targets[rows]) / len(rows)
            back = (miss @ second.T) * mask * (active > 0 if is_relu else 1 - active**2)
            slopes = [x[rows].T @ back, (active * mask).T @ miss, back.sum(0), miss.sum(0)]
            for weight, speed, slope in zip(weights, speeds, slopes, strict=True):
                speed *= p["momentum"]
                speed -= p["rate"] * (slope + p["decay"] * weight)
                weight += speed
        chances = _softmax(hidden(held_x) @ second + second_bias)
        return -np.log(chances[np.arange(len(held_y)), held_y].clip(1e-15)).mean()

    for _ in range(NETWORK.steps):
        with np.errstate(all="ignore"):
            loss = epoch()
        yield capped(loss)


def boosting(p: Parameters, seed: int) -> Iterator[float]:
    """LightGBM on generated clusters, by boosting round. The loss is the log loss."""
    x, y = shuffled("clusters", seed)
    options = {"objective": "binary", "verbose": -1, "num_threads": 1, "max_bin": 31}
    options |= {"bagging_freq": 1, "seed": seed, **p}
    data = lightgbm.Dataset(x[:TRAINING_ROWS], y[:TRAINING_ROWS], params=options)
    booster = lightgbm.Booster(options, data)
    booster.add_valid(
        data.create_valid(x[TRAINING_ROWS:], y[TRAINING_ROWS:], params=options), "held out"
    )
    for _ in range(BOOSTING.steps):
        booster.update()
        yield capped(booster.eval_valid()[0][2])


def random_features(p: Parameters, seed: int) -> Iterator[float]:
    """Random Fourier features on Friedman's data, by Adam. The loss is the squared error."""
    x, y = shuffled("friedman", seed)
    rng, count = np.random.default_rng(seed), p["features"]
    waves = math.sqrt(2 * p["gamma"]) * rng.standard_normal((x.shape[1], count))
    features = math.sqrt(2 / count) * np.cos(x @ waves + rng.uniform(0, 2 * np.pi, count))
    weights, mean, power, updates = np.zeros(count), np.zeros(count), np.zeros(count), 0
    for _ in range(RANDOM_FEATURES.steps):
        for start in range(0, TRAINING_ROWS, p["batch"]):
            rows = slice(start, min(start + p["batch"], TRAINING_ROWS))
            miss = features[rows] @ weights - y[rows]
            slope, updates = miss @ features[rows] / len(miss) + p["decay"] * weights, updates + 1
            mean += (1 - p["beta"]) * (slope - mean)
            power += (slope**2 - power) / min(updates, 100)
            weights -= p["rate"] * mean / (np.sqrt(power) + 1e-8)
        yield capped(np.mean((features[TRAINING_ROWS:] @ weights - y[TRAINING_ROWS:]) ** 2))


def factorization(p: Parameters, seed: int) -> Iterator[float]:
    """Fill in hidden pixels of the digits by a low-rank model. The loss is the squared error."""
    table, rng = _digits(seed)[0][:200], np.random.default_rng(seed)
    table, is_shown = (table - table.mean(axis=0)) / table.std(), rng.random(table.shape) < 0.5
    factors = [p["scale"] * rng.standard_normal((size, p["rank"])) for size in table.shape]
    speeds = [np.zeros_like(factor) for factor in factors]
    for _ in range(FACTORIZATION.steps):
        with np.errstate(all="ignore"):
            for _ in range(2):
                miss = (factors[0] @ factors[1].T - table) * is_shown
                slopes = miss @ factors[1], miss.T @ factors[0]
                for factor, speed, slope in zip(factors, speeds, slopes, strict=True):
                    speed *= p["momentum"]
                    speed -= p["rate"] * (slope + p["decay"] * factor)
                    factor += speed
            loss = np.mean((factors[0] @ factors[1].T - table)[~is_shown] ** 2)
        yield capped(loss)


NETWORK = Training(
    "network",
    27,
    network,
    [
        log_real("rate", 1e-6, 3),
        real("momentum", 0, 0.99),
        log_real("decay", 1e-7, 1),
        integer("width", 4, 128, log=True),
        integer("batch", 32, 512, log=True),
        log_real("scale", 1e-3, 10),
        real("dropout", 0, 0.8),
        choice("activation", "relu", "tanh"),
    ],
)
BOOSTING = Training(
    "boosting",
    50,
    boosting,
    [
        log_real("learning_rate", 1e-3, 1),
        integer("num_leaves", 2, 32, log=True),
        integer("min_data_in_leaf", 2, 100, log=True),
        real("bagging_fraction", 0.3, 1),
        real("feature_fraction", 0.2, 1),
        log_real("lambda_l1", 1e-6, 10),
        log_real("lambda_l2", 1e-6, 100),
    ],
)
RANDOM_FEATURES = Training(
    "random features",
    30,
    random_features,
    [
        log_real("rate", 1e-4, 10),
        real("beta", 0, 0.99),
        log_real("decay", 1e-8, 1),
        log_real("gamma", 1e-4, 10),
        integer("features", 8, 256, log=True),
        integer("batch", 16, 250, log=True),
    ],
)
FACTORIZATION = Training(
    "factorization",
    30,
    factorization,
    [
        log_real("rate", 1e-5, 1),
        real("momentum", 0, 0.99),
        log_real("decay", 1e-3, 100),
        integer("rank", 1, 32, log=True),
        log_real("scale", 1e-4, 1),
    ],
)
