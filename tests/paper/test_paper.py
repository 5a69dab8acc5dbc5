"""M-QCOM and its relatives against a loop-by-loop transcription of the paper's equations."""

import math
import tracemalloc

import numpy as np
import pytest

from qcom_adapters import PaperSettings, QCOMStrategy
from qcom_adapters.core.settings import for_host
from qcom_adapters.paper import equations
from qcom_adapters.problems import rastrigin

pytestmark = pytest.mark.filterwarnings("error")

METHODS = ["M-QCOM", "parallel Q-COM", "Q-COM", "SPSA", "M-COM", "M-COM/FDGA", "DGCM"]
BOX = [(-5.0, 5.0), (-1.0, 3.0), (0.5, 2.0), (-4.0, -1.0)]
LOW, HIGH = np.array(BOX).T
N = len(BOX)
K_MAX = 12


def f(x):
    return (x**4 - 16 * x**2 + 5 * x).sum(axis=-1) + 15 * x[..., 0] * x[..., 1]


def gradient(x):
    g = 4 * x**3 - 32 * x + 5
    g[..., :2] += 15 * x[..., 1::-1]
    return g


def start(method, t_max=0.05, bounds=BOX, **changes):
    settings = PaperSettings.named(method, t_max, **{"k_max": K_MAX, "polish": False, **changes})
    return QCOMStrategy(bounds, seed=1, settings=settings)


def tell(strategy, ids, x, values=None, violations=None):
    gradients = gradient(x) if strategy.settings.slope == "gradient" else None
    strategy.tell(ids, f(x) if values is None else values, violations, gradients=gradients)


def generations(strategy):
    """Run to the end, and return the rows that each generation asked."""
    asked = []
    while not strategy.done:
        batch = strategy.ask()
        asked.append(batch.x)
        tell(strategy, batch.ids, batch.x)
    return asked


def centres(strategy):
    """The search points of the generation that begins now."""
    strategy.settle()
    size = strategy.generation_size
    slots = range(0, size, size // strategy.settings.n_points)
    return np.array([strategy.peek(slot) for slot in slots])


# ---- the transcription, which shares nothing with the package


def literal_run(first, free_move, c_max):
    """Eqs. 23a, 23b, 23h and 23k around `free_move(k, p, x)`. Returns every generation's points."""
    x = [list(point) for point in first]
    pbest = [list(point) for point in first]
    path, wraps = [x], 0
    for k in range(K_MAX):
        for p in range(len(x)):
            if f(np.array(x[p])) < f(np.array(pbest[p])):
                pbest[p] = x[p]
        cbest = min(x, key=lambda point: f(np.array(point)))
        c = c_max * math.sin(2 * math.pi * k / (K_MAX / 10)) ** 2
        moved = []
        for p in range(len(x)):
            y = free_move(k, p, x[p])
            moved.append([])
            for n, (low, high) in enumerate(BOX):
                v = (1 - 2 * c) * y[n] + c * pbest[p][n] + c * cbest[n]
                wraps += not low <= v < high
                moved[p].append(low + (v - low) % (high - low))
        x = moved
        path.append(x)
    assert wraps > 0, "the case must cross a wall"
    return np.array(path)


def literal_probe_move(signs, t_max, y_max, brake):
    """Eqs. 23c to 23g and 26."""

    def free_move(k, p, x):
        s = signs[k][p]
        dx = 10.0 / (k + 1) ** 0.25
        gain = t_max / (k + 1) ** (0.25 + 0.501)
        plus = f(np.array([x[n] + dx * s[n] for n in range(N)]))
        minus = f(np.array([x[n] - dx * s[n] for n in range(N)]))
        y = []
        for n, (low, high) in enumerate(BOX):
            g = (plus - minus) / (2 * dx * s[n])
            b = (x[n] - low) * (high - x[n]) / (high - low) if brake else 1.0
            y.append(x[n] - gain * max(-y_max, min(y_max, b * g)))
        return y

    return free_move


def literal_gradient_move(slope, t_max, brake):
    """Eq. 6."""

    def free_move(k, p, x):
        y = []
        for n, (low, high) in enumerate(BOX):
            b = (x[n] - low) * (high - x[n]) / (high - low) if brake else 1.0
            y.append(x[n] - t_max * (1 - k / K_MAX) * b * slope(np.array(x), n))
        return y

    return free_move


def exact(x, n):
    return gradient(x)[n]


def forward_difference(x, n):
    """Eq. 7."""
    return (f(x + 1e-6 * np.eye(N)[n]) - f(x)) / 1e-6


@pytest.mark.parametrize(
    ("method", "t_max", "points", "c_max", "y_max", "brake"),
    [
        ("M-QCOM", 0.05, 10, 0.02, 100, True),  # Eq. 23
        ("parallel Q-COM", 0.05, 10, 0, 100, True),
        ("Q-COM", 0.05, 1, 0, 100, False),  # Eq. 13
        ("SPSA", 0.001, 1, 0, math.inf, False),  # Eq. 11
    ],
)
def test_probe_methods_follow_their_equations(method, t_max, points, c_max, y_max, brake):
    *asked, last = generations(start(method, t_max))
    triples = np.array(asked).reshape(K_MAX, points, 3, N)
    signs = np.sign(triples[:, :, 1] - triples[:, :, 0])
    move = literal_probe_move(signs, t_max, y_max, brake)
    path = literal_run(triples[0, :, 0], move, c_max)

    offsets = 10 / np.arange(1, K_MAX + 1)[:, None, None] ** 0.25 * signs
    expected = np.stack([path[:-1], path[:-1] + offsets, path[:-1] - offsets], axis=2)
    np.testing.assert_allclose(triples, expected, atol=1e-8, rtol=0)
    np.testing.assert_allclose(last, path[-1], atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("method", "points", "c_max", "brake"),
    [("M-COM", 10, 0.02, False), ("M-COM", 10, 0.02, True), ("DGCM", 1, 0, False)],
)
def test_gradient_methods_follow_their_equations(method, points, c_max, brake):
    asked = np.array(generations(start(method, 0.03, **({"brake": True} if brake else {}))))
    assert asked.shape == (K_MAX + 1, points, N)
    path = literal_run(asked[0], literal_gradient_move(exact, 0.03, brake), c_max)
    np.testing.assert_allclose(asked, path, atol=1e-8, rtol=0)


@pytest.mark.parametrize("points", [10, 40])  # 40 points take more than one chunk of differences
def test_fdga_is_mcom_on_forward_differences(points):
    *asked, last = generations(start("M-COM/FDGA", 0.01, n_points=points))
    rows = np.concatenate(asked).reshape(K_MAX, points, N + 1, N)
    np.testing.assert_allclose(
        rows[:, :, 1:], rows[:, :, :1] + 1e-6 * np.eye(N), atol=1e-12, rtol=0
    )
    path = literal_run(rows[0, :, 0], literal_gradient_move(forward_difference, 0.01, False), 0.02)
    # A difference quotient has rounding errors near 1e-7.
    np.testing.assert_allclose([*rows[:, :, 0], last], path, atol=1e-6, rtol=0)


def test_zero_exponents_fix_the_gain_and_the_radius():
    strategy = start("Q-COM", 0.002, beta=0, gamma=0, dx_max=0.001)
    generations(strategy)
    assert set(strategy.result().trace["gain"]) == {0.002}
    assert set(strategy.result().trace["radius"]) == {0.0001}


def test_signs_are_fresh_and_fair():
    triples = np.array(generations(start("M-QCOM", k_max=100))[:-1]).reshape(100, 10, 3, N)
    signs = np.sign(triples[:, :, 1] - triples[:, :, 0])
    assert abs(signs.mean()) < 0.05
    for axis in range(3):
        assert abs((signs * np.roll(signs, 1, axis)).mean()) < 0.05


def test_wrap_is_the_remainder():
    v = np.array([[-5.0, 3.0, 1e9 + 0.25, -4.5], [25.5, -1.5, 1.0, -1e-3]])
    np.testing.assert_array_equal(equations.wrap(v, LOW, HIGH), LOW + (v - LOW) % (HIGH - LOW))


# ---- whole runs


def test_only_centres_count_for_the_result():
    strategy = start("M-QCOM", bounds=[(0, 1)] * N)
    seen, lowest = [], math.inf
    while not strategy.done:
        batch = strategy.ask()
        values = batch.x.sum(axis=1)
        seen += list(values[:: len(batch) // 10])
        lowest = min(lowest, values.min())
        strategy.tell(batch.ids, values)
    assert strategy.nfev == 30 * K_MAX + 10
    assert lowest < 0 < strategy.result().fun == min(seen)


def test_clipped_probes_stay_in_the_box():
    rows = np.concatenate(generations(start("M-QCOM", clip_probes=True)))
    assert ((rows >= LOW) & (rows <= HIGH)).all()


def test_polish_starts_at_the_best_centre_and_solves_table_16():
    problem = rastrigin(25, seed=0)
    settings = PaperSettings(0.2, k_max=1250, gamma=0.3025)
    strategy = QCOMStrategy(problem.bounds, seed=0, settings=settings)
    polished = []
    while not strategy.done:
        batch = strategy.ask()
        if strategy.nfev == 30 * 1250 + 10:
            searched = strategy.result()
        if strategy.nfev >= 30 * 1250 + 10:
            polished.append(batch.x)
        strategy.tell(batch.ids, problem(batch.x))
    np.testing.assert_allclose(polished[0][0], searched.x, atol=1e-9)
    np.testing.assert_allclose(polished[1] - polished[0], 1e-6 * np.eye(25), atol=1e-12)
    assert strategy.result().fun < 1e-4 < searched.fun


@pytest.mark.parametrize("method", METHODS)
def test_order_of_tells_and_saving_change_nothing(method, tmp_path):
    expected = np.concatenate(generations(start(method, k_max=3)))
    strategy, asked, rng = start(method, k_max=3), [], np.random.default_rng(0)
    while not strategy.done:
        batch = strategy.ask()
        asked.append(batch.x)
        for part in np.array_split(rng.permutation(len(batch)), min(2, len(batch))):
            strategy.save(tmp_path / "run.json")
            strategy = QCOMStrategy.load(tmp_path / "run.json")
            tell(strategy, batch.ids[part], batch.x[part])
    np.testing.assert_array_equal(np.concatenate(asked), expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("t_max", [0.05, 1e300])
def test_hostile_runs_stay_finite_and_end(method, t_max):
    """Late, lost, surplus, failed, huge and infeasible results, on integer and fixed variables."""
    settings = PaperSettings.named(method, t_max, k_max=K_MAX, clip_probes=True, polish=False)
    bounds = [*BOX, (2, 2)]
    strategy = QCOMStrategy(bounds, integrality=[1, 0, 0, 1, 0], seed=0, settings=settings)
    strategy.assume_met()
    rng, out = np.random.default_rng(0), []
    for _ in range(1000):
        batch = strategy.ask(int(rng.integers(1, 12)))
        x = batch.x[:, :N]
        assert ((x >= LOW) & (x <= HIGH)).all()
        assert (x[:, [0, 3]] % 1 == 0).all()
        out.append(batch)
        if len(out) > 3:
            batch = out.pop(rng.integers(len(out)))
            hostile = rng.choice([np.nan, np.inf, -np.inf, 1e308, -1e308], len(batch))
            values = np.where(rng.random(len(batch)) < 0.3, hostile, f(batch.x))
            gradients = rng.choice([1.0, np.nan, np.inf, -1e308], batch.x.shape)
            if rng.random() < 0.9:
                strategy.tell(
                    batch.ids,
                    values,
                    batch.x[:, 1] - 2 if rng.random() < 0.5 else None,
                    gradients=gradients if settings.slope == "gradient" else None,
                )
        if strategy.done:
            break
    assert strategy.done
    assert np.isfinite(strategy.result().x).all()


def test_surplus_pairs_are_averaged_in_and_failed_ones_left_out():
    strategy = start("SPSA", 0.001, dx_max=0.1)
    batch = strategy.ask(7)
    x, values = batch.x, f(batch.x)
    values[5] = np.nan
    tell(strategy, batch.ids, x, values)
    slopes = [(values[i] - values[i + 1]) / (x[i] - x[i + 1]) for i in (1, 3)]
    np.testing.assert_allclose(centres(strategy)[0], x[0] - 0.001 * np.mean(slopes, axis=0))


@pytest.mark.parametrize("method", ["M-COM", "M-COM/FDGA"])
def test_surplus_slots_stand_in_for_lost_ones(method):
    whole, lossy = start(method, 0.001), start(method, 0.001)
    batch = whole.ask()
    tell(whole, batch.ids, batch.x)
    batch = lossy.ask(2 * len(batch))
    size = len(batch) // 2
    tell(lossy, batch.ids[size:], batch.x[size:])
    np.testing.assert_allclose(centres(lossy), centres(whole), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_points_stay_when_everything_fails(method):
    strategy = start(method, c_max=0)
    before, batch = centres(strategy), strategy.ask()
    strategy.tell(batch.ids, np.full(len(batch), np.nan))
    np.testing.assert_allclose(centres(strategy), before)


@pytest.mark.parametrize("method", ["M-QCOM", "M-COM", "M-COM/FDGA"])
@pytest.mark.parametrize("order", [1, -1])
def test_an_inactive_variable_is_left_where_it_is(method, order):
    strategy = start(method)
    before = centres(strategy)
    for _ in range(3):
        batch = strategy.ask()
        ids, x = batch.ids[::order], batch.x[::order]
        strategy.amend(ids, np.where(np.arange(N) == 2, np.nan, x))
        tell(strategy, ids, x)
    stayed = np.isclose(centres(strategy), before, rtol=0, atol=1e-12)
    assert stayed.all(axis=0).tolist() == [False, False, True, False]


@pytest.mark.parametrize("method", ["M-QCOM", "M-COM/FDGA"])
def test_infeasible_points_descend_the_violation(method):
    strategy = start(method, 0.01, dx_max=0.01, n_points=1, c_max=0)
    before, batch = centres(strategy), strategy.ask()
    tell(strategy, batch.ids, batch.x, -batch.x[:, 0], batch.x[:, 0] + 10)
    assert centres(strategy)[0, 0] < before[0, 0]


@pytest.mark.parametrize("method", ["M-QCOM", "M-COM", "M-COM/FDGA"])
def test_a_better_observed_point_becomes_a_centre(method):
    strategy = start(method)
    batch = strategy.ask(7)
    tell(strategy, batch.ids, batch.x)
    point = (LOW + HIGH) / 2
    strategy.observe(point, -1e6)
    assert np.isclose(strategy.ask().x, point).all(axis=1).any()


def test_differences_turn_back_at_the_upper_wall():
    settings = PaperSettings.named("M-COM/FDGA", 0.01, n_points=1)
    x = QCOMStrategy(BOX, x0=HIGH, settings=settings).ask().x
    np.testing.assert_allclose(x[1:], HIGH - 1e-6 * np.eye(N), atol=1e-12, rtol=0)


def test_fdga_memory_is_linear_in_the_variables():
    n = 3000
    strategy = start("M-COM/FDGA", bounds=[(0, 1)] * n)
    tracemalloc.start()
    batch = strategy.ask()
    strategy.tell(batch.ids, batch.x[:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 2  # half of one point's differences, of which there are ten


# ---- bad input


def test_unknown_names_are_refused_with_the_known_ones():
    with pytest.raises(ValueError, match=r"method='MQCOM' is unknown.*'M-QCOM'.*'DGCM'"):
        PaperSettings.named("MQCOM", 0.1)
    with pytest.raises(ValueError, match=r"slope='exact' is unknown.*'gradient'"):
        PaperSettings(0.1, slope="exact")


def test_hosts_refuse_the_users_gradient():
    with pytest.raises(ValueError, match="use slope='differences'"):
        for_host(PaperSettings.named("DGCM", 0.1))


@pytest.mark.parametrize(
    ("method", "gradients", "message"),
    [
        ("M-COM", None, "gradients=None is not usable: pass a row of 4"),
        ("M-COM", np.zeros((N, 10)), r"gradients has shape \(4, 10\) for 10 points"),
        ("M-QCOM", np.zeros((30, N)), "would ignore them"),
    ],
)
def test_bad_gradients_change_nothing(method, gradients, message):
    strategy = start(method)
    batch = strategy.ask()
    with pytest.raises(ValueError, match=message):
        strategy.tell(batch.ids, f(batch.x), gradients=gradients)
    assert (strategy.nfev, len(strategy.pending)) == (0, len(batch))


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_the_traced_spread_does_not_depend_on_the_size_of_the_box(size):
    def spread(half_width):
        strategy = QCOMStrategy([(-half_width, half_width)] * 2, seed=0, settings=PaperSettings(1))
        return strategy.result().trace["spread"][0]

    assert spread(size) == pytest.approx(spread(1))
