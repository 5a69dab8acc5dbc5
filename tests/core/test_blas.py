"""A model is built on one BLAS thread, and the user's code keeps its own."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController

from qcom_adapters import QCOMStrategy, minimize

BLAS = ThreadpoolController().select(user_api="blas")

pytestmark = pytest.mark.skipif(not len(BLAS), reason="threadpoolctl cannot steer this BLAS")


def threads():
    return {library["num_threads"] for library in BLAS.info()}


def in_a_thread(function, **arguments):
    """Since threadpoolctl 3.8 a thread that has set a limit shuts out the others while it lives."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, **arguments).result()


@pytest.fixture(autouse=True)
def _two_blas_threads():
    limit = in_a_thread(BLAS.limit, limits=2)
    yield
    in_a_thread(limit.restore_original_limits)


@pytest.fixture(autouse=True)
def _no_threads_left_by_other_tests(monkeypatch):
    alive = threading.enumerate
    left = set(alive()) - {threading.current_thread()}
    monkeypatch.setattr(threading, "enumerate", lambda: [t for t in alive() if t not in left])


@pytest.fixture
def while_a_model_is_built(monkeypatch):
    def call(function):
        phase = type(QCOMStrategy([(0, 1)], 9)._engine.search.phase)
        candidates = phase.candidates
        monkeypatch.setattr(phase, "model_based", True)
        monkeypatch.setattr(phase, "candidates", lambda *a: function() or candidates(*a))

    return call


@pytest.mark.parametrize("progress", [False, True])
def test_a_model_has_one_thread_and_the_objective_all(while_a_model_is_built, progress):
    inside, outside = set(), set()
    while_a_model_is_built(lambda: inside.update(threads()))
    minimize(
        lambda x: outside.update(threads()) or x[0], [(0, 1)], budget=9, progress=progress, seed=0
    )
    assert (inside, outside) == ({1}, {2})


@pytest.mark.parametrize("begins_first", [False, True])
def test_another_threads_limit_may_overlap_an_ask(while_a_model_is_built, begins_first):
    """As scikit-learn's does, around a fit of KMeans."""
    limits, strategy = [], QCOMStrategy([(0, 1)], 9, seed=0)

    def begin():
        limits.append(BLAS.limit(limits=1))

    def end():
        limits.pop().restore_original_limits()

    with ThreadPoolExecutor(1) as other:
        before, during, after = (begin, end, int) if begins_first else (int, begin, end)
        other.submit(before).result()
        while_a_model_is_built(lambda: other.submit(during).result())
        strategy.ask(1)
        other.submit(after).result()
    assert (limits, threads()) == ([], {2})


def test_runs_in_several_threads_leave_the_number_as_it_was():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: minimize(sum, [(0, 1)] * 2, budget=15, seed=seed), range(4)))
    assert threads() == {2}
