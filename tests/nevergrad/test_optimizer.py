import itertools
from concurrent.futures import ThreadPoolExecutor

import nevergrad as ng
import numpy as np
import pandas as pd
import pytest

from qcom_adapters import AutoSettings, PaperSettings
from qcom_adapters.nevergrad import MQCOM, ParametrizedMQCOM

SHIFT = np.array([1.5, -2.0, 0.7, 3.1])


def sphere(x):
    return float(np.sum((x - SHIFT) ** 2))


def box():
    return ng.p.Array(shape=(4,), lower=-5.0, upper=5.0)


def steps(optimizer, n, loss=sphere):
    """Ask and tell n times, and return the values asked."""
    values = []
    for _ in range(n):
        candidate = optimizer.ask()
        optimizer.tell(candidate, loss(candidate.value))
        values.append(candidate.value)
    return np.array(values)


def seeded(seed, budget=60, kind=MQCOM):
    optimizer = kind(box(), budget=budget)
    optimizer.parametrization.random_state = np.random.RandomState(seed)
    return optimizer


def test_the_seed_is_taken_from_random_state_after_construction():
    first, again, other = (steps(seeded(seed), 30) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.filterwarnings("ignore:Ignoring since timer")
@pytest.mark.parametrize("batch_mode", [True, False])
def test_workers_on_an_executor(batch_mode):
    optimizer = MQCOM(box(), budget=48, num_workers=8)
    with ThreadPoolExecutor(2) as executor:
        best = optimizer.minimize(sphere, executor=executor, batch_mode=batch_mode)
    assert optimizer.num_tell == 48
    # Threads finish in any order, so this is far looser than what any order reaches.
    assert best.loss < sphere(np.zeros(4)) / 4


def test_results_may_come_late_in_reverse_or_never():
    optimizer = MQCOM(box(), budget=400, num_workers=10)
    for _ in range(40):
        candidates = [optimizer.ask() for _ in range(10)]
        assert len({tuple(c.value) for c in candidates}) == 10
        for candidate in candidates[:0:-1]:
            optimizer.tell(candidate, sphere(candidate.value))
    assert optimizer.recommend().loss < 1e-3


@pytest.mark.parametrize("digits", [3, 17])
def test_a_new_candidate_with_an_asked_value_stands_for_the_asked_one(digits):
    """As when values go to a cluster as text, and come back with their losses."""
    space = ng.p.Dict(x=box(), kind=ng.p.Choice(["plain", ng.p.Log(lower=0.1, upper=10)]))
    optimizer = MQCOM(space, budget=24, num_workers=3)
    for _ in range(8):
        for value in [optimizer.ask().value for _ in range(3)][::-1]:
            copy = space.spawn_child(new_value={**value, "x": value["x"].round(digits)})
            optimizer.tell(copy, sphere(copy.value["x"]))
    assert (optimizer._strategy.nfev, len(optimizer._strategy.pending)) == (24, 0)


def test_no_budget():
    optimizer = MQCOM(box(), budget=None)
    steps(optimizer, 60)
    assert optimizer.recommend().loss < 0.05


def test_a_budget_of_one_and_asking_past_it():
    optimizer = MQCOM(box(), budget=1)
    assert optimizer.minimize(sphere).loss == sphere(np.zeros(4))
    steps(optimizer, 60)
    assert optimizer.recommend().loss < sphere(np.zeros(4))


def test_a_budget_that_is_raised_later_is_planned_for():
    raised = seeded(1, budget=20)
    raised.minimize(sphere)
    raised.budget = 60
    assert raised.minimize(sphere).loss < 0.05
    assert raised.num_tell == 60


def test_a_constant_objective():
    values = steps(MQCOM(box(), budget=50), 50, lambda x: 1.0)
    assert np.abs(values).max() <= 5
    assert len(np.unique(values, axis=0)) > 25


def test_recommend_at_any_time_is_the_best_so_far_with_its_loss():
    optimizer = MQCOM(box(), budget=40)
    np.testing.assert_array_equal(optimizer.recommend().value, np.zeros(4))
    lowest = np.inf
    for _ in range(40):
        lowest = min(lowest, sphere(steps(optimizer, 1)[0]))
        best = optimizer.recommend()
        assert best.loss == sphere(best.value) == lowest


@pytest.mark.long
@pytest.mark.parametrize("declared", [True, False])
def test_under_noise_the_recommendation_beats_the_luckiest_point(declared):
    rng, errors = np.random.default_rng(0), []
    for seed in range(7):
        optimizer = seeded(seed, budget=600)
        optimizer.parametrization.function.deterministic = not declared
        best = optimizer.minimize(lambda x: sphere(x) + rng.normal())
        luckiest = optimizer.current_bests["minimum"].parameter
        errors.append([sphere(best.value), sphere(luckiest.value)])
        assert abs(best.loss - sphere(best.value)) < 1.5
    assert np.less(*np.median(errors, axis=0))


@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.LossTooLargeWarning")
def test_failures_are_steered_away_from():
    optimizer, failures = MQCOM(box(), budget=100), itertools.cycle([np.nan, np.inf, 1e30, -np.inf])
    values = steps(
        optimizer, 100, lambda x: next(failures) if x[0] < -0.5 or x[1] > 0.5 else sphere(x)
    )
    assert ((values[:, 0] < -0.5) | (values[:, 1] > 0.5)).any()
    assert 0 <= optimizer.recommend().loss < 0.05


@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.LossTooLargeWarning")
def test_losses_that_nevergrad_clips_keep_their_slope():
    best = MQCOM(box(), budget=60).minimize(lambda x: 1e200 * sphere(x))
    assert best.loss == 1e200 * sphere(best.value) < 1e198


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("size", [1e12, 1e18, 1e308])
def test_bounds_that_mean_none(size):
    set_later = ng.p.Array(init=np.ones(4)).set_bounds(-size, size)
    for array in (set_later, ng.p.Array(init=np.ones(4), lower=-size, upper=size)):
        assert MQCOM(array, budget=80).minimize(sphere).loss < 0.01


def test_a_point_outside_the_box_is_never_recommended():
    optimizer = MQCOM(box(), budget=5)
    with pytest.warns(UserWarning, match="outside its bounds"):
        optimizer.tell(ng.p.Array(init=np.full(4, 6.0)), -1.0)
    assert np.abs(optimizer.minimize(sphere).value).max() <= 5


def needle(x):
    """Flat but for a small bowl, which no search finds unless it is shown."""
    return min(sphere(x), 0.25)


def test_the_search_goes_on_from_a_suggestion():
    optimizer = MQCOM(box(), budget=120)
    optimizer.suggest(SHIFT + 0.2)
    np.testing.assert_array_equal(steps(optimizer, 1, needle)[0], SHIFT + 0.2)
    steps(optimizer, 119, needle)
    assert optimizer.num_tell == 120
    assert optimizer.recommend().loss < 0.01


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (lambda: ng.p.TransitionChoice(list(range(0, 400, 2))), 350),
        (lambda: ng.p.Log(lower=1, upper=1000).set_integer_casting(), 700),
        (lambda: ng.p.Log(lower=1e-4, upper=1), 0.5),
        (lambda: ng.p.Scalar().set_bounds(-9, 9, method="arctan"), -8.0),
    ],
)
def test_the_search_goes_on_from_a_foreign_point_of_every_kind(make, value):
    optimizer = MQCOM(make(), budget=12, settings=AutoSettings(search="descent", radius=0.005))
    optimizer.tell(optimizer.parametrization.spawn_child(new_value=value), -1.0)
    assert np.median(steps(optimizer, 7, lambda x: abs(x - value))) == pytest.approx(value, rel=0.1)


@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.LossTooLargeWarning")
@pytest.mark.parametrize("as_new_candidate", [False, True])
@pytest.mark.parametrize(
    ("losses", "wins", "recommended_loss"),
    [
        ((1, 3), False, 2),
        ((1, 9), False, 2),
        ((1, 2), True, 1.5),
        ((3, 0), True, 1.5),
        ((1, np.nan), True, 1),
    ],
)
def test_a_point_that_is_told_twice_counts_by_its_mean(
    as_new_candidate, losses, wins, recommended_loss
):
    optimizer = MQCOM(box(), budget=20)
    first, rival = optimizer.ask(), optimizer.ask()
    optimizer.tell(first, losses[0])
    optimizer.tell(rival, 2)
    again = optimizer.parametrization.spawn_child(new_value=first.value)
    optimizer.tell(again if as_new_candidate else first, losses[1])
    best = optimizer.recommend()
    np.testing.assert_array_equal(best.value, (first if wins else rival).value)
    assert best.loss == recommended_loss


def test_the_runner_up_of_a_long_run_takes_over_from_a_best_that_was_lucky():
    optimizer = MQCOM(box(), budget=450, settings=AutoSettings(noisy=False, search="cloud"))
    lucky = optimizer.ask()
    optimizer.tell(lucky, -1)
    lowest = min(map(sphere, steps(optimizer, 449)))
    optimizer.tell(lucky, 100)
    assert optimizer.recommend().loss == lowest


def test_last_in_a_chain():
    chain = ng.optimizers.Chaining([ng.optimizers.RandomSearch, MQCOM], [160])
    optimizer = chain(box(), budget=210)
    steps(optimizer, 160)
    assert optimizer.optimizers[1].recommend().loss == optimizer.recommend().loss
    steps(optimizer, 50)
    assert optimizer.recommend().loss < 0.05


def test_first_in_a_chain():
    chain = ng.optimizers.Chaining([MQCOM, ng.optimizers.OnePlusOne], ["half"])
    assert chain(box(), budget=200).minimize(sphere).loss < 0.05


def test_a_portfolio_with_a_sibling_of_our_own_kind():
    portfolio = ng.optimizers.ConfPortfolio(optimizers=["MQCOM", "TwoPointsDE", MQCOM])
    optimizer = portfolio(box(), budget=90)
    best = optimizer.minimize(sphere)
    assert best.loss < 0.5
    for member in optimizer.optims[::2]:
        assert member.recommend().loss == best.loss


@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.NevergradRuntimeWarning")
def test_cells_of_a_table_are_read_as_the_strategy_reads_them():
    optimizer = MQCOM(box(), budget=20)
    table = pd.DataFrame({"loss": [None, 1, 3], "limit": [0, None, -1]}).convert_dtypes()
    for _, row in table.iterrows():
        optimizer.tell(optimizer.ask(), row["loss"], row[["limit"]])
    assert (optimizer.num_tell, optimizer.recommend().loss) == (3, 3)


def test_a_violation_that_is_no_number_is_refused_and_nothing_is_lost():
    optimizer = MQCOM(box(), budget=20)
    candidate = optimizer.ask()
    with pytest.raises(TypeError, match=r"constraint_violation=\[None\]"):
        optimizer.tell(candidate, 1.0, [None])
    optimizer.tell(candidate, 2.0)
    assert (optimizer.num_tell, optimizer.recommend().loss) == (1, 2.0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"budget": 0}, ValueError, "budget=0"),
        ({"settings": "fast"}, TypeError, "settings='fast'"),
    ],
)
def test_bad_arguments_are_named_at_once(arguments, error, message):
    with pytest.raises(error, match=message):
        MQCOM(box(), **arguments)


def test_parametrized_settings_take_effect_under_a_registered_name():
    settings = AutoSettings(search="descent", radius=0.01)
    ParametrizedMQCOM(settings=settings).set_name("NarrowMQCOM", register=True)
    try:
        optimizer = ng.optimizers.registry["NarrowMQCOM"](box(), budget=100)
    finally:
        ng.optimizers.registry.unregister("NarrowMQCOM")
    assert optimizer.name == "NarrowMQCOM"
    assert 0 < np.abs(steps(optimizer, 3)).max() < 0.3


def test_paper_settings_run_in_a_box_and_are_refused_without_one():
    paper = ParametrizedMQCOM(PaperSettings(0.5, k_max=10))
    assert paper(box(), budget=400).minimize(sphere).loss < 0.05
    with pytest.raises(ValueError, match="PaperSettings"):
        paper(4, budget=400).ask()


def test_the_recommendation_says_what_to_expect():
    exact = seeded(0, budget=15)
    assert np.isnan(exact.standard_error)
    best = exact.minimize(sphere)
    assert (best.loss, exact.standard_error) == (sphere(best.value), 0)
    rng, misses, counts = np.random.default_rng(0), [], []
    for seed in range(3):
        optimizer = seeded(seed, budget=30)
        seen = steps(optimizer, 30, lambda x: sphere(x) + rng.normal())
        best = optimizer.recommend()
        misses.append(abs(best.loss - sphere(best.value)) / optimizer.standard_error)
        counts.append((seen == best.value).all(axis=1).sum())
    assert np.median(misses) < 2
    assert np.median(counts) >= 3
