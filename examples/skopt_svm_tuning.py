"""Tune a support vector regressor on the diabetes data, and draw the run.

Writes skopt_svm_tuning.png into the current folder.
"""

from matplotlib import pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from skopt.plots import plot_convergence
from skopt.space import Real

from qcom_adapters.skopt import QCOMSearchCV

SPACE = {
    "svr__C": Real(1e-3, 1e3, "log-uniform"),
    "svr__gamma": Real(1e-3, 1e2, "log-uniform"),
    "svr__epsilon": Real(0.1, 100, "log-uniform"),
}
PICTURE = "skopt_svm_tuning.png"


def main() -> None:
    X_train, X_test, y_train, y_test = train_test_split(
        *load_diabetes(return_X_y=True), random_state=0
    )
    model = make_pipeline(StandardScaler(), SVR())
    print(f"held-out R², defaults: {model.fit(X_train, y_train).score(X_test, y_test):.3f}")

    search = QCOMSearchCV(model, SPACE, n_iter=60, cv=3, random_state=0).fit(X_train, y_train)
    print(f"held-out R², tuned:    {search.score(X_test, y_test):.3f}")
    for name, value in search.best_params_.items():
        print(f"  {name} = {value:.3g}")

    (result,) = search.optimizer_results_
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot_convergence(result, ax=left).set(ylabel="best −R², cross-validated")
    tried = search.cv_results_
    dots = right.scatter(
        tried["param_svr__C"], tried["param_svr__gamma"], c=tried["mean_test_score"]
    )
    right.set(xscale="log", yscale="log", xlabel="C", ylabel="gamma", title="Candidates tried")
    figure.colorbar(dots, label="R², cross-validated")
    figure.savefig(PICTURE, dpi=120)
    print(f"wrote {PICTURE}")


if __name__ == "__main__":
    main()
