"""What the plots put on their Axes."""

import importlib
import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from qcom_adapters import PaperSettings, QCOMStrategy, minimize
from qcom_adapters.analysis import Diagram
from qcom_adapters.plots import plot_bifurcation, plot_convergence, plot_pareto, plot_search

BOX = [(-5, 5)] * 3
# But for those about the lowest Matplotlib's own use of pyparsing.
NO_WARNINGS = pytest.mark.filterwarnings("error", "ignore:'.*'.* deprecated.* use '")


@pytest.fixture
def ax():
    ax = Figure(figsize=(3, 2)).subplots()
    yield ax
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=20)


def run(history, nfev, trace=()):
    columns = [("nfev", "i8"), ("phase", "U9"), ("radius", "f8"), ("gain", "f8"), ("spread", "f8")]
    return OptimizeResult(
        history=np.array(history, float), nfev=nfev, trace=np.array([*trace], columns)
    )


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_curve_runs_to_the_last_evaluation(ax):
    assert plot_convergence(run([(1, 9), (4, -2)], 10), ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[1, 9], [4, -2], [10, -2]]
    assert ax.get_yscale() == "linear"


def test_errors_over_many_decades_get_a_log_scale(ax):
    plot_convergence([run([(1, 1), (2, -0.999), (3, -1)], 3), run([(1, 0)], 2)], ax, f_opt=-1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [2, 0.001, 0])
    assert (len(ax.lines), ax.get_yscale(), ax.get_ylabel()) == (2, "log", "error")


def test_runs_under_one_label_give_their_median_and_range(ax):
    runs = [run([(1, 9), (3, 1)], 4), run([(1, 5)], 4), run([(1, 7), (2, 2)], 4)]
    plot_convergence({"three": runs, "one": runs[0]}, ax)
    assert labels(ax) == ["three", "one"]
    assert ax.lines[0].get_ydata().tolist() == [7, 5, 2, 2]
    (band,) = ax.collections
    assert set(band.get_paths()[0].vertices[:, 1]) == {1, 2, 5, 9}


def front(values):
    strategy = QCOMStrategy(BOX, seed=0, n_objectives=len(values[0]))
    strategy.tell(strategy.ask(len(values)).ids, values)
    return strategy.result()


def test_a_front_is_drawn_with_its_compromise(ax):
    plot_pareto(front([(0, 9), (9, 9), (2, 3), (8, 0)]), ax, labels=["error", "size"])
    assert ax.collections[0].get_offsets().tolist() == [[0, 9], [2, 3], [8, 0]]
    assert ax.lines[0].get_xydata().tolist() == [[2, 3]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("error", "size")


def test_a_third_objective_colours_the_front(ax):
    plot_pareto(front([(0, 9, 5), (8, 0, 6)]), ax, objectives=[2, 0, 1])
    assert ax.collections[0].get_offsets().tolist() == [[5, 0], [6, 8]]
    assert ax.collections[0].get_array().tolist() == [9, 0]


def test_several_fronts_are_labelled_and_an_empty_one_is_no_error(ax):
    plot_pareto({"a": front([(0, 1)]), "b": front([(np.nan, 1)])}, ax)
    assert labels(ax) == ["a", "b", "compromise"]


def test_the_wrong_kind_of_result_is_sent_to_the_right_plot():
    with pytest.raises(TypeError, match="use plot_convergence"):
        plot_pareto(run([(1, 9)], 3))
    with pytest.raises(TypeError, match="use plot_pareto"):
        plot_convergence(front([(0, 1)]))
    with pytest.raises(ValueError, match="objectives=5"):
        plot_pareto(front([(0, 1)]), objectives=[0, 5])


def test_the_search_view_shades_whatever_phases_there_are(ax):
    nan = np.nan
    trace = [
        (0, "search", 0.5, 1, 0),
        (10, "polish", nan, nan, nan),
        (20, "search", 1e-8, 0.1, 0),
        (30, "other", 0.1, 0.1, 0),
        (35, "polish", nan, nan, nan),
    ]
    assert plot_search(run([(1, 9), (25, 3), (38, 2)], 40, trace), ax) is ax
    assert labels(ax) == ["probe radius", "gain", "polish", "other", "improvement"]
    spans = [tuple(path.get_extents().intervalx) for path in ax.collections[0].get_paths()]
    assert spans == [(10, 20), (35, 40)]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [0.5, nan, 1e-8, 0.1, nan, nan])
    assert ax.get_title() == "Best value: 9 halfway, 3 at ¾, 2 at the end"


@NO_WARNINGS
@pytest.mark.parametrize("settings", [None, PaperSettings(0.1, k_max=5)])
def test_real_runs(ax, settings):
    result = minimize(lambda x: (x - 1) @ (x - 1), BOX, budget=100, seed=0, settings=settings)
    plot_search(result, ax)
    assert {"probe radius", "improvement"} <= set(labels(ax))
    assert ("gain" in labels(ax)) == (result.trace["gain"] > 0).any()
    curve = plot_convergence(result, Figure().subplots()).lines[0]
    assert curve.get_xydata()[-1].tolist() == [result.nfev, result.fun]


@NO_WARNINGS
def test_runs_without_a_success(ax):
    for result in (QCOMStrategy(BOX).result(), minimize(lambda x: np.nan, BOX, budget=9, seed=0)):
        assert np.isnan(plot_convergence(result, Figure().subplots()).lines[0].get_ydata()).all()
        assert plot_search(result, ax).get_title().endswith("none at the end")


def test_a_diagram_draws_each_kept_point_on_a_new_figure():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    diagram = Diagram(np.array([0.1, 0.2]), np.arange(8.0).reshape(2, 2, 2))
    ax = plot_bifurcation(diagram, variable=1)
    assert ax.lines[0].get_xydata().tolist() == [[0.1, 1], [0.1, 3], [0.2, 5], [0.2, 7]]
    plt.close(ax.figure)


def test_bad_input():
    with pytest.raises(TypeError, match="has no history: pass a result of minimize"):
        plot_convergence(OptimizeResult(fun=1.0))
    with pytest.raises(TypeError, match=r"^results has an empty list"):
        plot_convergence({"none": []})
    with pytest.raises(TypeError, match="pass one matplotlib Axes"):
        plot_search(run([(1, 1)], 1), Figure())
    with pytest.raises(ValueError, match="variable=2 is not usable"):
        plot_bifurcation(Diagram(np.ones(1), np.ones((1, 1, 2))), variable=2)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(sys.modules, "qcom_adapters.plots")
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        importlib.import_module("qcom_adapters.plots")


@pytest.mark.parametrize(
    ("plot", "given", "start"),
    [
        (plot_search, [run([(1, 9)], 3)], "result is of type list"),
        (plot_convergence, 3.0, "results is of type float"),
        (plot_pareto, run([(1, 9)], 3), "results has one objective"),
        (plot_pareto, {}, "results is of type dict"),
        (plot_bifurcation, run([(1, 9)], 3), "diagram is of type OptimizeResult"),
    ],
)
def test_an_error_begins_with_the_argument_s_name(plot, given, start):
    with pytest.raises(TypeError, match=f"^{start}"):
        plot(given)


def estimated(fun, error):
    result = run([(1, 900), (4, -0.2)], 10)
    result.update(noisy=True, recommended_fun=fun, standard_error=error)
    return result


def test_under_noise_the_estimate_is_drawn_with_a_band_that_can_be_seen(ax):
    plot_convergence(estimated(0.5, 0.125), ax)
    assert ax.lines[1].get_xydata().tolist() == [[0, 0.5], [10, 0.5]]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {0.25, 0.75}
    assert labels(ax) == ["best seen", "recommended: 0.5 ± 0.25 (2 s.e.)"]
    bottom, top = ax.get_ylim()
    assert -2 < bottom < -0.2 < 0.75 < top < 20


def test_each_of_several_runs_has_a_bar_unless_its_error_is_unknown(ax):
    plot_convergence({"a": [estimated(1, 0.5), estimated(2, np.nan), estimated(4, 1)]}, ax)
    assert [sorted(line.get_ydata()) for line in ax.lines[1:]] == [[0, 1, 2], [2, 4, 6]]


@pytest.mark.parametrize("is_ours", [True, False])
def test_a_study_is_drawn_in_its_own_direction(ax, is_ours):
    optuna = pytest.importorskip("optuna")
    from qcom_adapters import QCOMSampler

    def study(*directions):
        sampler = QCOMSampler(seed=0) if is_ours else optuna.samplers.RandomSampler(0)
        study = optuna.create_study(sampler=sampler, directions=directions)
        study.optimize(lambda t: [1 - abs(t.suggest_float("x", -1, 2))] * len(directions), 12)
        return study

    one, two = study("maximize"), study("maximize", "minimize")
    assert plot_convergence(one, ax).lines[0].get_xydata()[-1].tolist() == [12, one.best_value]
    errors = plot_convergence({"a": [one]}, Figure().subplots(), f_opt=2).lines[0].get_ydata()
    assert errors[-1] == 2 - one.best_value
    assert (
        plot_search(one, Figure().subplots())
        .get_title()
        .endswith(f"{one.best_value:.4g} at the end")
    )
    front = plot_pareto(two, Figure().subplots()).collections[0].get_offsets()
    assert set(front[:, 0]) == {trial.values[0] for trial in two.best_trials}


@pytest.mark.slow
def test_the_plots_do_not_import_optuna():
    code = "import sys, qcom_adapters.plots; sys.exit('optuna' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
