import numpy as np
import pytest
import skopt
from matplotlib import pyplot as plt
from skopt import plots
from skopt.space import Categorical, Real

from qcom_adapters.skopt import qcom_minimize


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    """A run with a tiny log range, tuple categories and a failed first evaluation."""
    dimensions = [
        Real(1e-12, 1e-8, "log-uniform", name="rate"),
        Categorical([(1,), (1, 1), None], transform="identity", name="layers"),
    ]

    def loss(x):
        return np.nan if x[0] == 1e-9 else (np.log10(x[0]) + 11) ** 2 + (x[1] is None)

    return qcom_minimize(loss, dimensions, n_calls=50, x0=[1e-9, None], random_state=0)


def test_convergence_ends_at_the_best_value_in_spite_of_a_failure(result):
    assert plots.plot_convergence(result).lines[0].get_ydata()[-1] == result.fun


def test_regret():
    run = qcom_minimize(lambda x: x[0], [(0.0, 1.0)], n_calls=9, random_state=0)
    line = plots.plot_regret(run, true_minimum=0).lines[0]
    assert line.get_ydata()[-1] == pytest.approx(run.func_vals.sum())


def test_evaluations_and_histogram_show_every_point(result):
    figure = plots.plot_evaluations(result).figure
    assert max(len(c.get_offsets()) for ax in figure.axes for c in ax.collections) == 50
    bars = plots.plot_histogram(result, "rate", ax=plt.subplots()[1]).patches
    assert sum(bar.get_height() for bar in bars) == 50


def test_objective_shows_the_trend_of_the_function(result):
    figure = plots.plot_objective(result, n_points=8, n_samples=20).figure
    trend = next(ax for ax in figure.axes if ax.lines).lines[0].get_ydata()
    assert trend[-1] > min(trend)
    contour = plots.plot_objective_2D(result, "rate", "layers", n_points=4, ax=plt.subplots()[1])
    assert contour.get_xlabel() == "rate"


def test_the_model_resolves_a_tiny_range(result):
    good, bad = result.models[-1].predict(result.space.transform([[1e-11, None], [1e-8, None]]))
    assert good < bad


def test_gaussian_process_plot_and_expected_minimum_in_one_dimension():
    run = qcom_minimize(lambda x: (x[0] - 1) ** 2, [(-5.0, 5.0)], n_calls=40, random_state=0)
    x, mean = plots.plot_gaussian_process(run, show_acq_func=True).lines[0].get_data()
    assert x[np.argmin(mean)] == pytest.approx(1, abs=0.3)
    assert skopt.expected_minimum(run, 2, random_state=0)[0] == pytest.approx([1], abs=0.3)
