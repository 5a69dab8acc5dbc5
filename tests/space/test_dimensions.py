import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcom_adapters import QCOMStrategy
from qcom_adapters.space import Categorical, Integer, Real, Space

pytestmark = pytest.mark.filterwarnings("error")

ARRAY = np.arange(3)
ODD = [None, (1, 2), "1", 1, True, 1.0, math.nan, ARRAY, [4]]
MIXED = [
    Real(-1, 2),
    Real(1e-6, 10, log=True),
    Real(0, 0.3, step=0.1),
    Integer(-3, 4),
    Integer(1, 1000, log=True),
    Integer(0, 10, step=4),
    Categorical(ODD),
    Real(7, 7),
    Categorical(["only"]),
]


def decoded(space, count):
    """The values at `count` even steps along the unit cube's diagonal."""
    u = np.tile((np.arange(count)[:, None] + 0.5) / count, space.variables.n_free)
    return [space.decode(x) for x in space.variables.decode(u)]


def test_candidates_decode_to_plain_values_in_range_and_encode_back():
    space = Space(MIXED)
    for x in QCOMStrategy(space.variables, seed=0).ask(200).x:
        values = space.decode(x)
        assert list(map(type, values[:6])) == [float] * 3 + [int] * 3
        assert all(d.low <= value <= d.high for d, value in zip(MIXED[:6], values, strict=False))
        assert any(values[6] is choice for choice in ODD)
        assert values[7:] == [7, "only"]
        np.testing.assert_array_equal(space.encode(values), x)


@pytest.mark.parametrize(
    ("dimension", "levels"),
    [
        (Integer(-1, 2), [-1, 0, 1, 2]),
        (Integer(0, 10, step=4), [0, 4, 8]),
        (Real(0, 0.3, step=0.1), [0, 0.1, 0.2, 0.3]),
        (Categorical("abc"), ["a", "b", "c"]),
    ],
)
def test_every_level_has_an_equal_share(dimension, levels):
    values = [value for (value,) in decoded(Space([dimension]), 5 * len(levels))]
    assert values == [level for level in levels for _ in range(5)]


def test_a_log_scale_gives_each_decade_an_equal_share():
    values = decoded(Space([Real(1e-3, 1, log=True)]), 3)
    assert np.log10(values).ravel() == pytest.approx([-2.5, -1.5, -0.5])


def test_a_log_integer_reaches_every_level():
    assert {v for (v,) in decoded(Space([Integer(1, 8, log=True)]), 99)} == set(range(1, 9))


def test_an_open_side_starts_in_its_window_and_is_not_clipped():
    space = Space([Real(0, math.inf, window=(0, 4)), Integer(-math.inf, math.inf, window=(4, 8))])
    assert decoded(space, 1) == [[2.0, 6]]
    assert space.decode(np.array([1e9, -1e9])) == [1e9, -(10**9)]


def test_a_row_outside_the_ranges_decodes_inside_them():
    space = Space([Real(0, 1), Integer(0, 10, step=4), Categorical("ab")])
    assert space.decode(np.array([2.0, 99.0, 5.0])) == [1, 8, "b"]
    assert space.decode(np.full(3, -9.0)) == [0, 0, "a"]


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.integers(-(2**63), 2**63), st.integers(0, 2**63), st.floats(0, 1))
def test_integers_too_large_for_a_float_stay_in_range(low, span, u):
    space = Space([Integer(low, low + span)])
    (value,) = space.decode(space.variables.decode(np.array([[u]]))[0])
    assert low <= value <= low + span


@pytest.mark.parametrize(
    ("value", "index"),
    [((1, 2), 1), ("1", 2), (1, 3), (True, 4), (float("1"), 5), (float("nan"), 6), (ARRAY, 7)],
)
def test_categories_that_look_alike_are_told_apart(value, index):
    assert Space([Categorical(ODD)]).encode([value]).tolist() == [index]


def test_a_number_outside_its_range_encodes_as_it_is():
    assert Space([Real(0, 1), Integer(0, 3)]).encode([np.float32(5), np.int8(-2)]).tolist() == [
        5,
        -2,
    ]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0.5], "has 1 values.* 2 dimensions"),
        (["0.5", "a"], "'0.5' is no value of dimension 'rate': use a number"),
        ([0.5, "c"], r"'c' is no value of dimension 'kind': use one of \['a', 'b'\]"),
    ],
)
def test_a_bad_point_is_named(values, message):
    with pytest.raises(ValueError, match=message):
        Space([Real(0, 1), Categorical("ab")], ["rate", "kind"]).encode(values)


@pytest.mark.parametrize(
    ("dimension", "message"),
    [
        (Real(2, 1), r"\(2, 1\), is reversed"),
        (Real(math.nan, 1), "NaN"),
        (Real(math.inf, math.inf), "no finite number"),
        (Integer(0, 5, log=True), "make both ends positive"),
        (Real(0, 1, step=-0.1), "step"),
        (Categorical([]), "no categories"),
    ],
)
def test_a_bad_dimension_is_named(dimension, message):
    with pytest.raises(ValueError, match=f"'depth'.*{message}"):
        Space([Real(0, 1), dimension], ["rate", "depth"])


def test_an_empty_space_is_refused():
    with pytest.raises(ValueError, match="empty"):
        Space([])
