"""A model is built on one BLAS thread, and the user's code keeps its own."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController

from qcom_adapters import QCOMStrategy, minimize

BLAS = ThreadpoolController().select(user_api="blas")

pytestmark = pytest.mark.skipif(not len(BLAS), reason="threadpoolctl cannot steer this BLAS")


def threads():
    return {library["num_threads"] for library in BLAS.info()}


def test_a_model_based_phase_has_one_thread_and_the_objective_all(monkeypatch):
    phase, inside, outside = type(QCOMStrategy([(0, 1)], 9)._engine.search.phase), set(), set()
    candidates = phase.candidates
    monkeypatch.setattr(phase, "model_based", True)
    monkeypatch.setattr(phase, "candidates", lambda *a: inside.update(threads()) or candidates(*a))
    with BLAS.limit(limits=2):
        minimize(lambda x: outside.update(threads()) or x[0], [(0, 1)], budget=9, seed=0)
    assert (inside, outside) == ({1}, {2})


def test_runs_in_several_threads_leave_the_number_as_it_was():
    with BLAS.limit(limits=2), ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: minimize(sum, [(0, 1)] * 2, budget=15, seed=seed), range(4)))
        assert threads() == {2}
