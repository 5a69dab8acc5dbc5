"""T₂ and the bifurcation diagrams, on the paper's example (Eq. 4)."""

import itertools
import math

import numpy as np
import pytest

from qcom_adapters import PaperSettings, QCOMStrategy
from qcom_adapters.analysis import bifurcation_diagram, critical_gain

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 2
LOCAL, GLOBAL = (3.2779, -2.7325), (-3.5305, 3.8697)
# The paper's ranges for the onset are one step of this size wide.
GRID_STEP = 0.00018


def f(x):
    a, b = x[..., 0], x[..., 1]
    return a**4 - 16 * a**2 + 5 * a + 15 * a * b + b**4 - 16 * b**2 - 55 * b


def gradient(x):
    return 4 * x**3 - 32 * x + 15 * x[..., ::-1] + [5, -55]


@pytest.mark.parametrize(
    ("x", "same", "opposite"), [(LOCAL, "0.0108", "0.0161"), (GLOBAL, "0.00677", "0.00850")]
)
def test_critical_gains_have_the_papers_digits(x, same, opposite):
    assert f"{critical_gain(f, x, signs=(1, 1)):#.3g}" == same
    assert f"{critical_gain(f, x, signs=(1, -1)):#.3g}" == opposite
    assert f"{critical_gain(f, x):#.3g}" == same


@pytest.mark.parametrize("x", [LOCAL, GLOBAL])
def test_with_the_gradient_the_largest_eigenvalue_rules(x):
    hessian = np.diag(12 * np.square(x) - 32) + 15 * np.eye(2)[::-1]
    t2 = 2 / np.linalg.eigvalsh(hessian).max()
    assert critical_gain(f, x, slope="gradient") == pytest.approx(t2, rel=1e-5)
    diagram = bifurcation_diagram(f, BOX, x, t2 * np.linspace(0.905, 1.095, 20), jac=gradient)
    assert diagram.onset(0.01) == pytest.approx(1.005 * t2)


@pytest.mark.parametrize(
    ("x", "low", "high"), [(LOCAL, 0.01098, 0.01116), (GLOBAL, 0.00666, 0.00684)]
)
def test_the_onset_is_in_the_papers_range(x, low, high):
    """The tolerance is half a step of the paper's grid on each side."""
    gains = np.arange(low - 0.001, high + 0.001, GRID_STEP / 6)
    diagram = bifurcation_diagram(f, BOX, x, gains, transient=2000, seed=0, vectorized=True)
    assert low - GRID_STEP / 2 <= diagram.onset(0.01) <= high + GRID_STEP / 2
    np.testing.assert_allclose(diagram.orbits[0], np.tile(x, (100, 1)), atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n", [1, 5, 17])  # 17 variables take the local search
def test_the_worst_signs_are_found(n, sign):
    root = np.random.default_rng(n).normal(size=(n, n))
    hessian = sign * root @ root.T
    s = np.array(list(itertools.product([1.0], *[[1.0, -1.0]] * (n - 1))))
    expected = 2 / np.abs((s @ hessian * s).sum(axis=1)).max()
    found = critical_gain(lambda x: (x @ hessian * x).sum(axis=1) / 2, np.ones(n), vectorized=True)
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_flat_function_has_no_critical_gain_and_no_onset():
    assert critical_gain(lambda x: 1.0, [0, 0]) == math.inf
    assert bifurcation_diagram(lambda x: 1.0, BOX, LOCAL, [1, 2], transient=0).onset(0) == math.inf


def test_step_sets_the_scale_of_the_curvature():
    assert critical_gain(lambda x: x[0] ** 4, [0], step=0.5) == pytest.approx(2 / (2 * 0.5**2))


def test_an_orbit_is_that_of_the_optimizer_at_a_fixed_gain():
    """With one variable the signs cancel, so Q-COM takes the same path whatever the seed."""

    def well(x):
        return x[..., 0] ** 4 - 16 * x[..., 0] ** 2 + 5 * x[..., 0]

    settings = PaperSettings.named("Q-COM", 0.08, beta=0, dx_max=3)
    strategy, path = QCOMStrategy(BOX[:1], x0=[1], seed=0, settings=settings), []
    for _ in range(7):
        batch = strategy.ask()
        path.append(batch.x[0])
        strategy.tell(batch.ids, well(batch.x))
    diagram = bifurcation_diagram(well, BOX[:1], 1, 0.08, radius=3, gamma=0.25, transient=0, keep=6)
    np.testing.assert_allclose(diagram.orbits[0], path[1:], atol=1e-7)


def share_at_the_global_minimum(x0, gain, **options):
    diagram = bifurcation_diagram(
        f, BOX, x0, [gain] * 20, keep=1, seed=0, vectorized=True, **options
    )
    return (diagram.orbits[:, 0, 0] < 0).mean()


def test_wide_probes_lead_to_the_global_minimum():
    """Fig. 3 against Fig. 2."""
    assert share_at_the_global_minimum(LOCAL, 0.005, transient=500) == 0
    assert share_at_the_global_minimum(LOCAL, 0.005, transient=500, radius=10, gamma=0.25) == 1


def test_the_pull_holds_an_orbit_that_would_leave_the_global_minimum():
    """Fig. 4's pull, at a gain where Fig. 2 ends at the local minimum."""
    assert share_at_the_global_minimum(GLOBAL, 0.0113, transient=2500) < 0.25
    assert share_at_the_global_minimum(GLOBAL, 0.0113, transient=2500, pull=0.02) > 0.75


def test_an_orbit_rests_where_the_function_fails():
    diagram = bifurcation_diagram(lambda x: np.inf, BOX, LOCAL, [0.01], transient=2, keep=1)
    np.testing.assert_allclose(diagram.orbits[0, 0], LOCAL)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [0, np.nan]}, r"x=\[0, nan\] is not usable"),
        ({"signs": [1, 0]}, r"signs=\[1, 0\] is not usable: pass 2 of"),
        ({"slope": "exact"}, "slope='exact'"),
        ({"slope": "gradient", "signs": [1, 1]}, "and no signs"),
        ({"step": 0}, "step=0 is not usable"),
        ({"fun": lambda x: np.inf}, "fun is not finite"),
        ({"fun": lambda x: x}, r"fun\(x\) has shape \(1, 2\)"),
    ],
)
def test_bad_input_to_critical_gain(arguments, message):
    with pytest.raises(ValueError, match=message):
        critical_gain(**{"fun": f, "x": LOCAL, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [6, 0]}, r"x0=\[6, 0\] is not a point in the box"),
        ({"gains": []}, r"gains=\[\] is not usable"),
        ({"gains": [-1]}, "at least 0"),
        ({"bounds": [(-5, 5), (1, 1)]}, "fixes a variable"),
        ({"keep": 10**12}, "keep=1000000000000 is not usable"),
        ({"jac": f}, r"jac\(x\) has shape \(1,\)"),
    ],
)
def test_bad_input_to_bifurcation_diagram(arguments, message):
    with pytest.raises(ValueError, match=message):
        bifurcation_diagram(**{"fun": f, "bounds": BOX, "x0": LOCAL, "gains": [0.01], **arguments})
