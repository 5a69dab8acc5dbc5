"""An objective that has stopped working does not use up the budget."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qcom_adapters import AutoSettings, minimize

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4
QUICK = {"settings": AutoSettings(search="cloud"), "seed": 0, "catch": OSError}


def bowl(x):
    return ((x - 1.25) ** 2).sum(axis=-1)


def disk_full():
    raise OSError("disk full")


def breaking(after, failure=disk_full):
    calls = itertools.count()
    return lambda x: bowl(x) if next(calls) < after else failure()


def test_the_run_stops_and_a_resume_goes_on(tmp_path):
    options = {"budget": 100, "seed": 0, "catch": OSError, "checkpoint": tmp_path / "run.json"}
    result = minimize(breaking(20), BOX, log=True, **options)
    assert (result.success, result.status, result.nfev, result.nfail) == (False, 7, 31, 11)
    assert "OSError('disk full')" in result.message
    assert result.log[-1]["x"].tolist() == result.x.tolist()
    assert minimize(breaking(0), BOX, **options).nfev == 33  # a new point, and the best again
    result = minimize(bowl, BOX, **options)
    assert (result.success, result.status, result.nfev) == (True, 0, 100)
    assert result.fun < 1e-3


@pytest.mark.parametrize(
    "options",
    [{}, {"workers": 3}, {"settings": AutoSettings(search="swarm", n_points=200)}],
    ids=["one worker", "threads", "a large generation"],
)
@pytest.mark.parametrize("failure", [disk_full, lambda: np.nan])
def test_any_failure_in_any_loop(options, failure):
    with ThreadPoolExecutor(3) as pool:
        options = QUICK | options | {"workers": pool if "workers" in options else 1}
        result = minimize(breaking(20, failure), BOX, budget=1000, **options)
    assert (result.success, result.status) == (False, 7)
    assert result.nfev <= 40


def test_a_vectorized_call_counts_once():
    result = minimize(breaking(20), BOX, budget=5000, vectorized=True, **QUICK)
    assert (result.status, result.nfail > 11) == (7, True)
    assert "The last 11 calls" in result.message


def test_a_region_that_fails_does_not_stop_the_run():
    known = []

    def fun(x):  # only the first twenty points work
        known.extend([x.tolist()] * (len(known) < 20))
        return bowl(x) if x.tolist() in known else np.nan

    result = minimize(fun, BOX, budget=200, **QUICK)
    assert (result.status, result.nfev) == (0, 200)
    assert 1 <= 180 - result.nfail <= 9  # the best point is asked again, but seldom


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_failures_at_random_do_not_stop_the_run(share):
    rng = np.random.default_rng(0)
    result = minimize(
        lambda x: bowl(x) if rng.random() > share else np.nan, BOX, budget=3000, **QUICK
    )
    assert (result.status, result.nfev) == (0, 3000)
