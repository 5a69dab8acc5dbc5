"""What the ledger promises: no repeats, a history that is enough to go on from, bounded memory."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcom_adapters import AutoSettings, Categorical, Integer, QCOMStrategy, Real
from qcom_adapters.core.history.archive import Archive
from qcom_adapters.core.history.results import Results, Scale
from qcom_adapters.space import Variables

pytestmark = pytest.mark.filterwarnings("error")

SMALL = [Integer(0, 1), Integer(-1, 2), Integer(1, 5, log=True), Real(0, 0.3, step=0.1)]
SEARCHES = st.sampled_from([None, None, "guided", "swarm", "annealing"])
OPTIMUM = np.array([1.3, -2.1, 3.2, 0.7])


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


def levels(dimension):
    if isinstance(dimension, Categorical):
        return len(dimension.choices)
    return round((dimension.high - dimension.low) / dimension.step) + 1


def bowl(x):
    return ((x - OPTIMUM) ** 2).sum(axis=-1)


@pytest.mark.slow
@seeded(25)
@given(
    dimensions=st.lists(st.sampled_from([*SMALL, Categorical("abc")]), min_size=1, max_size=3),
    conditional=st.booleans(),
    sizes=st.lists(st.integers(1, 15), min_size=1, max_size=3),
    lag=st.integers(0, 2),
    search=SEARCHES,
    seed=st.integers(0, 99),
)
def test_nothing_is_asked_twice_while_an_untried_point_is_left(
    dimensions, conditional, sizes, lag, search, seed
):
    """With `conditional`, the last variable is active only while "switch" is on."""
    space = {f"v{i}": dimension for i, dimension in enumerate(dimensions)}
    *counts, last = map(levels, dimensions)
    total = int(np.prod(counts)) * (last + conditional)
    space |= {"switch": Categorical([False, True])} if conditional else {}
    strategy = QCOMStrategy(space, seed=seed, settings=AutoSettings(search=search, noisy=False))
    rng, out, asked = np.random.default_rng(seed), [], []
    for size in itertools.cycle(sizes):
        ids = []
        for n in [1] * size if conditional else [size]:
            batch = strategy.ask(n)
            if conditional and not batch.x[0]["switch"]:
                del batch.x[0][f"v{len(counts)}"]
                strategy.amend(batch.ids, batch.x)
            ids += batch.ids.tolist()
            asked += [tuple(point.items()) for point in batch.x]
        out.append(ids)
        if len(out) > lag:
            ids = out.pop(0)
            strategy.tell(ids, np.where(rng.random(len(ids)) < 0.1, np.nan, rng.random(len(ids))))
        if len(asked) >= total:
            break
    assert len(set(asked[:total])) == total


def test_a_point_observed_in_the_middle_of_a_generation_is_not_asked():
    strategy = QCOMStrategy([(0, 5)], integrality=True, seed=0)
    first = strategy.ask(1)
    strategy.tell(first.ids, 0)
    others = np.setdiff1d(np.arange(6), first.x)
    strategy.observe(others[:3, None], [1, 2, 3])
    assert sorted(strategy.ask(2).x.ravel()) == others[3:].tolist()


def test_a_space_that_is_used_up_still_gives_candidates():
    strategy = QCOMStrategy([(0, 1)] * 2, 30, integrality=True, seed=0)
    while not strategy.done:
        batch = strategy.ask()
        strategy.tell(batch.ids, batch.x.sum(axis=1))
    assert (strategy.nfev, strategy.result().fun) == (30, 0)


@pytest.mark.long
@seeded(6)
@given(lengths=st.lists(st.sampled_from([1, 2, 7, 30]), min_size=1, max_size=3), told=st.booleans())
def test_a_run_rebuilt_from_its_results_repeats_nothing_and_does_as_well(lengths, told):
    def run(pieces):
        x = np.empty((0, 4))
        while len(x) < 60:
            length = min(next(pieces), 60 - len(x))
            strategy = QCOMStrategy([(-5, 5)] * 4, length if told else None, seed=0)
            strategy.observe(x, bowl(x), charge=False)
            for _ in range(length):
                batch = strategy.ask(1)
                strategy.tell(batch.ids, bowl(batch.x))
                x = np.concatenate([x, batch.x])
        return x

    x = run(itertools.cycle(lengths))
    assert len(np.unique(x, axis=0)) >= 60 - (30 in lengths)  # a long piece tests for noise
    assert bowl(x).min() < 0.1  # random search gets about 5


@pytest.mark.parametrize("n", [3, 40])
def test_another_history_gives_other_candidates(n):
    asked = []
    for other in (2, 3):
        strategy = QCOMStrategy([(-5, 5)] * n, 10_000, seed=0)
        strategy.observe([[1] * n, [other] * n], [0, 1])
        asked.append(strategy.ask(9).x)
    assert len(np.unique(np.concatenate(asked), axis=0)) > 15


@pytest.mark.parametrize("read_every", [1, 7, 10**6])
def test_the_archive_keeps_the_best_and_the_latest_whenever_it_is_read(read_every):
    values = np.random.default_rng(0).permutation(4000).astype(float)[:, None]
    order, scale = np.arange(4000), Scale(np.zeros(1), np.ones(1))
    rows = Results.of(Variables([0], [4000]), scale, order, order, values, values, values[:, :0])
    archive = Archive(rows[:0])
    for step, start in enumerate(range(0, 4000, 50), 1):
        archive.add(rows[start : start + 50])
        if step % read_every == 0:
            archive.columns()
    kept = archive.columns()["slot"]
    assert kept.tolist() == order[(values[:, 0] < 256) | (order >= 4000 - 256)].tolist()


def test_the_units_of_constraints_do_not_change_what_the_archive_keeps():
    rng, order, scale = np.random.default_rng(0), np.arange(1000), Scale(np.zeros(1), np.ones(1))
    values, constraints = rng.random((1000, 1)), rng.normal(1, 1, (1000, 2))

    def kept(units):
        columns = order, order, values, values, constraints * units
        return set(Archive(Results.of(Variables([0], [1]), scale, *columns)).columns()["slot"])

    assert kept([1, 1]) == kept([1e6, 1]) >= set(order[(constraints <= 0).all(axis=1)])
