"""Tables as people keep them give the same run as clean data, or an error that names the cell."""

import copy
import io

import numpy as np
import pandas as pd
import pytest

from qcom_adapters import Categorical, Integer, QCOMStrategy, Real
from qcom_adapters.space import cells

pytestmark = pytest.mark.filterwarnings("error")

SPACE = {
    "temp": Real(20, 120, step=5),
    "n": Integer(1, 9),
    "mill": Categorical(["1", None, (8, 8), True]),
}
CLEAN = [
    {"temp": 60.0, "n": 2, "mill": "1"},
    {"temp": 100.0, "n": 3, "mill": None},
    {"temp": 25.0, "n": 9, "mill": (8, 8)},
    {"temp": 30.0, "n": 1, "mill": True},
]
VALUES, VIOLATIONS, SECONDS = [1.0, 5.0, np.nan, 2.5], [-1, 2, np.nan, 0], [3, 4, np.nan, 0.5]
SHEET = """\
notes,id,mill,n,temp,y,excess,took
fine,0,1,2,60,1,-1,3
,1,None,3,100,5,2,4
burnt,2,"(8, 8)",9,25,,,
,3,True,1,30,2.5,0,0.5
"""
AS_TEXT = {"dtype": str, "keep_default_na": False}


def sheet(text=SHEET, **options):
    return pd.read_csv(io.StringIO(text), **options)


def asked(space=SPACE, **options):
    strategy = QCOMStrategy(space, seed=0, max_time=99, **options)
    strategy.ask(4)
    return strategy


def state_after(method, *arguments, space=SPACE, **options):
    getattr(strategy := asked(space), method)(*arguments, **options)
    return strategy.to_state()


#: Each call that takes a table, given its ids, points, values, violations and seconds.
CALLS = {
    "tell": lambda i, x, y, g, s: state_after("tell", i, y, g, seconds=s),
    "observe": lambda i, x, y, g, s: state_after("observe", x, y, g, seconds=s),
    "amend": lambda i, x, y, g, s: state_after("amend", i, x),
    "reject": lambda i, x, y, g, s: state_after("reject", i, g),
    "prune": lambda i, x, y, g, s: state_after("prune", i, seconds=s),
    "earlier": lambda i, x, y, g, s: asked(earlier=[(x, y)]).to_state(),
}


def columns(table):
    return [table["id"], table, table["y"], table["excess"], table["took"]]


@pytest.mark.parametrize(
    "table",
    [
        sheet().set_axis([7, 5, 9, 0]),
        sheet(dtype=str),
        sheet(**AS_TEXT),
        sheet().convert_dtypes(),
        sheet().astype({"mill": "category", "id": float}),
        sheet(SHEET + ",,,,,,,\n,,,,,,,\n"),
        sheet(SHEET.replace("25,,,", "25,#N/A,NA,").replace("-1", "\N{MINUS SIGN}1"), **AS_TEXT),
        sheet(SHEET.replace("mill,n,temp", "MILL, n,Temp ").replace("True", " TRUE")),
        sheet().assign(took=pd.to_timedelta(SECONDS, unit="s")),
    ],
    ids=[*["index", "str", "text", "nullable", "types"], *["empty rows", "NA", "typed", "spans"]],
)
def test_every_call_reads_a_table_as_it_reads_clean_lists(table):
    for call in CALLS.values():
        assert call(*columns(table)) == call([0, 1, 2, 3], CLEAN, VALUES, VIOLATIONS, SECONDS)


@pytest.mark.parametrize(
    ("call", "moved"),
    [
        *[("tell", i) for i in (0, 2, 3, 4)],
        *[("observe", i) for i in (1, 2, 3, 4)],
        *[("amend", 1), ("reject", 3), ("prune", 4), ("earlier", 2)],
    ],
)
def test_rows_in_another_order_are_refused(call, moved):
    arguments = columns(sheet())
    arguments[moved] = arguments[moved].iloc[::-1]
    with pytest.raises(ValueError, match=r"in another order.*\.loc\["):
        CALLS[call](*arguments)


def test_other_ways_to_lose_the_order_are_refused_too():
    table = sheet()
    by_id = table.set_index("id")
    for ids, values in [
        (by_id.index, by_id["y"].sort_values()),
        (np.arange(4), by_id["y"].sort_values()),
        (table["id"][1:], table["y"].sort_values()[:3]),
    ]:
        with pytest.raises(ValueError, match="in another order"):
            asked().tell(ids, values)
    with pytest.raises(ValueError, match="in another order"):
        asked().observe([row for _, row in table.iterrows()], table["y"].sort_values())


def test_a_filtered_table_goes_with_results_that_are_counted_from_0():
    ids = sheet()["id"][[3, 1]]
    told = state_after("tell", ids, pd.Series([7, 8]), seconds=[1, 1])
    assert told == state_after("tell", [3, 1], [7, 8], seconds=[1, 1])


@pytest.mark.parametrize("call", ["observe", "amend", "earlier"])
def test_rows_of_a_table_are_read_by_name(call):
    ids, table, *others = columns(sheet())
    rows = [row for _, row in table.iterrows()]
    assert CALLS[call](ids, rows, *others) == CALLS[call](ids, CLEAN, *others)


@pytest.mark.parametrize("name", ["columns", "index", "keys", "to_numpy", "name", "items"])
def test_a_parameter_may_have_any_name(name):
    space, table = {name: (0, 9), "b": (0, 9)}, pd.DataFrame({name: [1.0], "b": [2.0]})
    for points in table, table.iloc[0], [table.iloc[0]]:
        (strategy := asked(space, earlier=(points, [1]))).observe(points, 5)
        assert strategy.best.x == {name: 1, "b": 2}


def test_numbers_of_any_type_are_the_same():
    typed = {"temp": np.int32(60), "n": np.float32(2), "mill": np.str_("1")}
    assert state_after("observe", typed, np.float16(1)) == state_after("observe", CLEAN[0], 1)
    text, plain = ([["1", " 2.5"]], ["3e0"]), ([[1, 2.5]], [3])
    box = [(0, 9), (0, 9)]
    assert state_after("observe", *text, space=box) == state_after("observe", *plain, space=box)
    told = state_after("tell", ["0", 1.0], [pd.NA, "2"], seconds=[1, 1])
    assert told == state_after("tell", [0, 1], [np.nan, 2], seconds=[1, 1])


def read_back(choices, written=None, **options):
    """The categories that a strategy finds in a file that pandas wrote, with all of them in it."""
    text = pd.DataFrame({"c": pd.Series(written or choices, dtype=object), "y": 1}).to_csv()
    table, strategy = sheet(text, **options), QCOMStrategy({"c": Categorical(choices)})
    strategy.amend(strategy.ask(len(table)).ids, table)
    return [point["c"] for point in strategy.pending.x]


LOGS = np.logspace(-4, 0, 9).tolist()


@pytest.mark.parametrize(
    ("choices", "written"),
    [
        (LOGS, None),
        (LOGS, [f"{c:.5E}" for c in LOGS]),
        (["true", "false"], None),
        ([True, False], [1, 0]),
        (["007", "010"], None),
        (["1", True], None),
        ([0.5, "auto", 1, None], None),
        ([(8,), (8, 8), [1, 2]], ["[8]", "(8,8)", "(1, 2)"]),
        (["silane", "Zinc oxide", "caf\u00e9"], ["SILANE", " zinc  oxide", "cafe\u0301"]),
        (["Co", "CO"], None),
        ([{"depth": [1, 2]}, {"depth": [3]}], None),
        ([2**53, 2**53 + 1], None),
    ],
)
def test_a_category_is_matched_where_only_one_can_be_meant(choices, written):
    assert read_back(choices, written) == choices


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        (["1.1", "1.10"], r"x\[1\], 1.1 may be any of the categories \['1.1', '1.10'\] of 'c'"),
        ([1, 1.0], r"x\[0\], 1.0 may be any"),
        (["NA", "None"], r"x\[0\] has no value for 'c', and pandas reads 'NA' and 'None' as none"),
        (["None", "zinc"], r"x\[0\] has no value for 'c', and pandas reads 'None'"),
        ([None, "null"], r"x\[1\] has no value for 'c', and pandas reads 'null'"),
    ],
)
def test_a_category_that_the_file_made_ambiguous_is_refused_with_a_fix_that_works(choices, message):
    with pytest.raises(ValueError, match=f"{message}.*dtype=str and keep_default_na=False"):
        read_back(choices)
    assert repr(read_back(choices, **AS_TEXT)) == repr(choices)


@pytest.mark.parametrize(
    ("choices", "cell", "message"),
    [
        (["None", "zinc"], "", "has no value for 'c': fill it in"),
        (["Co", "CO"], "co", "may be any of"),
        ([10**6, 2 * 10**6], 10**6 + 1, "is no value"),
        (["bare", "silane"], "sliane", "write 'silane' if you meant that"),
    ],
)
def test_no_category_is_guessed(choices, cell, message):
    with pytest.raises(ValueError, match=message):
        QCOMStrategy({"c": Categorical(choices)}).observe({"c": cell}, 1)


def test_matching_reads_each_cell_and_each_category_a_few_times(monkeypatch):
    calls, number = [], cells.number
    monkeypatch.setattr(cells, "number", lambda cell: calls.append(cell) or number(cell))
    strategy = QCOMStrategy({"c": Categorical([f"{i:05}" for i in range(5000)])})
    strategy.observe(pd.DataFrame({"c": range(5000)}), np.abs(np.arange(5000) - 77))
    assert strategy.best.x == {"c": "00077"}
    assert 5000 <= len(calls) <= 4 * 5000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",temp,", ",tmep,", "lacks the column 'temp', and has 'tmep': rename"),
        ("notes,", "temp,", "has the column 'temp' twice"),
        (",100,", ",,", r"x\[1\] has no value for 'temp'"),
        (",100,", ',"100,5",', r"x\[1\], '100,5' is no value of dimension 'temp'.*decimal=','"),
        (",100,", ",inf,", r"x\[1\] has 'temp'=inf"),
        ("True", "ball", r"x\[3\], 'ball' is no value of dimension 'mill'"),
        ("2.5", "<0.1", r"values\[3\]='<0.1' is text"),
        ("0.5", "1 min", r"seconds\[3\]='1 min' is text"),
    ],
)
def test_a_bad_cell_is_named_and_nothing_changes(old, new, message):
    strategy, table = QCOMStrategy(SPACE), sheet(SHEET.replace(old, new))
    before = strategy.to_state()
    with pytest.raises(ValueError, match=message):
        strategy.observe(table, table["y"], seconds=table["took"])
    assert strategy.to_state() == before


def test_all_faults_are_named_at_once_by_the_rows_of_the_sheet():
    text = (
        SHEET.replace(",n,", ",m,").replace("100", "hot").replace("True", "?").replace("2.5", "-")
    )
    ids, table, values, *_ = columns(sheet(text.replace("\nfine", "\n,,,,,,,\nfine")))
    with pytest.raises(ValueError, match="4 faults") as caught:
        asked().observe(table, values)
    for part in "lacks the column 'n'", "x[2], 'hot'", "x[4], '?'", "values[4]='-'":
        assert part in str(caught.value)
    with pytest.raises(ValueError, match=r"(?s)ids\[1\] has no value.*values\[4\]"):
        asked().tell(ids.mask(ids == 0), values)


def test_a_long_column_of_faults_does_not_hide_another_column_s():
    table = pd.DataFrame(CLEAN * 500).assign(temp="60,5")
    table.loc[1999, "n"] = np.nan
    with pytest.raises(ValueError, match=r"(?s)x\[1999\] has no value for 'n'.*1,980 more"):
        asked().observe(table, np.ones(2000))


def test_a_missing_column_among_many_comes_with_its_cause():
    space = {f"feed {letter}{letter}": (0, 1) for letter in "abcdefghijklmnopqrst"}
    table = pd.DataFrame([dict.fromkeys(space, 0.5)])
    with pytest.raises(ValueError, match="lacks the column 'feed tt', and has 'fed tt'"):
        asked(space).observe(table.rename(columns={"feed tt": "fed tt"}), 1)
    with pytest.raises(ValueError, match="read the file with sep=';'"):
        asked(space).observe(sheet(table.to_csv(sep=";")), 1)
    with pytest.raises(ValueError, match="key 'notes', which the space lacks: leave it out"):
        asked().observe({**CLEAN[0], "notes": "fine"}, 1)


def test_an_empty_cell_in_an_amended_table_is_named_and_can_be_filled_in():
    strategy = QCOMStrategy({"temp": SPACE["temp"], "t": Real(0, 1)}, seed=0)
    batch = strategy.ask(2)
    table = pd.DataFrame(batch.x)
    with pytest.warns(UserWarning, match=r"x\[1\] has no value for 'temp'") as caught:
        strategy.amend(batch.ids, table.assign(temp=[60, None]))
    assert [warning.filename for warning in caught] == [__file__]
    strategy.amend(batch.ids, table)
    strategy.tell(batch.ids, [2, 1])
    assert strategy.result().x == batch.x[1]


def test_a_category_that_reads_as_blank_can_stand_beside_an_inactive_cell():
    strategy = QCOMStrategy({"c": Categorical(["None", "l1"]), "t": (0, 1)})
    table, ids = pd.DataFrame([{"c": "l1", "t": 0}, {"t": 1}]), strategy.ask(2).ids
    with pytest.raises(ValueError, match=r"fillna\(''\)"):
        strategy.amend(ids, table)
    strategy.amend(ids, table.fillna(""), warn=False)
    assert strategy.pending.x == [{"c": "l1", "t": 0}, {"t": 1}]


def test_reading_leaves_the_table_alone():
    table = sheet()
    before = copy.deepcopy(table)
    for call in CALLS.values():
        call(*columns(table))
    pd.testing.assert_frame_equal(table, before)


def nested(kind):
    value = kind([1.0])
    for _ in range(5000):
        value = kind([value])
    return value


@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize(
    "call",
    [
        lambda s, deep: s.tell(deep, 1),
        lambda s, deep: s.tell(0, deep),
        lambda s, deep: s.tell(0, 1, deep),
        lambda s, deep: s.tell(0, 1, seconds=deep),
        lambda s, deep: s.observe(deep, 1),
        lambda s, deep: s.observe({**CLEAN[0], "n": deep}, 1),
        lambda s, deep: s.observe({**CLEAN[0], "mill": deep}, 1),
        lambda s, deep: s.observe(CLEAN[0], 1, warn=deep),
        lambda s, deep: (s.notes.update(a=deep), s.to_state()),
        lambda s, deep: QCOMStrategy(deep),
        lambda s, deep: QCOMStrategy([(0, 1)], x0=deep),
        lambda s, deep: QCOMStrategy([(0, 1)], seed=deep),
        lambda s, deep: QCOMStrategy([(0, 1)], earlier=deep),
        lambda s, deep: QCOMStrategy([(0, 1)], earlier=([deep], [1])),
        lambda s, deep: QCOMStrategy({"a": Categorical([deep])}),
        lambda s, deep: QCOMStrategy({"a": Real(deep, 1)}),
        lambda s, deep: QCOMStrategy({"a": Real(0, None, window=deep)}),
        lambda s, deep: QCOMStrategy.from_state({**s.to_state(), "space": [["a", [deep]]]}),
    ],
)
def test_lists_that_are_nested_thousands_deep_are_refused(call, kind):
    with pytest.raises((TypeError, ValueError)):
        call(QCOMStrategy(SPACE), nested(kind))


@pytest.mark.parametrize("told_before", [0, 5])
def test_results_that_are_labelled_by_id_must_come_in_the_order_of_the_ids(told_before):
    strategy = QCOMStrategy([(0, 1)], seed=0)
    ids = strategy.ask(told_before + 3).ids[told_before:]
    results = pd.Series([3.0, 1.0, 2.0], index=ids)
    with pytest.raises(ValueError, match=r"another order.*values\.loc\[ids\]"):
        strategy.tell(ids, results.sort_values())
    strategy.tell(ids[::-1], results[::-1].reset_index(drop=True))
    assert strategy.nfev == 3
