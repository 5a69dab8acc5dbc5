import math
import pickle

import numpy as np
import pytest

from qcom_adapters import problems
from qcom_adapters.problems import PROBLEMS

each_problem = pytest.mark.parametrize("name", PROBLEMS)
SHIFTED = ["levy5", "griewank", "rosenbrock", "two_n_minima", "rastrigin"]


def rotation(n):
    product = np.eye(n)
    for i in range(n):
        for j in range(i + 1, n):
            turn = np.eye(n)
            turn[i, i] = turn[j, j] = math.cos(math.pi / 4)
            turn[i, j], turn[j, i] = -math.sin(math.pi / 4), math.sin(math.pi / 4)
            product = product @ turn
    return product


def literal(name, x, x_opt):
    """Appendix B, term by term."""
    n = len(x)
    if name == "levy5":
        y = 1 + 10 * (x - x_opt)
        total = 5 * math.sin(math.pi * y[0]) ** 2 + (y[-1] - 1) ** 2
        for i in range(n - 1):
            total += (y[i] - 1) ** 2 * (1 + 5 * math.sin(math.pi * y[i + 1]) ** 2)
        return math.pi / n * total
    if name == "griewank":
        z = x - x_opt
        product = math.prod(math.cos(z[i - 1] / math.sqrt(i + 1)) for i in range(1, n + 1))
        return sum(v**2 for v in z) / (2000 * n) - product + 1
    if name == "rosenbrock":
        z = x - x_opt + 1
        return sum(100 * (z[i + 1] - z[i] ** 2) ** 2 + (z[i] - 1) ** 2 for i in range(n - 1))
    if name == "two_n_minima":
        root = min(np.roots([4, 0, -32, 5]))
        return sum(v**4 - 16 * v**2 + 5 * v for v in rotation(n) @ (x - x_opt) + root)
    if name == "rastrigin":
        z = rotation(n) @ (x - x_opt)
        return 10 * n + sum(v**2 - 10 * math.cos(2 * math.pi * v) for v in z)
    if name == "noisy_quartic":
        return sum(i * x[i - 1] ** 4 for i in range(1, n + 1))
    return sum(math.floor(v) for v in x)


def points(problem, count):
    """Points from a box three times as wide as the problem's, since probes may leave it."""
    low, high = problem.bounds.T
    return np.random.default_rng(1).uniform(2 * low - high, 2 * high - low, (count, len(low)))


@each_problem
@pytest.mark.parametrize("n", [2, 3, 12])
def test_values_match_the_literal_formula(name, n):
    problem = PROBLEMS[name](n, seed=0)
    x = points(problem, 8)
    expected = [literal(name, row, problem.x_opt) for row in x]
    np.testing.assert_allclose(problem.noise_free(x), expected, rtol=1e-10)


@pytest.mark.parametrize("name", sorted(set(PROBLEMS) - {"rosenbrock"}))
def test_one_variable(name):
    problem = PROBLEMS[name](1, seed=0)
    x = np.array([0.3])
    assert problem.noise_free(x) == pytest.approx(literal(name, x, problem.x_opt))


@pytest.mark.parametrize("n", [1, 2, 3, 4, 25])
def test_rotation_is_the_product_of_plane_rotations(n):
    np.testing.assert_allclose(problems._rotation(n).T, rotation(n), atol=1e-13)


@pytest.mark.parametrize(
    ("name", "box", "optimum_range", "f_opt"),
    [
        ("levy5", (-1, 1), (-0.8, 0.8), 0),
        ("griewank", (-25, 25), (-20, 20), 0),
        ("rosenbrock", (-3, 1), (-2.4, 0.4), 0),
        ("two_n_minima", (-2.0965, 7.9035), (-1, 7), -78.33233 * 200),
        ("rastrigin", (-5, 5), (-4, 4), 0),
        ("noisy_quartic", (-5, 5), (0, 0), 0),
        ("step", (-5.12, 5.12), (-5.06, -5.06), -6 * 200),
    ],
)
def test_box_and_optimum_are_the_papers(name, box, optimum_range, f_opt):
    problem = PROBLEMS[name](200, seed=0)
    assert problem.name == name
    np.testing.assert_array_equal(problem.bounds, [box] * 200)
    low, high = optimum_range
    margin = 0.05 * (high - low)
    assert low <= problem.x_opt.min() <= low + margin
    assert high - margin <= problem.x_opt.max() <= high
    assert problem.f_opt == pytest.approx(f_opt, rel=1e-7)
    assert problem.noise_free(problem.x_opt) == problem.f_opt
    nearby = problem.x_opt + 1e-5 * np.random.default_rng(0).normal(size=(50, 200))
    assert problem.noise_free(nearby).min() >= problem.f_opt


@each_problem
def test_points_one_by_one_give_floats_that_match_rows(name):
    by_rows, by_point = PROBLEMS[name](6, seed=3), PROBLEMS[name](6, seed=3)
    x = points(by_rows, 5)
    values = [by_point(row.tolist()) for row in x]
    assert {type(value) for value in values} == {float}
    np.testing.assert_allclose(by_rows(x), values, rtol=1e-12)
    np.testing.assert_array_equal(x, points(by_rows, 5))
    assert by_rows(x[:1]).shape == (1,)
    assert by_rows(x[:0]).shape == (0,)


@each_problem
def test_a_seed_or_a_pickle_repeats_the_problem(name):
    problem = PROBLEMS[name](6, seed=3)
    copies = [PROBLEMS[name](6, seed=3), pickle.loads(pickle.dumps(problem))]
    x = points(problem, 5)
    expected = problem(x)
    for copy in copies:
        np.testing.assert_array_equal(copy(x), expected)


@pytest.mark.parametrize("name", [*SHIFTED, "noisy_quartic"])
@pytest.mark.parametrize("seeds", [(0, 1), (None, None)])
def test_other_seeds_give_other_instances(name, seeds):
    first, second = (PROBLEMS[name](6, seed) for seed in seeds)
    assert first(np.zeros(6)) != second(np.zeros(6))


@pytest.mark.parametrize("name", SHIFTED)
def test_an_optimizer_with_the_same_seed_does_not_draw_the_optimum(name):
    x_opt = PROBLEMS[name](200, seed=0).x_opt
    assert abs(np.corrcoef(x_opt, np.random.default_rng(0).random(200))[0, 1]) < 0.3


def test_noise_is_one_uniform_draw_per_variable():
    noise = problems.noisy_quartic(12, seed=0)(np.zeros((20_000, 12)))
    assert noise.mean() == pytest.approx(6, abs=0.03)
    assert noise.var() == pytest.approx(1, abs=0.05)


def test_noise_free_uses_up_no_noise():
    used, fresh = problems.noisy_quartic(3, seed=0), problems.noisy_quartic(3, seed=0)
    assert used.noise_free([1, 1, 1]) == 6
    assert used([1, 1, 1]) == fresh([1, 1, 1])


@each_problem
@pytest.mark.parametrize(
    ("n", "seed", "error", "message"),
    [
        (0, 0, ValueError, r"n .* at least \d, got 0"),
        (2.5, 0, TypeError, "n .* integer, got 2.5"),
        (True, 0, TypeError, "n .* integer, got True"),
        (3, -1, ValueError, "seed must be .* got -1"),
        (3, "a", TypeError, "seed must be .* got 'a'"),
    ],
)
def test_bad_arguments_are_named(name, n, seed, error, message):
    with pytest.raises(error, match=message):
        PROBLEMS[name](n, seed)


def test_rosenbrock_needs_two_variables():
    with pytest.raises(ValueError, match="at least 2, got 1"):
        problems.rosenbrock(1)


@pytest.mark.parametrize("shape", [(), (1,), (6,), (3, 2), (2, 2, 3)])
def test_a_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"x has shape .* rows of shape \(m, 3\)"):
        problems.step(3)(np.zeros(shape))


@pytest.mark.parametrize("x", [["a", "b", "c"], [[1, 2, 3], [1]], {"x": 1}])
def test_what_is_not_numbers_is_refused(x):
    with pytest.raises(TypeError, match="x must be 3 real numbers"):
        problems.step(3)(x)
