"""Nothing is asked twice, and a run that is rebuilt from its results loses little."""

import zlib

import nevergrad as ng
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from qcom_adapters import AutoSettings
from qcom_adapters.nevergrad import MQCOM

# Each example is a whole run, so shrinking one would take minutes.
SEEDED = settings(derandomize=True, deadline=None, phases=[Phase.generate], max_examples=15)
SIZES = st.integers(2, 4)
# Each is a function that builds a parameter, and the number of values that it has.
LEAVES = st.one_of(
    SIZES.map(lambda n: (lambda: ng.p.Choice(list("abcd"[:n])), n)),
    SIZES.map(lambda n: (lambda: ng.p.TransitionChoice([1, 2, 4, 8][:n]), n)),
    SIZES.map(lambda n: (lambda: ng.p.Scalar(lower=1, upper=n).set_integer_casting(), n)),
    SIZES.map(lambda n: (lambda: ng.p.Log(lower=1, upper=n).set_integer_casting(), n)),
)


def both(a, b):
    return lambda: ng.p.Tuple(a[0](), b[0]()), a[1] * b[1]


def either(a, b):
    count = a[1] + b[1] + 1
    return lambda: ng.p.Choice([ng.p.Dict(a=a[0]()), ng.p.Dict(b=b[0]()), "neither"]), count


SPACES = st.recursive(
    LEAVES, lambda each: st.builds(both, each, each) | st.builds(either, each, each), max_leaves=4
)


def new(parametrization, budget, seed, results=(), settings=None):
    parametrization.random_state.seed(seed)
    optimizer = MQCOM(parametrization, budget=budget, settings=settings)
    for value, loss in results:
        optimizer.tell(parametrization.spawn_child(new_value=value), loss)
    return optimizer


@pytest.mark.slow
@SEEDED
@given(SPACES, st.integers(1, 12), st.booleans(), st.integers(0, 99))
def test_no_point_is_asked_twice_while_an_untried_one_is_left(space, batch, rebuilt, seed):
    make, size = space[0], min(space[1], 40)
    settings = AutoSettings(noisy=False)  # a test for noise would repeat one
    optimizer, results = new(make(), size, seed, settings=settings), []
    while len(results) < size:
        if rebuilt and 2 * len(results) >= size:
            optimizer, rebuilt = new(make(), size, seed, results, settings), False
        for candidate in [optimizer.ask() for _ in range(min(batch, size - len(results)))]:
            results.append((candidate.value, zlib.crc32(repr(candidate.value).encode(), seed) % 5))
            optimizer.tell(candidate, results[-1][1])
    assert len({repr(value) for value, _ in results}) == size


def mixed():
    return ng.p.Tuple(
        ng.p.Array(shape=(2,), lower=-5.0, upper=5.0),
        ng.p.Log(init=0.03, lower=1e-5, upper=1),
        ng.p.Choice("abc"),
    )


def loss(value):
    array, rate, kind = value
    return float(np.sum((array - [1.3, -2.1]) ** 2) + (np.log10(rate) + 3) ** 2 + (kind != "c"))


@pytest.mark.slow
@settings(SEEDED, max_examples=4)
@given(st.sets(st.integers(1, 49), min_size=1, max_size=5), st.integers(0, 99))
def test_a_run_that_is_rebuilt_from_its_results_repeats_nothing_and_converges(cuts, seed):
    results = []
    for end in [*sorted(cuts), 50]:
        optimizer = new(mixed(), end - len(results), seed, results)
        optimizer.minimize(lambda x: results.append((x, loss(x))) or loss(x))
    points = [(*array.round(12), round(rate, 14), kind) for (array, rate, kind), _ in results]
    assert len(set(points)) >= 50 - 1  # one test for noise
    # Random search, in the median, reaches 2.
    assert min(value for _, value in results) < 0.5
