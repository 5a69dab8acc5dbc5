"""Spaces given as a dict."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import stats

from qcom_adapters import AutoSettings, Categorical, Integer, QCOMStrategy, Real

pytestmark = pytest.mark.filterwarnings("error")

KINDS = [None, (32, 32), {"depth": [1, 2.5]}, "wide", True]
SPACE = {
    "rate": Real(1e-5, 1, log=True),
    "depth": Integer(1, 12),
    "kind": Categorical(KINDS),
    "w": (0, 1),
}
START = {"rate": 0.3, "depth": 2, "kind": (32, 32), "w": 0.1}


def loss(p):
    misses = [math.log10(p["rate"]) + 3, (p["depth"] - 9) / 4, p["w"] - 0.7, p["kind"] != "wide"]
    return float(np.square(misses).sum())


def run(strategy, f=loss):
    while not strategy.done:
        batch = strategy.ask()
        strategy.tell(batch.ids, [f(x) for x in batch.x])
    return strategy.result()


def test_points_are_dicts_of_plain_values_wherever_they_come_out():
    strategy = QCOMStrategy(SPACE, 150, x0=START, seed=0)
    batch = strategy.ask(20)
    assert batch.x[0] == START
    assert strategy.pending.x == batch.x
    for point in batch.x:
        assert [type(point[name]) for name in ("rate", "depth", "w")] == [float, int, float]
        assert any(point["kind"] is kind for kind in KINDS)
    strategy.tell(batch.ids, list(map(loss, batch.x)))
    result = run(strategy)
    assert result.x == result.recommended_x == strategy.best.x
    assert loss(result.x) == result.fun < 0.01


def test_observe_takes_one_dict_or_several():
    strategy = QCOMStrategy(SPACE, seed=0)
    strategy.observe(START, 2)
    strategy.observe([{**START, "depth": 3}, {**START, "kind": None}], [3, 1])
    assert (strategy.nfev, strategy.result().x) == (3, {**START, "kind": None})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "optimum"),
    [
        (Real(0, math.inf), 250.0),
        ((None, None), -1234.5),
        (Real(-math.inf, 3), 2.5),
        (Real(1e-3, math.inf, log=True), 1e4),
        (Integer(0, math.inf), 77),
        (Real(-math.inf, math.inf, window=(1e6, 1e6 + 1)), 1e6 + 7),
    ],
)
def test_an_open_side_is_followed_to_the_optimum(dimension, optimum):
    strategy = QCOMStrategy({"a": dimension, "b": (0, 1)}, 120, seed=0)
    result = run(strategy, lambda p: (p["a"] - optimum) ** 2 + (p["b"] - 0.3) ** 2)
    assert result.x["a"] == pytest.approx(optimum, abs=0.01)


@pytest.mark.parametrize("x0", [[1] * 4, None])
@pytest.mark.parametrize("far", [1e18, 1e100, 1e308])
def test_huge_bounds_are_searched_as_none(far, x0):
    strategy = QCOMStrategy([(-far, far)] * 4, 80, x0=x0, seed=0)
    assert run(strategy, lambda x: ((x - [1.3, -2.1, 3.2, 0.7]) ** 2).sum()).fun < 0.01


def test_huge_bounds_of_an_integer_are_searched_as_none():
    strategy = QCOMStrategy([(-(10**18), 10**18)], 100, x0=[1], integrality=True, seed=0)
    assert run(strategy, lambda x: abs(x[0] - 37)).fun == 0


@pytest.mark.parametrize(("high", "x0"), [(1e20, None), (1e12, [1])])
def test_a_box_that_is_merely_large_is_searched_as_a_box(high, x0):
    strategy = QCOMStrategy([(0, high)], 60, x0=x0, seed=0)
    assert run(strategy, lambda x: (10 * x[0] / high - 7) ** 2).fun < 0.01


def test_a_checkpoint_restores_names_types_and_categories(tmp_path):
    strategy = QCOMStrategy({**SPACE, "open": Integer(0, None)}, seed=0)
    strategy.ask(12)
    strategy.save(tmp_path / "run.json")
    assert repr(QCOMStrategy.load(tmp_path / "run.json").ask(9).x) == repr(strategy.ask(9).x)


def test_categories_that_are_objects_come_back_through_resume_and_pickle(tmp_path):
    space = {"f": Categorical([np.sin, math.cos, int]), "x": (0, 1)}
    strategy = QCOMStrategy(space, seed=0)
    batch = strategy.ask(5)
    strategy.save(tmp_path / "run.json")
    with pytest.raises(ValueError, match=r"'f' is an object.*resume"):
        QCOMStrategy.load(tmp_path / "run.json")
    reordered = QCOMStrategy(dict(reversed(space.items())))
    assert reordered.resume(tmp_path / "run.json").pending.x == batch.x
    assert pickle.loads(pickle.dumps(strategy)).pending.x == batch.x


@pytest.mark.parametrize(
    "change",
    [
        {"rate": Real(1e-5, 1)},
        {"depth": Integer(1, 13)},
        {"depth": Real(1, 12, step=1)},
        {"kind": Categorical(KINDS[::-1])},
        {"kind": Categorical([*KINDS[:-1], 1])},
        {"kind": Integer(0, 4)},
        {"more": (0, 1)},
    ],
)
def test_a_resume_with_another_space_is_refused(tmp_path, change):
    QCOMStrategy(SPACE).save(tmp_path / "run.json")
    with pytest.raises(ValueError, match=f"holds a run with .*{next(iter(change))}"):
        QCOMStrategy(SPACE | change).resume(tmp_path / "run.json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {}}, "is empty"),
        ({"bounds": {1: (0, 1)}}, "key 1.*string"),
        ({"bounds": {"a": [0, 1]}}, r"'a' is \[0, 1\].*Categorical"),
        ({"bounds": {"a": ("x", "y")}}, "'a'.*give it numbers"),
        ({"bounds": {"a": (1, 0)}}, "'a'.*reversed"),
        ({"bounds": {"a": Real(0, 1, log=True)}}, "'a'.*positive"),
        ({"bounds": {"a": Integer(0.5, 3)}}, "'a'.*whole numbers"),
        ({"bounds": {"a": Categorical([])}}, "'a' has no categories"),
        ({"bounds": {"a": Categorical({1, 2})}}, "'a'.*as a list"),
        ({"bounds": {"a": Real(0, None, window=(2, 1))}}, "'a'.*window"),
        ({"bounds": {"a": Real(1, 100, "uniform")}}, "'a' has log='uniform'.*log=False"),
        ({"bounds": {"a": Real(0, 1, 0.1)}}, "'a' has log=0.1.*step= by name"),
        ({"bounds": {"a": Integer(1, 100, 1)}}, "'a' has log=1,.*step= by name"),
        ({"bounds": {"a": Integer(1, 9, log="False")}}, "'a' has log='False'"),
        ({"bounds": {"a": stats.uniform(0, 1)}}, r"from scipy: pass qcom_adapters\.Real"),
        ({"integrality": True}, "use Integer"),
        ({"x0": [0.1, 2, 0, 0.5]}, "x0 holds .* no dict"),
        ({"x0": {"rate": 0.1}}, "x0 lacks the key"),
        ({"x0": {**START, "other": 1}}, "x0 has the key 'other'"),
        ({"x0": {**START, "w": 2}}, r"x0\['w'\]=2 is outside"),
        ({"x0": {**START, "kind": "deep"}}, "'deep' is no value of dimension 'kind'"),
    ],
)
def test_a_bad_space_or_start_is_named_with_the_fix(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        QCOMStrategy(**{"bounds": SPACE, **arguments})


@pytest.mark.parametrize(
    ("dimension", "message"),
    [
        (Categorical(range(10**30)), "more categories than the limit of 1,000,000"),
        (Categorical(itertools.count()), "more categories than the limit of 1,000,000"),
        (Integer(0, 10**400), r"1e\+400.*beyond the largest float"),
        (Real(0, 1, step=10**400), "beyond the largest float"),
        (Real(0, np.inf, window=(-10, -5)), r"window \(-10.0, -5.0\).*move the window"),
        (Real(1, None, log=True, window=(0.1, 1)), r"window \(0.1, 1.0\).*move the window"),
        (Real(0, np.inf, window=(None, 5)), r"window \(None, 5\): give two finite numbers"),
        (Real(None, None, window=(-1e308, 1e308)), "wider than a float can hold"),
    ],
)
def test_a_refusal_names_the_dimension_and_the_limit(dimension, message):
    with pytest.raises(ValueError, match=f"^Dimension 'a'.*{message}"):
        QCOMStrategy({"first": (0, 1), "a": dimension})


def test_too_many_names_are_refused_before_any_is_read():
    with pytest.raises(ValueError, match="limit is 1,000,000"):
        QCOMStrategy(dict.fromkeys(range(1_000_001)))


def test_a_window_may_be_an_array():
    space = {"a": Real(0, None, window=np.array([1.0, 5.0]))}
    assert 0 < QCOMStrategy(space, seed=0).ask(1).x[0]["a"] < 5


@pytest.mark.parametrize("digits", [400, 5000])
def test_a_budget_that_no_float_holds_is_refused_with_the_limit(digits):
    with pytest.raises(ValueError, match=rf"^budget=1e\+{digits} .* from 1 to 1e\+300"):
        QCOMStrategy({"a": (0, 1)}, 10**digits)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dimension", [Integer(0, None), Integer(None, None), Real(0, None, step=0.5)], ids=str
)
def test_an_open_grid_gives_new_points_and_so_leaves_its_first_basin(dimension):
    settings = AutoSettings(noisy=False)  # or the test for noise would ask the best point again
    strategy, asked = QCOMStrategy({"n": dimension}, 200, seed=0, settings=settings), []
    while strategy.best.fun > 0 and not strategy.done:
        batch = strategy.ask(1)
        asked.append(n := batch.x[0]["n"])
        strategy.tell(batch.ids, min(1 + abs(n - 3), abs(n - 60) / 5))
    assert len(set(asked)) == len(asked)
    assert strategy.best.x == {"n": 60}


def test_a_pickle_opens_whatever_true_value_it_has_for_log():
    strategy = QCOMStrategy({"a": Real(1, 100, log=True)}, seed=0)
    vars(strategy._space.dimensions["a"])["log"] = "log-uniform"  # as release 0.3.0 took it
    assert pickle.loads(pickle.dumps(strategy)).ask(1).x == [{"a": pytest.approx(10)}]


@pytest.mark.parametrize(
    ("grid", "levels"),
    [
        (Real(0, 1, step=0.3), "0.0 0.3 0.6 0.9"),
        (Real(-0.3, 0.3, step=0.1), "-0.3 -0.2 -0.1 0.0 0.1 0.2 0.3"),
        (Real(0.15, 0.5, step=0.1), "0.15 0.25 0.35 0.45"),
        (Real(1e-5, 4e-5, step=1e-5), "1e-05 2e-05 3e-05 4e-05"),
        (Real(1000.1, 1000.4, step=0.1), "1000.1 1000.2 1000.3 1000.4"),
        (Real(0, 1, step=1 / 3), f"0.0 {1 / 3} {2 / 3} 1.0"),
        (Real(0, 3 * 0.3, step=0.3), "0.0 0.3 0.6 0.8999999999999999"),  # never past the end
    ],
)
def test_the_levels_of_a_grid_are_the_decimals_that_one_would_write(grid, levels):
    points = QCOMStrategy({"a": grid}, seed=0).ask(len(levels.split())).x
    assert " ".join(map(str, sorted(point["a"] for point in points))) == levels


@pytest.mark.parametrize("told", [3 * 0.3, 0.9])
def test_a_level_counts_as_tried_however_it_was_rounded(told):
    strategy = QCOMStrategy({"a": Real(0, 1, step=0.3)}, seed=0)
    strategy.observe({"a": told}, 1.0)
    assert strategy.result().x == strategy.result().recommended_x == {"a": 0.9}
    assert sorted(point["a"] for point in strategy.ask(3).x) == [0, 0.3, 0.6]


def test_a_measurement_between_levels_keeps_its_digits():
    strategy = QCOMStrategy({"a": Real(0, 1, step=0.3)}, seed=0)
    strategy.observe({"a": 0.876}, 1.0, warn=False)
    assert (strategy.result().x, strategy.result().recommended_x) == ({"a": 0.876}, {"a": 0.9})
