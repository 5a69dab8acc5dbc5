"""Nothing is asked twice, and a run that is rebuilt from its results loses little."""

import math
import zlib

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from skopt.space import Categorical, Integer

from qcom_adapters.skopt import QCOMOptimizer, qcom_minimize

# Each example is a whole run, so shrinking one would take minutes.
SEEDED = settings(derandomize=True, deadline=None, phases=[Phase.generate], max_examples=15)
KINDS = {
    "integer": lambda n: Integer(1, n),
    "log": lambda n: Integer(1, n, "log-uniform"),
    "category": lambda n: Categorical([(8,), "b", None, 2.5][:n]),
}
SPACES = st.lists(
    st.tuples(st.sampled_from(list(KINDS)), st.integers(2, 4)), min_size=1, max_size=3
)
BOX = [(-5.0, 5.0)] * 4


def bowl(x):
    return float(np.sum((np.array(x) - [1.3, -2.1, 3.2, 0.7]) ** 2))


def in_pieces(sizes, seed):
    """Each piece is a new run with the same seed, which is given all results so far."""
    history = {}
    for n_calls in sizes:
        result = qcom_minimize(bowl, BOX, n_calls=n_calls, random_state=seed, **history)
        history = {"x0": result.x_iters, "y0": result.func_vals}
    assert len(np.unique(result.x_iters, axis=0)) >= sum(sizes) - 1  # one test for noise
    return result.fun


@pytest.mark.slow
@SEEDED
@given(SPACES, st.integers(1, 12), st.booleans(), st.integers(0, 99))
def test_no_point_is_asked_twice_while_an_untried_one_is_left(space, batch, rebuilt, seed):
    size = min(math.prod(n for _, n in space), 40)
    optimizer = QCOMOptimizer([KINDS[kind](n) for kind, n in space], random_state=seed)
    while len(optimizer.Xi) < size:
        optimizer = optimizer.copy(random_state=seed) if rebuilt else optimizer
        points = optimizer.ask(min(batch, size - len(optimizer.Xi)))
        optimizer.tell(points, [zlib.crc32(repr(x).encode(), seed) % 5 for x in points])
    assert len(set(map(tuple, optimizer.Xi))) == size


@pytest.mark.slow
def test_sixty_runs_of_one_call():
    # Random search reaches 5.6.
    assert in_pieces([1] * 60, seed=0) < 0.2


@pytest.mark.slow
@settings(SEEDED, max_examples=4)
@given(st.sets(st.integers(1, 59), min_size=1, max_size=6), st.integers(0, 99))
def test_a_run_in_any_pieces_repeats_nothing_and_converges(cuts, seed):
    assert in_pieces(np.diff([0, *sorted(cuts), 60]), seed) < 0.2


@pytest.mark.slow
def test_two_halves_with_one_seed():
    assert max(in_pieces([30, 30], seed) for seed in range(3)) < 0.2
