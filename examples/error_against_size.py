"""Two objectives: trade a forest's error on the digits against its number of nodes.

The result is a front of models, none of which is both smaller and better than another. The picture
goes to error_against_size.png.
"""

from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import train_test_split

from qcom_adapters import Categorical, Integer, Real, minimize
from qcom_adapters.plots import plot_pareto

SPACE = {
    "n_estimators": Integer(1, 40, log=True),
    "max_leaf_nodes": Integer(4, 400, log=True),
    "max_features": Real(0.02, 1, log=True),
    "criterion": Categorical(["gini", "entropy"]),
}

x_train, x_valid, y_train, y_valid = train_test_split(*load_digits(return_X_y=True), random_state=0)


def error_and_size(params: dict[str, Any]) -> tuple[float, float]:
    """Sizes span decades, so the second objective is their logarithm."""
    forest = ExtraTreesClassifier(random_state=0, **params).fit(x_train, y_train)
    nodes = sum(tree.tree_.node_count for tree in forest.estimators_)
    return 1 - forest.score(x_valid, y_valid), np.log10(nodes)


def main() -> None:
    result = minimize(error_and_size, SPACE, n_objectives=2, budget=80, seed=0)
    for params, (error, size) in zip(result.pareto_x, result.pareto_fun, strict=True):
        mark = "  <- the compromise" if params == result.x else ""
        print(f"{error:6.1%} error, {10**size:6,.0f} nodes, {params['n_estimators']:2} trees{mark}")
    ax = plot_pareto(result, labels=["validation error", "log₁₀ of the number of nodes"])
    ax.figure.savefig("error_against_size.png")


if __name__ == "__main__":
    main()
