import numpy as np
import pytest
from scipy.optimize import Bounds

from qcom_adapters import Integer, QCOMStrategy, Real

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "sides",
    [
        ([-5, -5], [5, 5]),
        ((0, 0), (1, 1)),
        [[0, 0], [1, 1]],
        (np.zeros(2), np.array([5, 10])),
        ([1, 0], [5, 6]),
        ([0, 0], [np.inf, np.inf]),
        ([0, 0, 0], [1, 2, 3]),
        ([0, 0], np.inf),
        (0, np.inf),
    ],
)
def test_the_bounds_of_curve_fit_are_refused_with_the_fix(sides):
    with pytest.raises((TypeError, ValueError), match=r"Bounds\(lows, highs\)"):
        QCOMStrategy(sides)


def test_two_sides_that_are_also_good_pairs_are_read_as_pairs_with_a_warning():
    with pytest.warns(UserWarning, match=r"x\[0\] lies in \(0, 1\).*Bounds") as caught:
        assert QCOMStrategy(([0, 1], [5, 6])).ask(1).x.tolist() == [[0.5, 5.5]]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("pairs", "centre"),
    [
        ([(1, 1), (2, 2)], [1, 2]),
        (((0, 0), (1, 5)), [0, 3]),
        ([[0, 1], [5, 6]], [0.5, 5.5]),
        (([0, 1], [0, 2]), [0.5, 1]),
        (Bounds([1, 2], [1, 2]), [1, 2]),
    ],
)
def test_two_plain_pairs_pass(pairs, centre):
    assert QCOMStrategy(pairs).ask(1).x.tolist() == [centre]


@pytest.mark.parametrize("bounds", [[(0, None)], [Real(0, 2), Integer(0, 3)], [("a", "b")]])
def test_what_only_a_named_space_can_hold_points_to_it(bounds):
    with pytest.raises(TypeError, match="pass a dict of qcom_adapters' dimensions"):
        QCOMStrategy(bounds)
