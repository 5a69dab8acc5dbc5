"""Points that were measured a little off the plan."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

from qcom_adapters import AutoSettings, Integer, QCOMStrategy, Real

pytestmark = pytest.mark.filterwarnings("error")

OVEN = {"temp": Real(20, 120, step=5)}
SHARES = {"a": Real(0, 1), "b": Real(0, 1), "c": Real(0, 1)}
SUM_TO_ONE = LinearConstraint([1, 1, 1], 1, 1)


def reloaded(strategy):
    return QCOMStrategy.from_state(strategy.to_state())


@pytest.mark.parametrize("budget", [None, 20, 10**5])
def test_the_level_next_to_the_best_measurement_is_asked_first(budget):
    strategy = QCOMStrategy(OVEN, budget, seed=0)
    strategy.observe([{"temp": 100}, {"temp": 62.3}], [5, 1])
    result = reloaded(strategy).result()
    assert (result.x, result.fun, result.recommended_x) == ({"temp": 62.3}, 1, {"temp": 60})
    assert (result.history.tolist(), strategy.last_gain) == ([[1, 5], [2, 1]], 2)
    assert strategy.ask(1).x == [{"temp": 60}]


@pytest.mark.parametrize(
    ("space", "rule", "measured", "allowed", "too_far"),
    [
        ({"n": Integer(1, 9)}, (), [2.4], [2], [10]),
        (OVEN, (), [120.4], [120], [125]),
        ({"t": Real(0, 1)}, (), [1.004], [1], [-0.02]),
        ({"t": Real(120, 120), "u": Real(0, 1)}, (), [120.3, 0.1], [120, 0.1], [122, 0.1]),
        (SHARES, SUM_TO_ONE, [0.33] * 3, [1 / 3] * 3, [0.34] * 3),
        (
            SHARES,
            LinearConstraint([1, -1, 0], ub=0),
            [0.502, 0.5, 1],
            [0.501] * 2 + [1],
            [0.51, 0.5, 1],
        ),
    ],
)
def test_a_row_within_a_hundredth_is_the_result_as_measured(
    space, rule, measured, allowed, too_far
):
    strategy = QCOMStrategy(space, seed=0, constraints=rule)
    strategy.observe(dict(zip(space, measured, strict=True)), 2)
    with pytest.warns(UserWarning, match="1 of 1 points cannot be the result") as caught:
        strategy.observe(dict(zip(space, too_far, strict=True)), 1)
    assert [warning.filename for warning in caught] == [__file__]
    result = reloaded(strategy).result()
    assert ([*result.x.values()], result.fun, result.success) == (measured, 2, True)
    assert [*result.recommended_x.values()] == pytest.approx(allowed)
    assert strategy.best.x == result.x


def test_the_front_comes_from_the_rows_as_measured():
    strategy = QCOMStrategy(OVEN, seed=0, n_objectives=2)
    temps, values = [30.4, 50.2, 70.1, 90], [[1, 9], [3, 3], [4, 4], [9, 1]]
    strategy.observe(pd.DataFrame({"temp": temps}), values)
    result = reloaded(strategy).result()
    assert [x["temp"] for x in result.pareto_x] == [30.4, 50.2, 90]
    assert (result.x, result.recommended_x) == ({"temp": 50.2}, {"temp": 50})


def test_a_run_of_which_every_row_is_amended_has_a_result():
    strategy, rng, values = QCOMStrategy(OVEN, 12, seed=0), np.random.default_rng(0), []
    while not strategy.done:
        batch = strategy.ask(4)
        table = pd.DataFrame(batch.x) + rng.uniform(-0.5, 0.5, (4, 1))
        strategy.amend(batch.ids, table)
        values += list((table["temp"] - 70) ** 2)
        strategy.tell(batch.ids, values[-4:])
    result = strategy.result()
    assert (result.fun, result.status) == (min(values), 0)
    assert result.recommended_x == {"temp": 5 * round(result.x["temp"] / 5)}


def test_the_search_learns_from_readings_of_a_fixed_value():
    def next_points(reading):
        strategy = QCOMStrategy({"t": Real(120, 120), "u": Real(0, 1)}, seed=0)
        shares = np.linspace(0, 1, 12)
        strategy.observe(pd.DataFrame({"t": reading, "u": shares}), (shares - 0.8) ** 2)
        return [x["u"] for x in strategy.ask(2).x]

    assert min(abs(u - 0.8) for u in next_points(120.3)) < 0.05


def test_the_model_learns_from_rows_of_which_none_can_be_the_result():
    space, misses = {**SHARES, **OVEN}, []
    for seed, best in enumerate([[0.7, 0.1, 0.2, 40], [0.1, 0.2, 0.7, 100], [0.2, 0.7, 0.1, 45]]):
        rng, scale = np.random.default_rng(seed), np.array([1, 1, 1, 100])
        x = np.column_stack([rng.dirichlet([1] * 3, 25) * 0.98, rng.uniform(18, 122, 25)])
        rule = LinearConstraint([1, 1, 1, 0], 1, 1)
        strategy = QCOMStrategy(space, 50, seed=seed, constraints=rule)
        with pytest.warns(UserWarning, match="25 of 25 .* on 'a', 'b', 'c' is broken") as caught:
            strategy.observe(pd.DataFrame(x, columns=[*space]), (((x - best) / scale) ** 2).sum(1))
        result = strategy.result()
        assert (len(caught), result.x) == (1, None)
        assert "recommended_x is the nearest" in result.message
        asked = pd.DataFrame(reloaded(strategy).ask(4).x).to_numpy()
        misses += np.linalg.norm((asked - best) / scale, axis=1).tolist()
    assert np.median(misses) < 0.35  # at random it is 0.7


def test_only_points_near_the_box_are_learnt_from():
    near, far = (QCOMStrategy(OVEN, seed=0) for _ in range(2))
    with pytest.warns(UserWarning, match="'temp' is outside its bounds, 20 to 120 .* learns"):
        near.observe({"temp": 130}, 1)
    with pytest.warns(UserWarning, match="ignores the 1 far outside"):
        far.observe({"temp": 393}, 1)
    assert near.ask(1).x == [{"temp": 120}]
    assert far.ask(1).x == QCOMStrategy(OVEN, seed=0).ask(1).x


@pytest.mark.parametrize("search", [None, "swarm"])
def test_a_run_that_was_amended_far_off_the_space_is_not_the_result(search):
    strategy = QCOMStrategy(OVEN, seed=0, settings=AutoSettings(search=search))
    batch = strategy.ask(2)
    with pytest.warns(UserWarning, match="'temp' is outside"):
        strategy.amend(batch.ids[:1], {"temp": 130})
    strategy = reloaded(strategy)
    strategy.tell(batch.ids, pd.Series(["1", "5"]))
    assert (strategy.nfev, strategy.result().x) == (2, batch.x[1])


def test_the_best_measurement_is_recommended_among_tidy_rows_until_its_level_is_tried():
    strategy = QCOMStrategy(OVEN, seed=0, settings=AutoSettings(noisy=False))
    strategy.observe([{"temp": t} for t in (20, 30, 90, 50.2)], [9, 8, 9, 1])
    assert strategy.result().recommended_x == {"temp": 50}
    strategy.observe({"temp": 50}, 10)
    assert strategy.result().recommended_x == {"temp": 30}


def test_a_measurement_that_its_level_contradicts_is_noise():
    strategy = QCOMStrategy(OVEN, seed=0)
    strategy.observe([{"temp": t} for t in (20, 30, 90, 50.2, 50)], [9, 8, 9, 1, 10])
    result = strategy.result()
    assert (result.noisy, result.fun) == (True, 1)
    assert result.recommended_fun > 1
    assert np.isnan(result.standard_error)  # five rows are too few for it


def test_a_long_run_that_forgot_the_nearest_level_recommends_its_own_best():
    strategy = QCOMStrategy({**OVEN, "t": Real(0, 1)}, seed=0)
    strategy.observe([{"temp": 50.2, "t": 0}, {"temp": 50, "t": 0}], [0, 10])
    shares = np.linspace(0, 1, 2000)
    strategy.observe([{"temp": 30, "t": t} for t in shares], 1 + shares)
    assert strategy.result().recommended_x == {"temp": 30, "t": 0}


@pytest.mark.parametrize("how", ["observe", "amend"])
def test_a_blank_share_is_what_the_others_leave(how):
    strategy = QCOMStrategy(SHARES, seed=0, constraints=SUM_TO_ONE)
    for value, a, b in (3, 0.7, 0.3), (2, 0.5, 0.25), (1, 0.7, 0.6):
        if how == "observe":
            strategy.observe({"a": a, "b": b}, value, partial=True, warn=False)
        else:
            strategy.amend(ids := strategy.ask(1).ids, {"a": a, "b": b, "c": None}, warn=False)
            strategy.tell(ids, value)
        wanted = [0.7, 0.3, 0] if value == 3 else [0.5, 0.25, 0.25]  # the last cannot sum to one
        for x in strategy.result().x, strategy.result().recommended_x:
            assert [*x.values()] == pytest.approx(wanted, abs=1e-9)
