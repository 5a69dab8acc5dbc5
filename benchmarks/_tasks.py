"""Live tuning tasks: scikit-learn and LightGBM models on data that comes with scikit-learn.

A trial fits one small model and scores it on held-out rows, which takes a few milliseconds. The
seed picks the split. Some spaces are as people write them: too wide, or not on a log scale.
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
from scipy.stats import rankdata
from sklearn import config_context, datasets
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesClassifier, GradientBoostingRegressor, RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.kernel_approximation import RBFSampler
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet, LogisticRegression, RidgeClassifier, SGDClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from benchmarks._optuna import Dimension, choice, integer, log_real, real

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
    "friedman3": partial(datasets.make_friedman3, 2000, noise=0.1, random_state=0),
    "rare": partial(
        datasets.make_classification, 2000, 12, n_informative=5, weights=[0.8], random_state=1
    ),
    "spheres": partial(
        datasets.make_gaussian_quantiles, n_samples=2000, n_features=6, n_classes=2, random_state=0
    ),
    "moons": partial(datasets.make_moons, 2000, noise=0.3, random_state=0),
}
TRIALS, FOLDS = 60, 5


def log_loss(model: Any, x: np.ndarray, y: np.ndarray) -> float:
    return -np.log(model.predict_proba(x)[np.arange(len(y)), y].clip(1e-15)).mean()


def missed_auc(model: Any, x: np.ndarray, y: np.ndarray) -> float:
    """One minus the area under the ROC curve."""
    has_margin = hasattr(model, "decision_function") and not isinstance(model, LGBMClassifier)
    ranks = rankdata(model.decision_function(x) if has_margin else model.predict_proba(x)[:, 1])
    return 1 - (ranks[y == 1].mean() - (y.sum() + 1) / 2) / (len(y) - y.sum())


METRICS: dict[str, Callable[[Any, np.ndarray, np.ndarray], float]] = {
    "error rate": lambda model, x, y: np.mean(model.predict(x) != y),
    "MSE": lambda model, x, y: np.mean((model.predict(x) - y) ** 2),
    "MAE": lambda model, x, y: np.mean(np.abs(model.predict(x) - y)),
    "log loss": log_loss,
    "1 − AUC": missed_auc,
}


@dataclass(frozen=True)
class Task:
    """`model(**parameters)` builds the estimator; `loss` takes a value for each of `space`."""

    name: str
    metric: str
    data: str
    model: Callable[..., Any]
    space: list[Dimension]
    trials: int = TRIALS

    def loss(self, parameters: dict[str, Any], seed: int, fold: int | None = None) -> float:
        """The loss on the held-out rows, or on one of the training rows' `FOLDS`."""
        x, y = shuffled(self.data, seed)
        fitted, scored = slice(TRAINING_ROWS), slice(TRAINING_ROWS, None)
        if fold is not None:
            # Dealt out in the order of y, so that each fold has its share of every class.
            folds = y[fitted].argsort(kind="stable").argsort() % FOLDS
            fitted, scored = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        if weights := [parameters[d.name] for d in self.space if d.name.startswith(FEATURE)]:
            x = x[:, : len(weights)] * weights
        model = self.model(**{k: v for k, v in parameters.items() if not k.startswith(FEATURE)})
        with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
            warnings.simplefilter("ignore")  # short fits rarely converge
            try:
                model.fit(x[fitted], y[fitted])
            except ValueError as error:
                if "non-finite" not in str(error):
                    raise
                return DIVERGED
            loss = float(METRICS[self.metric](model, x[scored], y[scored]))
        return min(loss, DIVERGED) if math.isfinite(loss) else DIVERGED


@cache
def shuffled(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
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


def _weights(count: int) -> list[Dimension]:
    return [log_real(f"{FEATURE}{i:02}", 1e-2, 10) for i in range(count)]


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


def _logistic(scale: str, degree: int, **logistic: Any) -> Any:
    scalers = [MinMaxScaler()] if scale == "range" else []
    last = LogisticRegression(max_iter=30, **logistic)
    return make_pipeline(*scalers, PolynomialFeatures(degree), last)


def _random_features(gamma: float, n_components: int, alpha: float) -> Any:
    features = RBFSampler(gamma=gamma, n_components=n_components, random_state=0)
    return make_pipeline(features, RidgeClassifier(alpha))


_NETWORK = [
    integer("hidden_layer_sizes", 4, 64, log=True),
    choice("activation", "relu", "tanh", "logistic"),
    choice("solver", "adam", "sgd"),
    log_real("learning_rate_init", 1e-5, 1),
    log_real("alpha", 1e-7, 10),
    integer("batch_size", 32, 250, log=True),
    real("momentum", 0, 0.99),
]
_TREE = [
    choice("criterion", "gini", "entropy"),
    integer("max_depth", 1, 20),
    integer("min_samples_split", 2, 128, log=True),
    integer("min_samples_leaf", 1, 64, log=True),
    real("max_features", 0.02, 1),
    log_real("ccp_alpha", 1e-5, 0.3),
]
_NEIGHBOURS = [integer("n_neighbors", 1, 100, log=True), choice("weights", "uniform", "distance")]
_SVM = [log_real("C", 1e-3, 1e3), log_real("gamma", 1e-5, 100)]
_LIGHTGBM = [
    integer("n_estimators", 5, 60, log=True),
    log_real("learning_rate", 1e-3, 1),
    integer("num_leaves", 2, 32, log=True),
    integer("min_child_samples", 2, 100, log=True),
    real("subsample", 0.3, 1),
    real("colsample_bytree", 0.2, 1),
    log_real("reg_alpha", 1e-6, 10),
    log_real("reg_lambda", 1e-6, 100),
]
_LINEAR_LIGHTGBM = [
    integer("n_estimators", 5, 50),
    real("learning_rate", 0.001, 1),
    integer("num_leaves", 2, 256),
    integer("max_depth", 1, 12),
    integer("min_child_samples", 5, 150),
    real("colsample_bytree", 0.1, 1),
    real("reg_alpha", 0, 20),
    real("reg_lambda", 0, 100),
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

# The default was tuned on these, with other seeds than are reported.
TUNED = [
    Task(
        "svr",
        "MSE",
        "diabetes",
        partial(SVR, max_iter=5000),
        [log_real("C", 1e-3, 1e3), log_real("gamma", 1e-5, 100), log_real("epsilon", 1e-3, 3)],
    ),
    Task(
        "pca_neighbours",
        "error rate",
        "digits",
        _pca_neighbours,
        [integer("n_components", 1, 50), choice("whiten", False, True), *_NEIGHBOURS],
    ),
    Task(
        "sgd",
        "error rate",
        "digits",
        partial(SGDClassifier, penalty="elasticnet", max_iter=4, random_state=0),
        [
            choice("loss", "hinge", "log_loss", "modified_huber", "perceptron"),
            choice("learning_rate", "constant", "invscaling", "optimal"),
            log_real("eta0", 1e-5, 10),
            log_real("alpha", 1e-7, 1),
            real("l1_ratio", 0, 1),
            real("power_t", 0.05, 1),
        ],
    ),
    Task(
        "extra_trees",
        "log loss",
        "digits",
        partial(ExtraTreesClassifier, random_state=0),
        [integer("n_estimators", 1, 8), *_TREE],
    ),
    Task(
        "regression_network",
        "MSE",
        "diabetes",
        partial(MLPRegressor, max_iter=6, random_state=0),
        _NETWORK,
    ),
    Task("lightgbm_friedman", "MAE", "friedman", _lightgbm(LGBMRegressor), _LIGHTGBM),
    Task(
        "pipeline",
        "error rate",
        "clusters",
        _pipeline,
        [
            choice("reduce", "none", "pca", "select"),
            *_branch(
                "reduce", "pca", integer("n_components", 1, 18), choice("whiten", False, True)
            ),
            *_branch("reduce", "select", integer("k", 1, 20)),
            choice("model", "svm", "neighbours", "tree"),
            *_branch("model", "svm", *_SVM),
            *_branch("model", "neighbours", *_NEIGHBOURS),
            *_branch("model", "tree", *_TREE[1:4]),
        ],
    ),
    Task(
        "three_regressors",
        "MSE",
        "diabetes",
        partial(_one_of, _REGRESSORS),
        [
            choice("model", "svm", "neighbours", "tree"),
            *_branch("model", "svm", *_SVM, log_real("epsilon", 1e-3, 3)),
            *_branch("model", "neighbours", *_NEIGHBOURS),
            *_branch("model", "tree", *_TREE[1:]),
        ],
    ),
    Task(
        "svc_linear_ranges",
        "1 − AUC",
        "clusters",
        partial(SVC, max_iter=1000),
        [
            real("C", 0.01, 1000),
            real("gamma", 1e-4, 2),
            choice("class_weight", None, "balanced"),
        ],
    ),
    Task(
        "lightgbm_linear_ranges", "log loss", "spheres", _lightgbm(LGBMClassifier), _LINEAR_LIGHTGBM
    ),
    Task(
        "random_features",
        "1 − AUC",
        "spheres",
        _random_features,
        [
            log_real("gamma", 1e-8, 1e4),
            integer("n_components", 5, 150),
            log_real("alpha", 1e-10, 1e6),
        ],
    ),
    Task(
        "weighted_ridge",
        "MSE",
        "friedman",
        partial(KernelRidge, kernel="rbf"),
        [log_real("alpha", 1e-6, 100), log_real("gamma", 1e-4, 10), *_weights(8)],
    ),
    Task(
        "svc_kernels",
        "error rate",
        "rare",
        partial(SVC, max_iter=1000),
        [
            choice("kernel", "linear", "rbf", "poly", "sigmoid"),
            log_real("C", 1e-4, 1e4),
            log_real("gamma", 1e-6, 10),
            *_branch("kernel", "poly", integer("degree", 2, 5), real("coef0", 0, 10)),
        ],
    ),
]

HELD_OUT = [
    Task(
        "elastic_net",
        "MSE",
        "diabetes",
        _quadratic_elastic_net,
        [
            log_real("alpha", 1e-5, 100),
            real("l1_ratio", 0, 1),
            choice("interaction_only", False, True),
        ],
    ),
    Task(
        "svc",
        "error rate",
        "digits",
        partial(SVC, max_iter=1000),
        [
            log_real("C", 1e-3, 1e3),
            log_real("gamma", 1e-5, 10),
            choice("kernel", "rbf", "poly", "sigmoid"),
            integer("degree", 2, 5),
            real("coef0", -1, 1),
        ],
    ),
    Task("tree", "error rate", "digits", partial(DecisionTreeClassifier, random_state=0), _TREE),
    Task(
        "boosting",
        "MAE",
        "diabetes",
        partial(GradientBoostingRegressor, random_state=0),
        [
            integer("n_estimators", 2, 25, log=True),
            log_real("learning_rate", 1e-3, 2),
            integer("max_depth", 1, 6),
            integer("min_samples_leaf", 1, 100, log=True),
            real("subsample", 0.2, 0.95),
            choice("max_features", "sqrt", 0.6, 1.0),
        ],
    ),
    Task(
        "network",
        "error rate",
        "digits",
        partial(MLPClassifier, max_iter=6, random_state=0),
        _NETWORK,
    ),
    Task(
        "kernel_ridge",
        "MSE",
        "diabetes",
        partial(KernelRidge, gamma=0.1),
        [log_real("alpha", 1e-5, 100), choice("kernel", "rbf", "laplacian", "poly"), *_weights(10)],
    ),
    Task("lightgbm", "MSE", "diabetes", _lightgbm(LGBMRegressor), _LIGHTGBM),
    Task(
        "lightgbm_dart",
        "log loss",
        "clusters",
        _lightgbm(LGBMClassifier),
        [
            choice("boosting_type", "gbdt", "dart"),
            *_LIGHTGBM,
            *_branch("boosting_type", "dart", real("drop_rate", 0, 0.8), real("skip_drop", 0, 1)),
        ],
    ),
    Task(
        "svm_or_forest",
        "error rate",
        "digits",
        partial(_one_of, _CLASSIFIERS),
        [
            choice("model", "svm", "forest"),
            *_branch("model", "svm", *_SVM, choice("kernel", "rbf", "poly", "sigmoid")),
            *_branch(
                "model",
                "forest",
                integer("n_estimators", 2, 16),
                integer("max_depth", 2, 32, log=True),
                log_real("max_features", 0.02, 1),
                integer("min_samples_leaf", 1, 20, log=True),
            ),
        ],
    ),
    Task(
        "four_regressors",
        "MSE",
        "friedman",
        partial(_one_of, _REGRESSORS),
        [
            choice("model", "svm", "lightgbm", "neighbours", "linear"),
            *_branch("model", "svm", *_SVM, log_real("epsilon", 1e-3, 3)),
            *_branch("model", "lightgbm", *_LIGHTGBM[:4]),
            *_branch("model", "neighbours", *_NEIGHBOURS),
            *_branch("model", "linear", log_real("alpha", 1e-5, 10), real("l1_ratio", 0, 1)),
        ],
    ),
    Task(
        "svr_too_wide",
        "MAE",
        "friedman3",
        partial(SVR, max_iter=3000),
        [log_real("C", 1e-8, 1e8), log_real("gamma", 1e-8, 1e4), real("epsilon", 0, 2)],
    ),
    Task("lightgbm_auc", "1 − AUC", "rare", _lightgbm(LGBMClassifier), _LINEAR_LIGHTGBM),
    Task(
        "logistic",
        "log loss",
        "moons",
        _logistic,
        [
            choice("scale", "standard", "range"),
            integer("degree", 1, 7),
            real("C", 1e-3, 1000),
            log_real("tol", 1e-6, 1),
        ],
    ),
]

# More parameters and more trials: two tasks to report, and two to tune on.
WIDE = [
    Task(
        "weighted_neighbours",
        "error rate",
        "breast_cancer",
        partial(KNeighborsClassifier, algorithm="brute"),
        [*_NEIGHBOURS, integer("p", 1, 2), *_weights(30)],
        trials=200,
    ),
    Task(
        "pixel_penalties",
        "error rate",
        "digits",
        RidgeClassifier,
        [log_real("alpha", 1e-3, 1e3), *_weights(59)],
        trials=300,
    ),
]
WIDE_FOR_TUNING = [
    Task(
        "weighted_svc",
        "error rate",
        "breast_cancer",
        partial(SVC, max_iter=2000),
        [log_real("C", 1e-2, 1e3), log_real("gamma", 1e-5, 1), *_weights(20)],
        trials=200,
    ),
    Task(
        "pixel_selection",
        "error rate",
        "digits",
        GaussianNB,
        [
            log_real("var_smoothing", 1e-9, 10),
            *(choice(f"{FEATURE}{i:02}", 0, 1) for i in range(45)),
        ],
        trials=300,
    ),
]
