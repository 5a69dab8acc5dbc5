"""The sequential and vectorized loops, their arguments, the callback and the bar."""

import io
import sys
import threading
import types

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult

from qcom_adapters import AutoSettings, PaperSettings, QCOMStrategy, minimize

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4


def test_it_solves_a_sphere_and_says_why_it_stopped(sphere):
    result = minimize(sphere(), BOX, budget=80, seed=0)
    assert isinstance(result, OptimizeResult)
    assert result.fun == sphere.value(result.x) < 0.05
    assert (result.success, result.feasible, result.nfev) == (True, True, 80)
    assert result.message == "The budget of 80 evaluations is spent."
    assert result.history[-1, 1] == result.fun


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("budget", [1, 2, 7, 101])
def test_exactly_the_budget_is_evaluated(sphere, budget, vectorized):
    fun = sphere()
    result = minimize(fun, BOX, budget=budget, seed=0, vectorized=vectorized)
    points = np.vstack(fun.points)
    assert len(points) == result.nfev == budget
    assert result.fun == sphere.value(points).min()


@pytest.mark.long
def test_every_loop_makes_the_run_of_ask_and_tell(sphere):
    strategy, asked = QCOMStrategy(BOX, 200, seed=3), []
    while not strategy.done:
        batch = strategy.ask(triples=False)
        asked.append(batch.x)
        strategy.tell(batch.ids, sphere.value(batch.x))
    for options in (
        {},
        {"vectorized": True},
        {"progress": True},
        {"callback": lambda _: None},
        {"patience": 200, "log": True},
    ):
        fun = sphere()
        minimize(fun, BOX, budget=200, seed=3, **options)
        np.testing.assert_array_equal(np.vstack(fun.points), np.vstack(asked))


@pytest.mark.slow
def test_the_default_budget_is_a_thousand_per_variable(sphere):
    assert minimize(sphere.value, [(0, 2)], seed=0, vectorized=True).nfev == 1000


def test_paper_settings_run_to_their_own_end(sphere):
    result = minimize(sphere(), BOX, seed=0, settings=PaperSettings(0.1, k_max=5, polish=False))
    assert result.nfev == 5 * 30 + 10
    assert "schedule" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_objective_may_overwrite_its_argument(sphere, vectorized):
    def vandal(x):
        value = sphere.value(x)
        x[:] = np.nan
        return value

    tidy = minimize(sphere.value, BOX, budget=90, seed=0, vectorized=vectorized)
    result = minimize(vandal, BOX, budget=90, seed=0, vectorized=vectorized)
    np.testing.assert_array_equal(result.x, tidy.x)


@pytest.mark.slow
def test_args_x0_and_integrality_reach_the_objective():
    seen = []

    def fun(x, shift, scale=1):
        seen.append(x.copy())
        return scale * ((x - shift) ** 2).sum()

    options = {"x0": [4, 0.1], "integrality": [True, False], "budget": 200, "seed": 0}
    result = minimize(fun, Bounds([-5, -5], [5, 5]), args=(2.2, 3), **options)
    assert seen[0].tolist() == [4, 0.1]
    assert result.x == pytest.approx([2, 2.2], abs=0.05)
    assert minimize(fun, [(0, 0)], args=np.array([3.0]), budget=1).fun == 9


@pytest.mark.parametrize("bounds", [[(0, 1)], [(2, 2), (0, 1)], [(2, 2)]])
def test_a_constant_objective_on_degenerate_boxes(bounds):
    result = minimize(lambda x: 7, bounds, budget=60, seed=0)
    assert (result.fun, result.nfev, result.success) == (7, 60, True)


@pytest.mark.parametrize(
    "value", [2, np.float32(2), np.int8(2), np.array(2.0), [2], np.array([[2]])]
)
def test_any_single_number_is_a_value(value):
    assert minimize(lambda x: value, BOX, budget=2).fun == 2


@pytest.mark.parametrize("value", [None, "1.5", 1j, [1, 2], [], {"loss": 1}])
def test_no_number_is_an_error_that_catch_does_not_hide(value):
    with pytest.raises((TypeError, ValueError), match=r"fun\(x\)=.*return .* number"):
        minimize(lambda x: value, BOX, budget=5, catch=Exception)


def test_a_vectorized_objective_must_give_a_number_per_row():
    with pytest.raises(ValueError, match="each row of x is a point"):
        minimize(
            lambda x: x.sum(),
            BOX,
            budget=50,
            vectorized=True,
            settings=AutoSettings(search="annealing", n_points=2),
        )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("fun", 3.0),
        ("budget", 0),
        ("budget", 2.5),
        ("vectorized", "no"),
        ("workers", 0),
        ("workers", -2),
        ("workers", 10**6),
        ("workers", True),
        ("workers", map),
        ("catch", "ValueError"),
        ("catch", (KeyboardInterrupt,)),
        ("callback", 1),
        ("progress", "yes"),
        ("checkpoint", 1),
        ("checkpoint", ""),
        ("settings", "paper"),
        ("n_objectives", 0),
        ("target", "low"),
        ("target", np.nan),
        ("patience", 0),
        ("patience", 1.5),
        ("max_time", 0),
        ("max_time", "1h"),
        ("timeout", -1),
        ("timeout", True),
        ("log", 1),
        ("log", ""),
    ],
)
def test_a_bad_argument_is_named_before_any_evaluation(sphere, name, value):
    fun = sphere()
    with pytest.raises((TypeError, ValueError), match=f"^{name}=.*: pass"):
        minimize(**{"fun": fun, "bounds": BOX, name: value})
    assert not fun.points


def test_it_runs_outside_the_main_thread(sphere):
    results = []
    thread = threading.Thread(target=lambda: results.append(minimize(sphere(), BOX, budget=9)))
    thread.start()
    thread.join()
    assert results[0].nfev == 9


def test_the_callback_sees_the_run_grow_to_its_end(sphere):
    seen = []
    result = minimize(sphere(), BOX, budget=100, seed=0, callback=seen.append)
    counts = [r.nfev for r in seen]
    assert len(counts) > 2
    assert counts == sorted(set(counts))
    assert (counts[-1], seen[-1].fun) == (100, result.fun)


@pytest.mark.parametrize("stop", [lambda: True, lambda: next(iter(()))])
def test_the_callback_can_stop_the_run(sphere, stop):
    fun, seen = sphere(), []

    def callback(result):
        seen.append(result.nfev)
        return len(seen) == 2 and stop()

    result = minimize(fun, BOX, budget=4000, seed=0, callback=callback)
    assert result.nfev == len(fun.points) == seen[1] == seen[-1]
    assert (result.success, result.message) == (True, "The callback stopped the run.")
    assert result.status == 99


def test_the_callback_may_have_any_of_scipy_s_forms_for_the_result(sphere):
    seen = []
    for callback in (
        lambda *, intermediate_result: seen.append(intermediate_result),
        lambda *, intermediate_result, other=1: seen.append(intermediate_result),
        lambda intermediate_result: seen.append(intermediate_result),
        lambda intermediate_result, /: seen.append(intermediate_result),
    ):
        minimize(sphere(), BOX, budget=1, callback=callback)
    assert [result.nfev for result in seen] == [1, 1, 1, 1]


def test_scalar_bounds_hold_for_every_variable_of_x0(sphere):
    fun = sphere()
    minimize(fun, Bounds(-5, 1), x0=[0, 1, -2], budget=60, seed=0)
    assert fun.points[0].tolist() == [0, 1, -2]
    assert -5 <= np.min(fun.points) < np.max(fun.points) == 1


@pytest.mark.parametrize(
    ("place", "progress", "shown"),
    [
        ("log", None, False),
        ("log", True, True),
        ("terminal", None, True),
        ("terminal", False, False),
        ("notebook", None, True),
    ],
)
def test_where_the_bar_shows(monkeypatch, place, progress, shown):
    import tqdm.auto  # noqa: F401  It picks its kind of bar now, before the notebook is posed.

    screen = io.StringIO()
    screen.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", screen)
    if place == "notebook":
        shell = types.SimpleNamespace(kernel=object())
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    minimize(lambda x: 1.5, BOX, budget=20, progress=progress)
    text = screen.getvalue()
    assert ("20/20" in text and "best=1.5" in text) if shown else text == ""


@pytest.mark.parametrize("name", ["catch", "log", "checkpoint", "target", "constraints", "workers"])
def test_a_list_nested_thousands_deep_is_refused_by_name(sphere, name):
    nested = []
    for _ in range(5000):
        nested = [nested]
    with pytest.raises((TypeError, ValueError), match=name):
        minimize(sphere(), BOX, budget=1, n_objectives=2, **{name: nested})
