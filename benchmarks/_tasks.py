"""Live tuning tasks: scikit-learn and LightGBM models on data that comes with scikit-learn.

A trial fits one small model and scores it on held-out rows, by the error rate or by the mean
squared error of the standardized target. That takes a few milliseconds. The seed picks the split.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn import config_context, datasets
from sklearn.base import is_classifier
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesClassifier, GradientBoostingRegressor, RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet, RidgeClassifier, SGDClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from benchmarks._optuna import Dimension

# Rows to train on, and the most to score on.
TRAINING_ROWS = 250
HELD_OUT_ROWS = 400
# The loss of a model whose fit overflowed.
DIVERGED = 1e20
# A parameter whose name starts with this multiplies one feature; the others go to the model.
FEATURE = "feature_"
_GENERATED = {
    "friedman": partial(datasets.make_friedman1, 2000, noise=1, random_state=0),
    "clusters": partial(datasets.make_classification, 2000, n_informative=6, random_state=0),
}


@dataclass(frozen=True)
class Task:
    """`model(**parameters)` builds the estimator; `loss` takes a value for each of `space`."""

    name: str
    trials: int
    data: str
    model: Callable[..., Any]
    space: list[Dimension]

    def loss(self, parameters: dict[str, Any], seed: int) -> float:
        x, y = _data(self.data, seed)
        if weights := [parameters[d.name] for d in self.space if d.name.startswith(FEATURE)]:
            x = x[:, : len(weights)] * weights
        model = self.model(**{k: v for k, v in parameters.items() if not k.startswith(FEATURE)})
        with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
            warnings.simplefilter("ignore")  # short fits rarely converge
            try:
                model.fit(x[:TRAINING_ROWS], y[:TRAINING_ROWS])
            except ValueError as error:
                if "non-finite" not in str(error):
                    raise
                return DIVERGED
            misses = model.predict(x[TRAINING_ROWS:]) - y[TRAINING_ROWS:]
            loss = float(np.mean(misses != 0 if is_classifier(model) else misses**2))
        return min(loss, DIVERGED) if math.isfinite(loss) else DIVERGED


@cache
def _data(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled rows, without constant features, standardized on the training part."""
    x, y = (
        _GENERATED[name]()
        if name in _GENERATED
        else getattr(datasets, f"load_{name}")(return_X_y=True)
    )
    rows = np.random.default_rng(seed).permutation(len(x))[: TRAINING_ROWS + HELD_OUT_ROWS]
    x, y = x[rows][:, x.std(axis=0) > 0], y[rows]
    if name == "digits":
        return x / x.max(), y  # pixels share one scale
    return _standardized(x), _standardized(y) if y.dtype.kind == "f" else y


def _standardized(values: np.ndarray) -> np.ndarray:
    training = values[:TRAINING_ROWS]
    return (values - training.mean(axis=0)) / training.std(axis=0)


def _real(name: str, low: float, high: float) -> Dimension:
    return Dimension(name, "float", low, high)


def _log(name: str, low: float, high: float) -> Dimension:
    return Dimension(name, "float", low, high, log=True)


def _int(name: str, low: int, high: int, log: bool = False) -> Dimension:
    return Dimension(name, "int", low, high, log=log)


def _choice(name: str, *choices: Any) -> Dimension:
    return Dimension(name, "categorical", choices=choices)


def _weights(count: int) -> list[Dimension]:
    return [_log(f"{FEATURE}{i:02}", 1e-2, 10) for i in range(count)]


def _branch(parent: str, when: Any, *dimensions: Dimension) -> list[Dimension]:
    return [replace(dimension, parent=parent, when=(when,)) for dimension in dimensions]


def _one_of(models: dict[str, Callable[..., Any]], model: str, **parameters: Any) -> Any:
    return models[model](**parameters)


def _lightgbm(estimator: Callable[..., Any]) -> Callable[..., Any]:
    return partial(estimator, subsample_freq=1, max_bin=31, n_jobs=1, verbose=-1, random_state=0)


def _pipeline(
    reduce: str, n_components: int = 0, whiten: bool = False, k: int = 0, **last: Any
) -> Any:
    steps = {
        "none": [],
        "pca": [PCA(n_components, whiten=whiten, svd_solver="covariance_eigh")],
        "select": [SelectKBest(k=k)],
    }
    return make_pipeline(*steps[reduce], _one_of(_CLASSIFIERS, **last))


def _quadratic_elastic_net(interaction_only: bool, **net: Any) -> Any:
    features = PolynomialFeatures(interaction_only=interaction_only)
    return make_pipeline(features, ElasticNet(max_iter=100, **net))


def _pca_neighbours(n_components: int, whiten: bool, **neighbours: Any) -> Any:
    pca = PCA(n_components, whiten=whiten, svd_solver="covariance_eigh")
    return make_pipeline(pca, KNeighborsClassifier(algorithm="brute", **neighbours))


_NETWORK = [
    _int("hidden_layer_sizes", 4, 64, log=True),
    _choice("activation", "relu", "tanh", "logistic"),
    _choice("solver", "adam", "sgd"),
    _log("learning_rate_init", 1e-5, 1),
    _log("alpha", 1e-7, 10),
    _int("batch_size", 32, 250, log=True),
    _real("momentum", 0, 0.99),
]
_TREE = [
    _choice("criterion", "gini", "entropy"),
    _int("max_depth", 1, 20),
    _int("min_samples_split", 2, 128, log=True),
    _int("min_samples_leaf", 1, 64, log=True),
    _real("max_features", 0.02, 1),
    _log("ccp_alpha", 1e-5, 0.3),
]
_NEIGHBOURS = [_int("n_neighbors", 1, 100, log=True), _choice("weights", "uniform", "distance")]
_SVM = [_log("C", 1e-3, 1e3), _log("gamma", 1e-5, 100)]
_LIGHTGBM = [
    _int("n_estimators", 5, 60, log=True),
    _log("learning_rate", 1e-3, 1),
    _int("num_leaves", 2, 32, log=True),
    _int("min_child_samples", 2, 100, log=True),
    _real("subsample", 0.3, 1),
    _real("colsample_bytree", 0.2, 1),
    _log("reg_alpha", 1e-6, 10),
    _log("reg_lambda", 1e-6, 100),
]
_CLASSIFIERS = {
    "svm": partial(SVC, max_iter=1000),
    "forest": partial(RandomForestClassifier, random_state=0),
    "neighbours": partial(KNeighborsClassifier, algorithm="brute"),
    "tree": partial(DecisionTreeClassifier, random_state=0),
}
_REGRESSORS = {
    "svm": partial(SVR, max_iter=5000),
    "lightgbm": _lightgbm(LGBMRegressor),
    "neighbours": partial(KNeighborsRegressor, algorithm="brute"),
    "linear": partial(ElasticNet, max_iter=100),
    "tree": partial(DecisionTreeRegressor, random_state=0),
}

REPORTED = [
    Task(
        "elastic_net",
        50,
        "diabetes",
        _quadratic_elastic_net,
        [
            _log("alpha", 1e-5, 100),
            _real("l1_ratio", 0, 1),
            _choice("interaction_only", False, True),
        ],
    ),
    Task(
        "svc",
        50,
        "digits",
        partial(SVC, max_iter=1000),
        [
            _log("C", 1e-3, 1e3),
            _log("gamma", 1e-5, 10),
            _choice("kernel", "rbf", "poly", "sigmoid"),
            _int("degree", 2, 5),
            _real("coef0", -1, 1),
        ],
    ),
    Task("tree", 100, "digits", partial(DecisionTreeClassifier, random_state=0), _TREE),
    Task(
        "boosting",
        80,
        "diabetes",
        partial(GradientBoostingRegressor, random_state=0),
        [
            _int("n_estimators", 2, 25, log=True),
            _log("learning_rate", 1e-3, 2),
            _int("max_depth", 1, 6),
            _int("min_samples_leaf", 1, 100, log=True),
            _real("subsample", 0.2, 0.95),
            _choice("max_features", "sqrt", 0.6, 1.0),
        ],
    ),
    Task("network", 100, "digits", partial(MLPClassifier, max_iter=6, random_state=0), _NETWORK),
    Task(
        "kernel_ridge",
        150,
        "diabetes",
        partial(KernelRidge, gamma=0.1),
        [_log("alpha", 1e-5, 100), _choice("kernel", "rbf", "laplacian", "poly"), *_weights(10)],
    ),
    Task(
        "weighted_neighbours",
        200,
        "breast_cancer",
        partial(KNeighborsClassifier, algorithm="brute"),
        [*_NEIGHBOURS, _int("p", 1, 2), *_weights(30)],
    ),
    Task(
        "pixel_penalties", 300, "digits", RidgeClassifier, [_log("alpha", 1e-3, 1e3), *_weights(59)]
    ),
    Task("lightgbm", 60, "diabetes", _lightgbm(LGBMRegressor), _LIGHTGBM),
    Task(
        "lightgbm_dart",
        60,
        "clusters",
        _lightgbm(LGBMClassifier),
        [
            _choice("boosting_type", "gbdt", "dart"),
            *_LIGHTGBM,
            *_branch("boosting_type", "dart", _real("drop_rate", 0, 0.8), _real("skip_drop", 0, 1)),
        ],
    ),
    Task(
        "svm_or_forest",
        60,
        "digits",
        partial(_one_of, _CLASSIFIERS),
        [
            _choice("model", "svm", "forest"),
            *_branch("model", "svm", *_SVM, _choice("kernel", "rbf", "poly", "sigmoid")),
            *_branch(
                "model",
                "forest",
                _int("n_estimators", 2, 16),
                _int("max_depth", 2, 32, log=True),
                _log("max_features", 0.02, 1),
                _int("min_samples_leaf", 1, 20, log=True),
            ),
        ],
    ),
    Task(
        "four_regressors",
        80,
        "friedman",
        partial(_one_of, _REGRESSORS),
        [
            _choice("model", "svm", "lightgbm", "neighbours", "linear"),
            *_branch("model", "svm", *_SVM, _log("epsilon", 1e-3, 3)),
            *_branch("model", "lightgbm", *_LIGHTGBM[:4]),
            *_branch("model", "neighbours", *_NEIGHBOURS),
            *_branch("model", "linear", _log("alpha", 1e-5, 10), _real("l1_ratio", 0, 1)),
        ],
    ),
]

FOR_TUNING = [
    Task(
        "svr",
        50,
        "diabetes",
        partial(SVR, max_iter=5000),
        [_log("C", 1e-3, 1e3), _log("gamma", 1e-5, 100), _log("epsilon", 1e-3, 3)],
    ),
    Task(
        "pca_neighbours",
        50,
        "digits",
        _pca_neighbours,
        [_int("n_components", 1, 50), _choice("whiten", False, True), *_NEIGHBOURS],
    ),
    Task(
        "sgd",
        100,
        "digits",
        partial(SGDClassifier, penalty="elasticnet", max_iter=4, random_state=0),
        [
            _choice("loss", "hinge", "log_loss", "modified_huber", "perceptron"),
            _choice("learning_rate", "constant", "invscaling", "optimal"),
            _log("eta0", 1e-5, 10),
            _log("alpha", 1e-7, 1),
            _real("l1_ratio", 0, 1),
            _real("power_t", 0.05, 1),
        ],
    ),
    Task(
        "extra_trees",
        80,
        "digits",
        partial(ExtraTreesClassifier, random_state=0),
        [_int("n_estimators", 1, 8), *_TREE],
    ),
    Task(
        "regression_network",
        100,
        "diabetes",
        partial(MLPRegressor, max_iter=6, random_state=0),
        _NETWORK,
    ),
    Task(
        "weighted_svc",
        200,
        "breast_cancer",
        partial(SVC, max_iter=2000),
        [_log("C", 1e-2, 1e3), _log("gamma", 1e-5, 1), *_weights(20)],
    ),
    Task(
        "pixel_selection",
        300,
        "digits",
        GaussianNB,
        [_log("var_smoothing", 1e-9, 10), *(_choice(f"{FEATURE}{i:02}", 0, 1) for i in range(45))],
    ),
    Task("lightgbm_friedman", 60, "friedman", _lightgbm(LGBMRegressor), _LIGHTGBM),
    Task(
        "pipeline",
        60,
        "clusters",
        _pipeline,
        [
            _choice("reduce", "none", "pca", "select"),
            *_branch("reduce", "pca", _int("n_components", 1, 18), _choice("whiten", False, True)),
            *_branch("reduce", "select", _int("k", 1, 20)),
            _choice("model", "svm", "neighbours", "tree"),
            *_branch("model", "svm", *_SVM),
            *_branch("model", "neighbours", *_NEIGHBOURS),
            *_branch("model", "tree", *_TREE[1:4]),
        ],
    ),
    Task(
        "three_regressors",
        60,
        "diabetes",
        partial(_one_of, _REGRESSORS),
        [
            _choice("model", "svm", "neighbours", "tree"),
            *_branch("model", "svm", *_SVM, _log("epsilon", 1e-3, 3)),
            *_branch("model", "neighbours", *_NEIGHBOURS),
            *_branch("model", "tree", *_TREE[1:]),
        ],
    ),
]
