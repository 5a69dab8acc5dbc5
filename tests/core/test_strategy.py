"""The contract of ask, tell and observe."""

import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds

from qcom_adapters import AutoSettings, PaperSettings, QCOMStrategy
from qcom_adapters.space.variables import MAX_VARIABLES

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4
PAPER = PaperSettings(0.1, k_max=8, n_points=3, clip_probes=True)
both_settings = pytest.mark.parametrize("settings", [None, PAPER], ids=["auto", "paper"])


def sphere(x):
    return ((x - 1.25) ** 2).sum(axis=-1)


def run(strategy, fun=sphere, n=None):
    """Run to the end, and return the candidates."""
    asked = []
    while not strategy.done:
        batch = strategy.ask(n)
        asked.append(batch.x)
        strategy.tell(batch.ids, fun(batch.x))
    return np.concatenate(asked)


def test_before_any_success_there_is_no_best():
    strategy = QCOMStrategy(BOX)
    assert strategy.result().message == "Nothing has been evaluated yet."
    strategy.tell(strategy.ask(3).ids, [np.nan, np.inf, -np.inf])
    result = strategy.result()
    assert (result.x, result.recommended_x, result.fun) == (None, None, np.inf)
    assert (result.nfev, result.nfail, result.success, result.feasible) == (3, 3, False, False)
    assert result.history.shape == (0, 2)


@both_settings
@pytest.mark.parametrize("budget", [1, 2, 4, 50])
def test_ask_is_cut_to_the_budget_and_empty_only_when_done(settings, budget):
    strategy = QCOMStrategy(BOX, budget, seed=0, settings=settings)
    assert len(run(strategy)) == strategy.nfev == budget
    assert strategy.ask().x.shape == (0, 4)
    assert strategy.ask(7).x.shape == (7, 4)


def test_ask_offers_replacements_while_the_rest_of_the_budget_is_out():
    strategy = QCOMStrategy(BOX, 2, seed=0)
    strategy.ask(2)
    assert len(strategy.ask()) > 0


@both_settings
def test_ask_n_never_waits_and_never_repeats(settings):
    strategy = QCOMStrategy([(-5, 5)] * 30, 10, seed=0, settings=settings)
    batches = [strategy.ask(n) for n in (1, 0, 2, 200, np.int64(5))]
    assert list(map(len, batches)) == [1, 0, 2, 200, 5]
    x, ids = (np.concatenate([getattr(b, name) for b in batches]) for name in ("x", "ids"))
    assert len(set(ids)) == len(np.unique(x, axis=0)) == 208
    np.testing.assert_array_equal(strategy.pending.x, x)
    np.testing.assert_array_equal(strategy.pending.ids, ids)


def test_a_generation_is_centres_with_a_probe_on_each_side():
    x = QCOMStrategy(BOX, seed=0, settings=PaperSettings(0.1, dx_max=0.5)).ask().x
    assert x.shape == (30, 4)
    np.testing.assert_allclose(np.abs(x[1::3] - x[::3]), 0.5)
    np.testing.assert_allclose((x[1::3] + x[2::3]) / 2, x[::3])


@pytest.mark.parametrize(
    "settings", [AutoSettings(search="annealing"), PAPER], ids=["annealing", "paper"]
)
def test_with_no_model_one_at_a_time_is_the_same_run_as_by_generation(settings):
    first, second = (QCOMStrategy(BOX, 400, seed=5, settings=settings) for _ in range(2))
    np.testing.assert_array_equal(run(first), run(second, n=1))
    np.testing.assert_array_equal(first.result().history, second.result().history)


@both_settings
def test_the_order_of_tells_within_a_generation_does_not_matter(settings):
    tidy, shuffled = (QCOMStrategy(BOX, 60, seed=5, settings=settings) for _ in range(2))
    rng, asked = np.random.default_rng(0), []
    while not shuffled.done:
        batch = shuffled.ask()
        asked.append(batch.x)
        for rows in np.array_split(rng.permutation(len(batch)), 2):
            shuffled.tell(batch.ids[rows], sphere(batch.x[rows]))
    np.testing.assert_allclose(np.concatenate(asked), run(tidy), atol=1e-6)


def test_the_seed_decides_the_run_and_numpy_s_generator_is_left_alone():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    seeds = [1, 1, 2, None, None, np.random.default_rng(1), np.random.RandomState(1), 10**400]
    runs = [run(QCOMStrategy([(-5, 5)] * 30, 12, seed=seed)).tobytes() for seed in seeds]
    assert runs[0] == runs[1]
    assert len(set(runs)) == len(seeds) - 1
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_the_caller_s_arrays_are_not_shared():
    def careless(x):
        values = sphere(x)
        x[:] = np.nan
        return values

    tidy = QCOMStrategy(BOX, 90, seed=0)
    run(tidy, n=1)
    bounds, value = np.array(BOX, dtype=float), np.empty(1)
    strategy = QCOMStrategy(bounds, 90, seed=0)
    bounds[:] = 0
    while not strategy.done:
        batch = strategy.ask(1)
        value[:] = careless(batch.x)
        strategy.tell(batch.ids, value)
        batch.ids[:] = -1
        strategy.result().x[:] = 0
    np.testing.assert_array_equal(strategy.result().x, tidy.result().x)


@pytest.mark.long
def test_lost_candidates_hold_nobody_up_and_count_when_they_come():
    strategy, lost = QCOMStrategy(BOX, 600, seed=0), []
    while not strategy.done:
        batch = strategy.ask(1)
        if batch.ids[0] % 17 == 0:
            lost.append(batch)
        else:
            strategy.tell(batch.ids[0], sphere(batch.x[0]))
    assert strategy.result().fun < 0.05
    assert len(strategy.pending) == len(lost)
    strategy.tell(lost[1].ids, [-1])
    assert (strategy.result().fun, strategy.nfev) == (-1, 601)
    np.testing.assert_array_equal(strategy.result().x, lost[1].x[0])


def test_feasible_beats_infeasible_and_less_violation_beats_more():
    strategy, seen = QCOMStrategy(BOX, seed=0), []
    told = [(1, [3, -9]), (2, [1, 1]), (0, [np.nan, 0]), (9, [0, -1]), (0, [1e-9, 0])]
    strategy.reject(strategy.ask(1).ids, [5, 5])  # so the two constraints have one size
    for value, violations in told:
        strategy.tell(strategy.ask(1).ids, value, violations)
        result = strategy.result()
        seen.append((result.fun, result.violation, result.feasible))
    assert seen == [(1, 3, False), (2, 2, False), (2, 2, False), (9, 0, True), (9, 0, True)]
    assert (result.nfail, result.history.tolist()) == (1, [[4, 9]])


def test_a_masked_value_is_a_failure():
    strategy = QCOMStrategy(BOX)
    strategy.tell(strategy.ask(2).ids, np.ma.array([1, 2], mask=[True, False]))
    assert (strategy.result().fun, strategy.result().nfail) == (2, 1)


def test_the_history_holds_the_improvements():
    strategy = QCOMStrategy(BOX, seed=0)
    strategy.tell(strategy.ask(6).ids, [5, 7, 5, np.nan, 3, 1])
    assert strategy.result().history.tolist() == [[1, 5], [5, 3], [6, 1]]


@pytest.mark.slow
def test_the_state_does_not_grow_with_the_evaluations():
    strategy, sizes = QCOMStrategy(BOX, seed=0, settings=PaperSettings(0.1, clip_probes=True)), []
    for stop in (10_000, 30_000):
        while strategy.nfev < stop:
            ids = strategy.ask().ids
            strategy.tell(ids, -ids)  # each is an improvement
        sizes.append(len(pickle.dumps(strategy)))
    history = strategy.result().history
    assert sizes[1] < 1.5 * sizes[0] < 60_000
    assert history[[0, -1]].tolist() == [[1, 0], [30_000, -29_999]]


@pytest.mark.parametrize(
    "settings", [AutoSettings(search="annealing", n_points=3), PAPER], ids=["annealing", "paper"]
)
def test_an_observed_best_counts_and_becomes_a_centre(settings):
    strategy, point = QCOMStrategy(BOX, 300, seed=0, settings=settings), [1, -1, 0.5, 0.1]
    batch = strategy.ask()
    strategy.tell(batch.ids, sphere(batch.x))
    strategy.observe([[0, 0, 0, 0], point], [np.nan, -1])
    assert (strategy.nfev, strategy.result().x.tolist()) == (len(batch) + 2, point)
    # A known point is not asked again, so that centre shows between its probes.
    triples = strategy.ask().x.reshape(-1, 3, 4)
    centres = [*triples[:, 0], *triples[:, 1:].mean(axis=1)]
    assert np.isclose(centres, point).all(axis=1).any()


def test_after_a_point_outside_the_box_the_search_stays_inside():
    strategy = QCOMStrategy(BOX, 200, seed=0)
    with pytest.warns(UserWarning, match="ignores the 1 far outside"):
        strategy.observe([50, 0, 0, -50], -1)
    assert np.abs(run(strategy)).max() <= 5


@both_settings
def test_a_point_outside_the_box_is_counted_and_never_the_result(settings):
    strategy = QCOMStrategy(BOX, 30, integrality=[0, 1, 0, 0], seed=0, settings=settings)
    with pytest.warns(UserWarning, match="cannot be the result"):
        strategy.observe([6, 0, 0, 0], -1)
    assert (strategy.nfev, strategy.result().x, strategy.result().feasible) == (1, None, False)
    run(strategy)
    assert strategy.result().fun >= 0


@both_settings
@pytest.mark.parametrize("value", [-1, 1e3, np.nan])
def test_x0_is_asked_first_after_points_were_observed(settings, value):
    strategy = QCOMStrategy(BOX, x0=[1, 2, 3, 4], seed=0, settings=settings)
    strategy.observe([[0, 0, 0, 0], [1, 1, 1, 1]], [value, 5])
    strategy.observe([2, 2, 2, 2], 7)
    assert strategy.ask(1).x.tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize("n", [4, 40])
def test_x0_is_not_asked_if_it_was_observed(n):
    strategy = QCOMStrategy([(-5, 5)] * n, x0=[1] * n, seed=0)
    strategy.observe([1] * n, 3)
    assert not (strategy.ask(20).x == 1).all(axis=1).any()


class Tensor:
    """Refuses NumPy, as a tensor does that needs a gradient."""

    def __array__(self, *args, **kwargs):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad.")

    def tolist(self):
        return 0.5


@pytest.mark.parametrize("values", [Tensor(), [Tensor()]])
def test_a_tensor_that_numpy_cannot_read_gives_its_value(values):
    strategy = QCOMStrategy(BOX)
    strategy.tell(strategy.ask(1).ids, values)
    assert strategy.result().fun == 0.5


@pytest.mark.parametrize(("one", "other"), [(0, False), (0.0, np.False_), (True, np.True_)])
def test_equal_settings_give_the_same_run(one, other):
    first, second = (
        QCOMStrategy(
            BOX, 500, seed=0, settings=AutoSettings(search="annealing", polish=polish, n_points=2)
        )
        for polish in (one, other)
    )
    np.testing.assert_array_equal(run(first), run(second))


def test_nothing_told_or_observed_changes_nothing():
    strategy = QCOMStrategy(BOX, seed=0)
    strategy.ask(2)
    before = strategy.__getstate__()
    strategy.tell([], [])
    strategy.observe(np.empty((0, 4)), [])
    assert strategy.__getstate__() == before


@both_settings
def test_x0_is_the_first_candidate(settings):
    x0 = [0.1, -5, 5, 1 / 3]
    assert QCOMStrategy(BOX, x0=x0, settings=settings).ask(1).x[0].tolist() == x0


@both_settings
def test_fixed_and_integer_variables_keep_their_values(settings):
    bounds = Bounds([0.3, -2.5, -5], [0.3, 3.5, 5])
    x = run(QCOMStrategy(bounds, 200, integrality=[0, 1, 0], seed=0, settings=settings))
    assert set(x[:, 0]) == {0.3}
    assert set(x[:, 1]) <= {-2, -1, 0, 1, 2, 3}


def test_one_variable_is_solved():
    strategy = QCOMStrategy([(-5, 5)], 100, seed=0)
    run(strategy)
    assert strategy.result().fun < 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\]=\(2.0, 1.0\) is reversed: put"),
        ({"bounds": [(0, np.nan)]}, r"bounds\[0\]=\(0.0, nan\) holds NaN: give"),
        ({"bounds": [(-np.inf, 0)]}, r"bounds\[0\]=\(-inf, 0.0\) is infinite: give"),
        ({"bounds": [(0, None)]}, r"bounds=\[\(0, None\)\].*pass one finite"),
        ({"bounds": [(0, 1), (0,)]}, "bounds=.*pass one finite"),
        ({"bounds": (0, 1)}, r"bounds=\(0, 1\).*pass one finite"),
        ({"bounds": None}, "bounds=None.*pass one finite"),
        ({"bounds": []}, r"bounds=\[\] is empty: pass"),
        ({"bounds": np.broadcast_to([0, 1], (10**12, 2))}, f"limit is {MAX_VARIABLES:,}"),
        ({"x0": [0, 0, 6, 0]}, r"x0\[2\]=6.0 is outside .* move it"),
        ({"x0": [0, 0]}, r"x0=\[0, 0\].*each of the 4"),
        ({"x0": [0, 0, 0, np.nan]}, "x0=.*NaN: pass"),
        ({"budget": 0}, "budget=0 .* at least 1"),
        ({"budget": 1.5}, "budget=1.5 .* whole number"),
        ({"budget": np.inf}, "budget=inf"),
        ({"budget": "9"}, "budget='9'"),
        ({"budget": True}, "budget=True"),
        ({"seed": -1}, "seed=-1 .* at least 0"),
        ({"integrality": [True]}, r"integrality=\[True\].*each of the 4"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "holds no integer: widen"),
        ({"settings": {"n_points": 3}}, "settings=.*pass AutoSettings"),
        ({"bounds": [(0, 1)] * 2000, "settings": AutoSettings(n_points=10**5)}, "too large"),
    ],
)
def test_a_bad_argument_is_named_with_its_value_and_the_fix(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        QCOMStrategy(**{"bounds": BOX, **arguments})


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("ask", [-1], "n=-1"),
        ("ask", [2.5], "n=2.5"),
        ("ask", [10**12], "n=1000000000000"),
        ("tell", [[1, 9], [0, 0]], "9, which is unknown"),
        ("tell", [[1, 0], [0, 0]], "0, which was told already"),
        ("tell", [[1, 1], [0, 0]], "1 more than once"),
        ("tell", [[1.5], [0]], r"ids=\[1.5\]"),
        ("tell", [[1, [2]], [0, 0]], "ids="),
        ("tell", [[1, 2], [0]], r"shape \(1,\) for 2 points"),
        ("tell", [[1, 2], [0, None]], r"values=\[0, None\]"),
        ("tell", [[1, 2], [0, "one"]], r"values\[1\]='one'"),
        ("tell", [[1, 2], [0, 1j]], "values="),
        ("tell", [[1, 2], [0, 0], [0, 0, 0]], r"violations has shape \(3,\)"),
        ("observe", [[0, 0], 1], r"x=\[0, 0\].*rows of 4"),
        ("observe", [[0, 0, 0, np.inf], 1], "finite"),
        ("observe", [np.zeros((2, 4)), 1], "for 2 points"),
    ],
)
def test_a_rejected_call_is_explained_and_changes_nothing(method, arguments, message):
    strategy = QCOMStrategy(BOX, seed=0)
    strategy.tell(strategy.ask(3).ids[0], 1)
    before = strategy.__getstate__()
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(strategy, method)(*arguments)
    assert strategy.__getstate__() == before
