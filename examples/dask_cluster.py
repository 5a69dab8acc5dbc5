"""Tune a support vector machine on a Dask cluster. It needs `distributed` and scikit-learn.

The cluster here is two local processes. For a real one, pass its scheduler's address to `Client`.
"""

import numpy as np
from distributed import Client, LocalCluster
from numpy.typing import NDArray
from sklearn.datasets import load_diabetes
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.svm import SVR

from qcom_adapters import minimize

Array = NDArray[np.float64]


def model(logs: Array) -> SVR:
    c, gamma, epsilon = (10**logs).tolist()
    return SVR(C=c, gamma=gamma, epsilon=epsilon)


def validation_error(logs: Array, features: Array, targets: Array) -> float:
    scoring = "neg_root_mean_squared_error"
    return -float(cross_val_score(model(logs), features, targets, scoring=scoring).mean())


def main() -> None:
    train_x, test_x, train_y, test_y = train_test_split(
        *load_diabetes(return_X_y=True), random_state=0
    )
    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=loopback) as cluster,
        Client(cluster) as client,
    ):
        # Scattered data travels to the workers once, not with every evaluation.
        data = client.scatter([train_x, train_y], broadcast=True)
        bounds = [(-1, 3), (-2, 2), (-1, 2)]
        result = minimize(validation_error, bounds, args=tuple(data), budget=60, workers=client)

    print(result.message)
    for name, svr in ("default", SVR()), ("tuned", model(result.x)):
        errors = svr.fit(train_x, train_y).predict(test_x) - test_y
        print(f"{name}: held-out RMSE {np.sqrt(np.mean(errors**2)):.1f}")
    print("C = {:.3g}, gamma = {:.3g}, epsilon = {:.3g}".format(*10**result.x))


if __name__ == "__main__":
    main()
