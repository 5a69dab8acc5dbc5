"""`target`, `patience` and `max_time`. The clock counts evaluations, so these are exact."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds

from qcom_adapters import PaperSettings, QCOMStrategy, minimize
from qcom_adapters.driver import _checkpoints, _sequential, _stopping, _supervisor
from qcom_adapters.problems import rastrigin

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4


@pytest.fixture
def timed(monkeypatch):
    """Wrap an objective so that each point takes one second, and nothing else takes any."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in (_checkpoints, _supervisor):
        monkeypatch.setattr(module, "time", clock)
    for module in (_sequential, _stopping):
        monkeypatch.setattr(module, "monotonic", clock.monotonic)

    def wrap(fun):
        def slow(x):
            clock.now += len(np.atleast_2d(x))
            return fun(x)

        return slow

    return wrap


def test_the_run_stops_at_the_first_value_that_meets_the_target(sphere):
    fun, seen = sphere(), []
    result = minimize(fun, BOX, target=0.5, seed=0, callback=seen.append)
    values = sphere.value(fun.points)
    assert result.fun == values[-1] <= 0.5 < values[:-1].min()
    assert (result.status, result.success, result.nfev) == (3, True, len(values))
    assert result.message == seen[-1].message == "The target of 0.5 was reached."


def test_only_a_feasible_value_meets_the_target(sphere):
    result = minimize(sphere(), BOX, x0=[1] * 4, target=20, constraints=Bounds(-5, 0), seed=0)
    assert (result.status, result.feasible) == (3, True)


def test_a_target_that_is_missed_leaves_the_budget_to_end_the_run(sphere):
    result = minimize(sphere(), BOX, target=-1, budget=20)
    assert (result.status, result.nfev) == (0, 20)


def test_patience_counts_from_the_last_gain_also_across_a_resume(tmp_path):
    values = iter([5, 6, 4, 4, np.nan, 7, 4, 9, 9, 9])
    options = {"patience": 5, "checkpoint": tmp_path / "run.json"}
    assert minimize(lambda x: next(values), BOX, budget=5, **options).status == 0
    for _ in range(2):
        result = minimize(lambda x: next(values), BOX, budget=99, **options)
        assert (result.nfev, result.status) == (8, 4)
    assert result.message == "The patience of 5 evaluations with no gain is spent."


def test_coming_nearer_to_feasible_is_a_gain():
    distances = iter([*range(9, 0, -1), 1, 1, 1])
    constraint = {"type": "ineq", "fun": lambda x: -next(distances)}
    result = minimize(lambda x: 0, BOX, patience=3, constraints=constraint)
    assert (result.nfev, result.status, result.success) == (12, 2, False)
    assert "patience" in result.message
    assert "No feasible point" in result.message


@pytest.mark.parametrize(("rule", "status"), [({"target": 0.5}, 3), ({"patience": 2}, 4)])
def test_with_workers_what_is_under_way_still_counts(sphere, rule, status):
    fun = sphere()
    with ThreadPoolExecutor(4) as pool:
        result = minimize(fun, BOX, seed=0, workers=pool, **rule)
    assert (result.status, result.nfev) == (status, len(fun.points))


@pytest.mark.slow
def test_max_time_needs_no_budget_and_outlasts_the_default_one(sphere, timed):
    result = minimize(timed(sphere.value), [(-5, 5)], max_time=1200, seed=0)
    assert (result.nfev, result.status) == (1200, 5)
    assert result.message == "The max_time of 1200 s is spent."


@pytest.mark.parametrize(("budget", "nfev", "status"), [(30, 30, 0), (1000, 50, 5)])
def test_the_budget_or_the_time_ends_the_run_whichever_is_first(
    sphere, timed, budget, nfev, status
):
    result = minimize(timed(sphere.value), BOX, budget=budget, max_time=50, seed=0)
    assert (result.nfev, result.status) == (nfev, status)


def test_paper_settings_may_end_before_the_time(sphere, timed):
    settings = PaperSettings(0.1, k_max=5, polish=False)
    assert "schedule" in minimize(timed(sphere.value), BOX, settings=settings, max_time=999).message


@pytest.mark.slow
def test_the_search_paces_itself_by_the_clock(timed):
    problem = rastrigin(15, seed=0)
    ratios = []
    for seed in range(5):
        options = {"budget": 10**6, "seed": seed, "vectorized": True}
        paced = minimize(timed(problem), problem.bounds, max_time=4000, **options)
        cut_off = minimize(problem, problem.bounds, callback=lambda r: r.nfev >= 4000, **options)
        ratios.append(paced.fun / cut_off.fun)
    assert np.median(ratios) < 1 / 3


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_resumed_run_has_the_user_s_budget_and_not_the_estimate(
    sphere, timed, tmp_path, is_killed
):
    path, copy = tmp_path / "run.json", tmp_path / "killed.json"
    fun = sphere(at=10, action=lambda: shutil.copy(path, copy))
    minimize(timed(fun), BOX, budget=50, max_time=20, checkpoint=path)
    assert QCOMStrategy.load(path).budget == 50
    assert minimize(fun, BOX, checkpoint=copy if is_killed else path).nfev == 50


def test_each_call_has_its_own_max_time(sphere, timed, tmp_path):
    for nfev in (20, 40):
        options = {"max_time": 20, "checkpoint": tmp_path / "run.json"}
        assert minimize(timed(sphere.value), BOX, **options).nfev == nfev
