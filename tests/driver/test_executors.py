"""The parallel loop, on threads and on executors that misbehave."""

import itertools
import threading
import time
import types
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from qcom_adapters import AutoSettings, PaperSettings, QCOMStrategy, minimize
from qcom_adapters.driver import _parallel

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4


@pytest.fixture
def threads():
    with ThreadPoolExecutor(8) as pool:
        yield pool


@pytest.fixture
def _impatient(monkeypatch):
    monkeypatch.setattr(_parallel, "_LEAST_PATIENCE", 0.05)
    monkeypatch.setattr(_parallel, "_REVIEW", 0.01)


class Inline:
    """Runs each job at once, unless `fates` has something else for the job of that number."""

    def __init__(self, max_workers, fates):
        self.max_workers, self.fates = max_workers, fates
        self.count = 0

    def submit(self, fn, *args):
        future, fate = Future(), self.fates.get(self.count)
        self.count += 1
        if fate is None:
            future.set_result(fn(*args))
        else:
            fate(future)
        return future


def never(future):
    future.set_running_or_notify_cancel()


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("budget", [3, 500])
def test_threads_evaluate_exactly_the_budget(sphere, threads, budget, vectorized):
    fun = sphere()
    result = minimize(fun, BOX, budget=budget, seed=0, workers=threads, vectorized=vectorized)
    points = np.vstack(fun.points)
    assert len(points) == result.nfev == budget
    assert result.fun == sphere.value(points).min()
    assert threads.submit(abs, -1).result() == 1


def test_with_many_in_flight_it_converges_and_repeats_no_point(sphere):
    fun = sphere()
    result = minimize(fun, BOX, budget=600, seed=0, workers=Inline(8, {}))
    assert result.fun < 0.05
    assert len(np.unique(fun.points[:100], axis=0)) >= 100 - 2  # two tests for noise
    fun = sphere()
    minimize(
        fun, BOX, budget=100, seed=0, workers=Inline(8, {}), settings=AutoSettings(noisy=False)
    )
    assert len(np.unique(fun.points, axis=0)) == 100


def test_every_worker_is_kept_busy_whatever_the_generation_s_size(sphere, threads):
    all_eight = threading.Barrier(8, timeout=30)

    def fun(x):
        all_eight.wait()
        return sphere.value(x)

    settings = AutoSettings(search="descent", polish=True)
    assert minimize(fun, BOX, budget=80, settings=settings, workers=threads).nfail == 0


def test_a_slow_evaluation_holds_nobody_up_and_still_counts(threads):
    calls, others_done = itertools.count(), threading.Event()

    def fun(x):
        number = next(calls)
        if number == 99:
            others_done.set()
        return -1.0 if number == 0 and others_done.wait(30) else 0.0

    assert minimize(fun, BOX, budget=100, workers=threads).fun == -1


@pytest.mark.slow
def test_args_constraints_and_catch_work_in_workers(threads):
    def fun(x, shift):
        return 1 / 0 if x[1] > 0 else ((x - shift) ** 2).sum()

    options = {"constraints": LinearConstraint([1, 0, 0, 0], ub=-1), "catch": ZeroDivisionError}
    result = minimize(fun, BOX, args=(-0.5,), budget=300, seed=0, workers=threads, **options)
    assert result.nfail > 0
    assert result.x[0] <= -1
    assert result.fun == ((result.x + 0.5) ** 2).sum()


def test_paper_settings_come_to_their_end(sphere, threads):
    result = minimize(sphere(), BOX, settings=PaperSettings(0.1, k_max=5), seed=0, workers=threads)
    assert "schedule" in result.message


def test_a_stop_by_the_callback_keeps_what_was_under_way(sphere, threads):
    fun = sphere()
    result = minimize(fun, BOX, budget=4000, workers=threads, callback=lambda r: r.nfev > 20)
    assert 20 < result.nfev == len(fun.points) < 4000
    assert result.message == "The callback stopped the run."


def test_an_exception_keeps_what_has_finished_and_leaves_the_rest_pending(sphere, tmp_path):
    executor = Inline(4, {0: never, 20: lambda future: future.set_exception(KeyError())})
    first, rest, path = sphere(), sphere(), tmp_path / "run.json"
    with pytest.raises(KeyError) as caught:
        minimize(first, BOX, budget=50, workers=executor, checkpoint=path)
    saved = QCOMStrategy.load(path)
    assert caught.value.qcom_result.nfev == saved.nfev == len(first.points)
    assert saved.pending.ids.tolist() == [0, 20]
    np.testing.assert_array_equal(caught.value.qcom_x, saved.pending.x[1])
    minimize(rest, BOX, workers=Inline(4, {}), checkpoint=path)
    np.testing.assert_array_equal(rest.points[:2], saved.pending.x)
    assert len(first.points + rest.points) == 50


def test_a_broken_executor_ends_the_run_with_its_result(sphere):
    executor = Inline(1, {9: lambda future: future.set_exception(BrokenExecutor())})
    with pytest.raises(BrokenExecutor) as caught:
        minimize(sphere(), BOX, workers=executor)
    assert "workers=n" in caught.value.__notes__[0]
    assert caught.value.qcom_result.nfev == 9


def test_a_cancelled_job_is_a_failed_evaluation(sphere):
    with pytest.warns(RuntimeWarning, match="CancelledError"):
        result = minimize(sphere(), BOX, budget=30, workers=Inline(2, {5: Future.cancel}))
    assert (result.nfev, result.nfail) == (30, 1)


@pytest.mark.parametrize("first", [0, 20])
def test_an_executor_that_loses_every_job_does_not_burn_the_budget(sphere, tmp_path, first):
    executor = Inline(2, dict.fromkeys(range(first, 1000), Future.cancel))
    with pytest.raises(CancelledError) as caught:
        minimize(sphere(), BOX, budget=1000, workers=executor, checkpoint=tmp_path / "run.json")
    assert "workers=1" in caught.value.__notes__[0]
    saved = QCOMStrategy.load(tmp_path / "run.json")
    assert (saved.nfev, saved.nfail) == (first, 0)
    assert len(saved.pending) == executor.count - first < 10


@pytest.mark.parametrize("kind", [CancelledError, BrokenExecutor])
def test_what_fun_raises_is_not_taken_for_the_executor_s_fault(sphere, threads, kind):
    error = kind("of a pool inside fun")

    def fail():
        raise error

    with pytest.raises(kind) as caught:
        minimize(sphere(at=0, action=fail), BOX, budget=1, workers=threads)
    assert caught.value is error
    assert error.qcom_x.shape == (4,)


@pytest.mark.usefixtures("_impatient")
def test_start_up_is_not_taken_for_an_evaluation_s_time(sphere):
    class SlowToStart(Inline):
        def submit(self, fn, *args):
            time.sleep(0.3 * (self.count == 0))
            return super().submit(fn, *args)

    # Twenty start-ups would outlast max_time, which leaves a job pending instead of failing it.
    executor = SlowToStart(2, {5: never})
    with pytest.warns(RuntimeWarning, match="ends without them"):
        assert minimize(sphere(), BOX, budget=9, workers=executor, max_time=5).nfail == 1


@pytest.fixture
def hang():
    """An event that is set when the test is over."""
    over = threading.Event()
    yield over
    over.set()


def test_a_job_past_its_timeout_is_given_up_and_no_job_waits_behind_it(sphere, hang):
    calls = itertools.count()

    def fun(x):
        return hang.wait() if next(calls) in (3, 4) else sphere.value(x)

    pool = ThreadPoolExecutor(3)
    result = minimize(fun, BOX, budget=30, workers=pool, timeout=0.5, log=True)
    pool.shutdown(wait=False)
    assert (result.nfev, result.nfail, next(calls)) == (30, 2, 30)
    assert [r["seconds"] > 0.5 for r in result.log if r["status"] == "timeout"] == [True, True]


def test_a_thread_is_used_again_once_its_late_job_has_ended(sphere):
    fun = sphere(at=2, action=lambda: time.sleep(1.2))
    with ThreadPoolExecutor(1) as pool:
        result = minimize(fun, BOX, budget=9, workers=pool, timeout=0.5)
    assert (result.nfev, result.nfail, len(fun.points)) == (9, 1, 9)


def test_a_timeout_leaves_out_an_executor_s_start_up(sphere):
    with ThreadPoolExecutor(2, initializer=time.sleep, initargs=(1,)) as pool:
        assert minimize(sphere(), BOX, budget=9, workers=pool, timeout=0.5).nfail == 0


def test_an_executor_whose_workers_all_hang_ends_the_run(hang, monkeypatch):
    monkeypatch.setattr(_parallel, "_LEAST_PATIENCE", 0.05)
    pool = ThreadPoolExecutor(2)
    with pytest.raises(TimeoutError, match="cannot be killed") as caught:
        minimize(lambda x: hang.wait(), BOX, budget=50, workers=pool, timeout=0.01)
    pool.shutdown(wait=False)
    assert caught.value.qcom_result.nfev == 2


def test_a_lost_job_does_not_cost_a_worker_that_is_in_fact_free(sphere):
    executor = Inline(1, dict.fromkeys([3, 9], never))
    result = minimize(sphere(), BOX, budget=12, workers=executor, timeout=0.5)
    assert (result.nfev, result.nfail) == (12, 2)


@pytest.mark.slow
def test_a_job_that_hangs_past_max_time_stays_pending(sphere, tmp_path):
    path = tmp_path / "run.json"
    executor = Inline(2, {5: never})
    result = minimize(sphere(), BOX, budget=9, workers=executor, max_time=2, checkpoint=path)
    assert (result.nfev, result.nfail, result.status) == (8, 0, 5)
    assert len(QCOMStrategy.load(path).pending) == 1


@pytest.mark.usefixtures("_impatient")
@pytest.mark.parametrize(("workers", "lost"), [(4, [39]), (2, [3, 7, 8, 20]), (1, [5])])
def test_jobs_that_never_come_back_do_not_hang_the_run(sphere, workers, lost):
    executor = Inline(workers, dict.fromkeys(lost, never))
    with pytest.warns(RuntimeWarning, match=rf"{len(lost)} job\(s\)"):
        result = minimize(sphere(), BOX, budget=40, workers=executor)
    assert (executor.count, result.nfev, result.nfail) == (40, 40, len(lost))


@pytest.mark.usefixtures("_impatient")
def test_an_objective_that_turns_slow_is_not_given_up(sphere):
    calls = itertools.count()

    def fun(x):
        time.sleep(0.3 * (10 <= next(calls) < 14))
        return sphere.value(x)

    with ThreadPoolExecutor(2) as pool:
        assert minimize(fun, BOX, budget=20, workers=pool).nfail == 0


def test_futures_need_only_done_and_result(sphere, threads):
    def submit(*job):
        future = threads.submit(*job)
        return types.SimpleNamespace(done=future.done, result=future.result)

    assert (
        minimize(sphere(), BOX, budget=20, workers=types.SimpleNamespace(submit=submit)).nfev == 20
    )
