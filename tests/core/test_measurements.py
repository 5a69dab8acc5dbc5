"""Points that were measured off the plan, and tables as people keep them."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

from qcom_adapters import AutoSettings, Categorical, Integer, QCOMStrategy, Real

pytestmark = pytest.mark.filterwarnings("error")

OVEN = {"temp": Real(20, 120, step=5)}
SPACE = {**OVEN, "n": Integer(1, 9), "mill": Categorical(["1", None, (8, 8), True])}
CLEAN = [
    {"temp": 60.0, "n": 2, "mill": "1"},
    {"temp": 100.0, "n": 3, "mill": None},
    {"temp": 25.0, "n": 9, "mill": (8, 8)},
    {"temp": 30.0, "n": 1, "mill": True},
]
VALUES = [1.0, 5.0, np.nan, 2.5]
SHEET = 'notes,mill,n,temp,y\nfine,1,2,60,1\n,None,3,100,5\nburnt,"(8, 8)",9,25,\n,True,1,30,2.5\n'


def sheet(text=SHEET, **options):
    return pd.read_csv(io.StringIO(text), **options)


def state_after(x, values, space=SPACE):
    strategy = QCOMStrategy(space, seed=0)
    strategy.observe(x, values)
    return strategy.to_state()


@pytest.mark.parametrize("budget", [None, 20, 10**5])
def test_the_level_next_to_the_best_measurement_is_asked_first(budget):
    strategy = QCOMStrategy(OVEN, budget, seed=0)
    with pytest.warns(UserWarning, match=r"1 of 2 .*'temp' is between.*62.3 in row 0") as caught:
        strategy.observe([{"temp": 62.3}, {"temp": 100}], [1, 5])
    assert [warning.filename for warning in caught] == [__file__]
    result = strategy.result()
    assert (result.x, result.recommended_x) == ({"temp": 100}, {"temp": 60})
    assert strategy.ask(1).x == [{"temp": 60}]


def test_the_model_learns_from_rows_of_which_none_can_be_the_result():
    space, misses = {"a": Real(0, 1), "b": Real(0, 1), "c": Real(0, 1), **OVEN}, []
    for seed, best in enumerate([[0.7, 0.1, 0.2, 40], [0.1, 0.2, 0.7, 100], [0.2, 0.7, 0.1, 45]]):
        rng, scale = np.random.default_rng(seed), np.array([1, 1, 1, 100])
        x = np.column_stack([rng.dirichlet([1] * 3, 25) * 0.99, rng.uniform(18, 122, 25)])
        rule = LinearConstraint([1, 1, 1, 0], 1, 1)
        strategy = QCOMStrategy(space, 50, seed=seed, constraints=rule)
        with pytest.warns(UserWarning, match="25 of 25 .* on 'a', 'b', 'c' is broken") as caught:
            strategy.observe(pd.DataFrame(x, columns=[*space]), (((x - best) / scale) ** 2).sum(1))
        result = strategy.result()
        assert (len(caught), result.x) == (1, None)
        assert "recommended_x is the nearest" in result.message
        asked = pd.DataFrame(QCOMStrategy.from_state(strategy.to_state()).ask(4).x).to_numpy()
        misses += np.linalg.norm((asked - best) / scale, axis=1).tolist()
    assert np.median(misses) < 0.35  # at random it is 0.7


def test_only_points_near_the_box_are_learnt_from():
    near, far = (QCOMStrategy(OVEN, seed=0) for _ in range(2))
    with pytest.warns(UserWarning, match="'temp' is outside its bounds, 20 to 120 .* learns"):
        near.observe({"temp": 121}, 1)
    with pytest.warns(UserWarning, match="ignores the 1 far outside"):
        far.observe({"temp": 393}, 1)
    assert near.ask(1).x == [{"temp": 120}]
    assert far.ask(1).x == QCOMStrategy(OVEN, seed=0).ask(1).x


@pytest.mark.parametrize("search", [None, "swarm"])
def test_a_run_that_was_amended_off_the_space_is_not_the_result(search):
    strategy = QCOMStrategy(OVEN, seed=0, settings=AutoSettings(search=search))
    batch = strategy.ask(2)
    with pytest.warns(UserWarning, match="'temp' is between"):
        strategy.amend(batch.ids[:1], {"temp": 62.3})
    strategy = QCOMStrategy.from_state(strategy.to_state())
    strategy.tell(batch.ids, pd.Series(["1", "5"]))
    assert (strategy.nfev, strategy.result().x) == (2, batch.x[1])


@pytest.mark.parametrize(
    "options",
    [{}, {"dtype": str}, {"dtype_backend": "numpy_nullable"}, {"keep_default_na": False}],
    ids=["plain", "text", "nullable", "empty text"],
)
def test_a_table_is_the_same_as_clean_dicts(options):
    table = sheet(**options).set_axis([7, 5, 9, 0])
    assert state_after(table, table["y"]) == state_after(CLEAN, VALUES)
    assert state_after(table.iloc[0], table["y"].iloc[0]) == state_after(CLEAN[0], 1)


def test_numbers_of_any_type_are_the_same():
    typed = {"temp": np.int32(60), "n": np.float32(2), "mill": np.str_("1")}
    assert state_after(typed, np.float16(1)) == state_after(CLEAN[0], 1)
    box = [(0, 9), (0, 9)]
    assert state_after([["1", " 2.5"]], ["3e0"], box) == state_after([[1, 2.5]], [3], box)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",temp,", ",Temp,", "lacks the column 'temp', and has .*'Temp'"),
        (",100,", ",,", r"x\[1\] has no value for 'temp'"),
        (",100,", ',"100,5",', r"x\[1\], '100,5' is no value of dimension 'temp'"),
        (",100,", ",inf,", r"x\[1\] has 'temp'=inf"),
        ("True", "ball", r"x\[3\], 'ball' is no value of dimension 'mill'"),
        ("2.5", "<0.1", r"values\[3\]='<0.1' is text"),
    ],
)
def test_a_bad_cell_is_named_and_nothing_changes(old, new, message):
    strategy, table = QCOMStrategy(SPACE), sheet(SHEET.replace(old, new))
    with pytest.raises((TypeError, ValueError), match=message):
        strategy.observe(table, table["y"])
    assert strategy.nfev == 0


def test_a_further_key_and_rows_in_another_order_are_named():
    with pytest.raises(ValueError, match="key 'notes', which the space lacks: leave it out"):
        state_after({**CLEAN[0], "notes": "fine"}, 1)
    with pytest.raises(ValueError, match=r"pass values.loc\[x.index\]"):
        state_after(sheet(), sheet()["y"].sort_values())


def test_the_best_measurement_is_recommended_among_tidy_rows_until_its_level_is_tried():
    strategy = QCOMStrategy(OVEN, seed=0)
    strategy.observe([{"temp": t} for t in (20, 30, 90, 50.2)], [9, 8, 9, 1], warn=False)
    assert strategy.result().recommended_x == {"temp": 50}
    strategy.observe({"temp": 50}, 10)
    assert strategy.result().recommended_x == {"temp": 30}


def test_a_long_run_that_forgot_the_nearest_level_recommends_its_own_best():
    strategy = QCOMStrategy({**OVEN, "t": Real(0, 1)}, seed=0)
    strategy.observe([{"temp": 50.2, "t": 0}, {"temp": 50, "t": 0}], [0, 10], warn=False)
    shares = np.linspace(0, 1, 2000)
    strategy.observe([{"temp": 30, "t": t} for t in shares], 1 + shares)
    assert strategy.result().recommended_x == {"temp": 30, "t": 0}


def test_an_empty_cell_in_an_amended_table_is_named_and_can_be_filled_in():
    strategy = QCOMStrategy({**OVEN, "t": Real(0, 1)}, seed=0)
    batch = strategy.ask(2)
    table = pd.DataFrame(batch.x)
    with pytest.warns(UserWarning, match=r"x\[1\] has no value for 'temp'") as caught:
        strategy.amend(batch.ids, table.assign(temp=[60, None]))
    assert [warning.filename for warning in caught] == [__file__]
    strategy.amend(batch.ids, table)
    strategy.tell(batch.ids, [2, 1])
    assert strategy.result().x == batch.x[1]


def test_a_column_of_ids_may_have_been_read_as_floats():
    strategy = QCOMStrategy(OVEN, seed=0)
    batch = strategy.ask(2)
    ids = pd.Series([*batch.ids, None], dtype=float)
    with pytest.raises(TypeError, match=r"ids=\[0.0, 1.0, nan\]"):
        strategy.tell(ids, [1, 2, 3])
    strategy.tell(ids.dropna(), [2, 1])
    assert strategy.result().x == batch.x[1]
