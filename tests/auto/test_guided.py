"""The guided search: its numerical pieces directly, and what it is good at."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

from qcom_adapters import AutoSettings, Categorical, Integer, QCOMStrategy, Real, minimize
from qcom_adapters.auto.guided import hypervolume, process
from qcom_adapters.auto.guided.acquisition import expected_improvement
from qcom_adapters.auto.guided.process import GaussianProcess, Inputs
from qcom_adapters.auto.guided.warps import InputWarp, OutputWarp
from qcom_adapters.space import Variables

pytestmark = pytest.mark.filterwarnings("error")

ALONE = AutoSettings(search="guided")
CUBE = [(0, 1)] * 3


def bowl(x):
    return ((np.asarray(x) - 0.3) ** 2).sum(axis=-1)


def median_best(f, space, budget, runs=3):
    return np.median([minimize(f, space, budget=budget, seed=seed).fun for seed in range(runs)])


def test_the_likelihood_s_gradient_agrees_with_differences():
    rng = np.random.default_rng(0)
    inputs, y = Inputs(rng.random((12, 4)), rng.random((12, 1))), rng.normal(size=(12, 2))
    owner, off_diagonal = np.array([0, 1, 2, 2]), 1 - np.eye(4)

    def kernel(p):
        return process._Kernel(np.exp(p[:3]), *np.exp(p[3:5]), p[5:].reshape(4, 4) * off_diagonal)

    def misfit(p):
        k = kernel(p)
        rows = k.stretched(inputs.features, owner)
        r = np.sqrt(5) * np.linalg.norm(rows[:, None] - rows, axis=2)
        covariance = k.signal * (1 + r + r**2 / 3) * np.exp(-r) + k.noise * np.eye(12)
        covariance += inputs.trend @ inputs.trend.T
        fit = np.trace(y.T @ np.linalg.solve(covariance, y)) / 2
        return (fit + np.linalg.slogdet(covariance)[1]) / 2

    p = 0.3 * rng.normal(size=21)
    differences = [(misfit(p + step) - misfit(p - step)) / 2e-6 for step in 1e-6 * np.eye(21)]
    found = process._gradient(kernel(p), inputs, owner, y)
    np.testing.assert_allclose(found, differences, atol=1e-5)


def test_the_model_predicts_a_smooth_function_and_finds_the_variable_that_matters():
    u = np.random.default_rng(0).random((60, 3))
    y = np.sin(4 * u[:, :1])
    model = GaussianProcess(Inputs(u[:40], u[:40, :0]), np.arange(3), y[:40])
    mean, deviation = model.predict(Inputs(u[40:], u[40:, :0]))
    assert np.median(np.abs(mean - y[40:])) < 0.03
    assert (np.abs(mean - y[40:]) < 4 * deviation).all()
    others_changed = np.column_stack([u[40:, 0], 1 - u[40:, 1:]])
    assert np.median(np.abs(model.predict(Inputs(others_changed, u[40:, :0]))[0] - mean)) < 0.03


def test_expected_improvement_agrees_with_its_integral():
    gains = np.linspace(0, 12, 100_001)
    for mean, deviation in itertools.product([-2.0, 0.0, 1.5], [0.3, 1.0]):
        integral = (gains * norm.pdf(gains, mean, deviation)).sum() * gains[1]
        assert expected_improvement(np.array(mean), deviation) == pytest.approx(integral, abs=1e-6)


def test_the_input_warp_can_be_undone_and_magnifies_where_the_leaders_are():
    ranked = np.array([[0.01, 0.5], [0.012, 0.501], [0.007, 0.498], [0.02, 0.503], [0.004, 0.497]])
    ranked = np.vstack([ranked, [[0.003, 0.504], [0.03, 0.496], [0.9, 0.1]]])
    warp = InputWarp(Variables([0, 0], [1, 1]), ranked, np.arange(8) > 0)
    u = np.random.default_rng(0).random((50, 2))
    np.testing.assert_allclose(warp.backward(warp.forward(u)), u)
    np.testing.assert_allclose(warp.high - warp.low, 1)
    np.testing.assert_array_equal(warp.backward(np.array([warp.low, warp.high])), [[0, 0], [1, 1]])
    assert (warp.forward(ranked[0] + 0.01) > 0.05).all()


def test_the_output_warp_ignores_units_and_how_far_a_value_diverged():
    values = np.append(np.random.default_rng(0).random(20), 1e6)[:, None]
    others = np.minimum(values, 1e3) * 1e-9 + 7e-9
    warped = OutputWarp(values).forward(values)
    np.testing.assert_allclose(OutputWarp(others).forward(others), warped, atol=1e-9)
    assert np.median(warped) < 0  # so the prior mean, which is 0, is that of a poor trial


def test_no_goal_for_a_front_is_dominated():
    rng = np.random.default_rng(0)
    values = rng.random((30, 3))
    goals, volumes = hypervolume.beyond_front(values, rng)
    assert not (values[:, None] <= goals).all(axis=2).any()
    assert (volumes > 0).all()


@pytest.mark.parametrize("ask", [lambda s: s.ask(1), lambda s: s.ask(triples=False)])
def test_one_at_a_time_each_result_informs_the_next_proposal(ask):
    strategy = QCOMStrategy(CUBE, seed=0, settings=ALONE)
    for _ in range(12):
        batch = ask(strategy)
        strategy.tell(batch.ids, bowl(batch.x))
    for _ in range(3):
        batch = ask(strategy)
        twin = QCOMStrategy.from_state(strategy.to_state())
        strategy.tell(batch.ids, bowl(batch.x))
        twin.tell(batch.ids, -1.0)
        assert len(batch) == 1
        assert (strategy.peek(0) != twin.peek(0)).any()


def test_ask_with_no_number_gives_whole_triples_whatever_came_before():
    strategy = QCOMStrategy(CUBE, seed=0, settings=ALONE)
    for count in [None, 1, None, 2, 5, None, 1, None]:
        batch = strategy.ask(count)
        assert len(batch) == (count or 3)
        strategy.tell(batch.ids[1:], bowl(batch.x[1:]))  # the first one stays out


def test_a_batch_is_spread_out():
    strategy = QCOMStrategy(CUBE, seed=0, settings=ALONE)
    for _ in range(3):
        batch = strategy.ask(8)
        strategy.tell(batch.ids, bowl(batch.x))
    assert np.median(np.linalg.norm(batch.x[:, None] - batch.x, axis=2)) > 0.05


def test_a_fine_integer_is_found_exactly():
    assert median_best(lambda p: abs(p["n"] - 637), {"n": Integer(0, 1000)}, 40) == 0


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, -1])
def test_an_optimum_near_a_wall_of_a_wide_linear_range_is_found(side):
    bounds = [sorted([side, side * 1e6])]
    assert median_best(lambda x: np.log(side * x[0] / 3000) ** 2, bounds, 40) < 0.007


def test_a_plateau_with_a_cliff_beside_the_optimum_is_left():
    def loss(p):  # it learns only within a decade or so of the rate at which it diverges
        learnt = np.exp(-100 * p["rate"]) + (p["dropout"] - 0.2) ** 2 * np.tanh(100 * p["rate"])
        return 1e6 if p["rate"] > 0.1 else 2.3 * learnt

    space = {"rate": Real(1e-9, 3, log=True), "dropout": (0, 1), "kind": Categorical("ab")}
    assert median_best(loss, space, 25) < 0.15


@pytest.mark.slow
def test_a_concave_front_is_covered():
    def losses(x):
        return [x[0] + (x[1] - 0.3) ** 2, 1 - x[0] ** 2 + (x[1] - 0.3) ** 2]

    def shortfall(seed):
        front = minimize(losses, CUBE[:2], budget=50, n_objectives=2, seed=seed).pareto_fun
        first, second = front.clip(max=1).T
        return 1 / 3 - np.diff(first, append=1) @ (1 - second)

    assert np.median([shortfall(seed) for seed in range(3)]) < 0.034


def test_each_constraint_has_a_model_of_its_own_so_its_unit_changes_nothing():
    def run(units):
        strategy, asked = QCOMStrategy(CUBE, 30, seed=0, settings=ALONE), []
        while not strategy.done:
            batch = strategy.ask(1)
            a, b, c = batch.x[0]
            strategy.tell(batch.ids, a + b + c, np.multiply([0.3 - a * b, 0.8 - c], units))
            asked.append(batch.x)
        return np.array(asked), strategy.result()

    asked, result = run([1, 1])
    np.testing.assert_allclose(run([2.0**-30, 2.0**20])[0], asked, atol=1e-9)
    assert result.feasible
    assert result.fun < 1.2 * (0.8 + 2 * 0.3**0.5)
