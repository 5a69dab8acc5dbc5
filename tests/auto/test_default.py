"""What the tuning-free default promises, whatever its constants are."""

import numpy as np
import pytest

from qcom_adapters import AutoSettings, QCOMStrategy
from qcom_adapters.problems import rastrigin, rosenbrock
from qcom_adapters.space import Variables

pytestmark = pytest.mark.slow

CENTRE = np.array([1.5, -2.0, 0.7, 3.1, -3.6])
BOX = [(-5, 5)] * 5


def sphere(x):
    return ((x - CENTRE) ** 2).sum(axis=-1)


def run(f, bounds, count, *, told=True, seed=0, violations=None, **options):
    """Return the result of `count` evaluations, and the points that were asked."""
    strategy, asked = QCOMStrategy(bounds, count if told else None, seed=seed, **options), []
    while strategy.nfev < count:
        batch = strategy.ask()
        ids, x = batch.ids[: count - strategy.nfev], batch.x[: count - strategy.nfev]
        strategy.tell(ids, f(x), None if violations is None else violations(x))
        asked.append(x)
    return strategy.result(), np.concatenate(asked)


def repeats(points):
    return 1 - len(np.unique(points, axis=0)) / len(points)


def categories(n, levels):
    return Variables([0] * n, [levels - 1] * n, step=[1] * n, choice=[True] * n)


def longest(result):
    """The search that took the most evaluations."""
    phases, lengths = result.trace["phase"], np.diff(np.r_[result.trace["nfev"], result.nfev])
    return max(set(phases), key=lambda phase: lengths[phases == phase].sum())


def median_error(f, bounds, count, error=None, runs=3, **options):
    """Over several seeds. `error` judges the recommended point, and is by default f itself."""
    results = [run(f, bounds, count, seed=seed, **options)[0] for seed in range(runs)]
    return np.median([(error or f)(result.recommended_x) for result in results])


RUGGED = rastrigin(20, seed=0)
# The lowest of Rastrigin's wrong minima is 0.995, and a local search alone ends near 100.
RUGGED_BUDGET, NEARLY_SOLVED = 20_000, 3


def annealed(f, bounds=RUGGED.bounds, count=RUGGED_BUDGET):
    """The result of a run that must have chosen annealing, and have found no noise."""
    result, _ = run(f, bounds, count)
    assert longest(result) == "annealing"
    assert not result.noisy
    return result


@pytest.mark.long
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6), (1e3, -1e8)])
def test_scaling_or_shifting_f_keeps_the_quality(scale, shift):
    assert RUGGED(annealed(lambda x: scale * RUGGED(x) + shift).x) < NEARLY_SOLVED
    result, _ = run(lambda x: scale * sphere(x) + shift, BOX, 80)
    assert sphere(result.x) < 1e-4
    assert not result.noisy


def test_a_power_of_two_times_f_gives_the_very_same_points():
    _, plain = run(RUGGED, RUGGED.bounds, 4000)
    _, scaled = run(lambda x: 1024 * RUGGED(x), RUGGED.bounds, 4000)
    np.testing.assert_array_equal(plain, scaled)


def test_stretching_and_moving_the_sides_keeps_the_quality():
    stretch, offset = np.geomspace(1e-6, 1e6, 20), np.geomspace(1e-5, 1e8, 20)
    bounds = RUGGED.bounds * stretch[:, None] + offset[:, None]
    assert annealed(lambda x: RUGGED((x - offset) / stretch), bounds).fun < NEARLY_SOLVED


@pytest.mark.parametrize("huge", [1e20, 1e300])
def test_a_few_huge_values_do_not_wreck_the_run(huge):
    count = 0

    def f(x):
        nonlocal count
        index = np.arange(count, count + len(x))
        count += len(x)
        return np.where(np.isin(index, [0, 1, 250, 350, 3000, 12_000]), huge, RUGGED(x))

    assert annealed(f).fun < NEARLY_SOLVED


def test_many_huge_values_at_random_do_not_hide_the_slope():
    problem, rng = rastrigin(50, seed=0), np.random.default_rng(0)

    def f(x):
        return np.where(rng.random(len(x)) < 0.02, 1e20, problem(x))

    result, _ = run(f, problem.bounds, 25_000)
    assert longest(result) == "annealing"
    assert result.fun < 2 * NEARLY_SOLVED


def test_a_region_that_diverges_is_left_alone():
    edge = RUGGED.x_opt[0] + 2
    assert annealed(lambda x: np.where(x[:, 0] > edge, 1e20, RUGGED(x))).fun < NEARLY_SOLVED


@pytest.mark.parametrize(
    "f",
    [
        sphere,
        lambda x: np.floor(sphere(x)),
        lambda x: sphere(x) + np.random.default_rng(x.view(np.uint64)[0]).random(len(x)),
    ],
    ids=["converges", "plateaus", "noise"],
)
def test_a_polish_that_has_nothing_to_gain_hands_the_budget_back(f):
    result, asked = run(f, BOX, 3000)
    trace = result.trace
    lengths = np.diff(np.r_[trace["nfev"], result.nfev])
    assert lengths[trace["phase"] == "polish"].sum() < 0.25 * 3000
    finalists_from = trace["nfev"][trace["phase"] == "confirm"].min(initial=3000)
    assert finalists_from > 2900
    assert repeats(asked[:finalists_from]) < 0.01


@pytest.mark.parametrize(
    "settings",
    [
        AutoSettings(radius=1e-3),
        AutoSettings(search="annealing", radius=1e-3, n_points=4, polish=True),
    ],
)
def test_a_flat_start_widens_the_search(settings):
    def f(x):  # flat within 1 of the centre, where the first probes lie
        return np.where(np.abs(x).max(axis=1) < 1, 40.0, sphere(x))

    assert run(f, BOX, 3000, settings=settings)[0].fun < 1e-3


def test_many_rugged_variables_are_annealed_even_on_a_modest_budget():
    problem = rastrigin(60, seed=0)
    local, _ = run(
        problem, problem.bounds, 2400, settings=AutoSettings(search="descent", polish=True)
    )
    assert annealed(problem, problem.bounds, 2400).fun < local.fun / 3


def test_a_warm_start_is_refined_on_that_budget():
    problem = rastrigin(60, seed=0)
    assert run(problem, problem.bounds, 2400, x0=problem.x_opt + 0.05)[0].fun < 1e-6


def test_a_constant_is_searched_all_over():
    _, asked = run(lambda x: np.zeros(len(x)), BOX, 1000)
    assert repeats(asked) < 0.01
    assert (np.ptp(asked, axis=0) > 9).all()


@pytest.mark.long
@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(
    ("space", "count"),
    [
        (Variables([0] * 3, [9] * 3, step=[1] * 3), 100),
        (Variables([0] * 12, [1] * 12, step=[1] * 12), 1500),
        (categories(4, 5), 200),
        (Variables([1, 0], [1000, 2], step=[1, 1], log=[True, False], choice=[False, True]), 150),
    ],
    ids=["integers", "bits", "categories", "mixed"],
)
def test_discrete_spaces_are_solved_with_few_repeats(space, count, told):
    target = np.floor(space.low + 0.7 * (space.high - space.low))
    result, asked = run(lambda x: np.abs(x - target).sum(axis=1), space, count, told=told)
    assert result.fun == 0
    assert repeats(asked) < 0.2
    assert (asked == np.rint(asked)).all()


PROBING = [AutoSettings(search="descent"), AutoSettings(search="annealing", n_points=5)]


@pytest.mark.parametrize("settings", PROBING)
def test_discrete_probes_differ_from_their_centre_to_the_end(settings):
    strategy = QCOMStrategy([(0, 20)] * 6, 1500, integrality=True, seed=0, settings=settings)
    while strategy.nfev < 1485:
        batch = strategy.ask()
        triples = batch.x.reshape(-1, 3, 6)
        assert (triples[:, 1:] != triples[:, :1]).any(axis=2).all()
        strategy.tell(batch.ids, ((batch.x - 7) ** 2).sum(axis=1))


@pytest.mark.parametrize("settings", PROBING)
def test_categories_have_no_order(settings):
    """From category 0, its neighbours by index are probed no more often than the others."""
    options = {"settings": settings, "x0": [0] * 100}
    probes = [QCOMStrategy(categories(100, 7), seed=s, **options).ask(3).x for s in range(200)]
    counts = np.bincount(np.ravel(probes).astype(int))[1:]
    assert counts.min() > 0.75 * counts.max()


def test_the_first_category_is_any():
    firsts = {QCOMStrategy(categories(1, 5), seed=seed).ask(1).x[0, 0] for seed in range(40)}
    assert firsts == {0, 1, 2, 3, 4}


@pytest.mark.long
def test_without_a_budget_any_stop_is_near_a_run_told_a_quarter_as_many():
    """Just before a round ends, the longest finished one has a quarter of the evaluations."""
    problem = rastrigin(10, seed=0)
    values = [
        problem(run(problem, problem.bounds, 16_000, told=False, seed=s)[1]) for s in range(3)
    ]
    for count in (1000, 4000, 16_000):
        free = np.median([found[:count].min() for found in values])
        assert free < 2 * median_error(problem, problem.bounds, count // 4) + NEARLY_SOLVED


@pytest.mark.long
@pytest.mark.parametrize(("noisy", "told"), [(None, True), (True, False)])
def test_under_noise_the_recommended_point_beats_the_luckiest(noisy, told):
    noise, settings = np.random.default_rng(0).normal, AutoSettings(noisy=noisy)

    def f(x):
        return sphere(x) + noise(size=len(x))

    results = [run(f, BOX, 1500, told=told, seed=s, settings=settings)[0] for s in range(7)]
    assert all(result.noisy for result in results)
    lucky, recommended = np.median([sphere(np.array([r.x, r.recommended_x])) for r in results], 0)
    assert recommended < lucky / 2


@pytest.mark.long
@pytest.mark.parametrize(
    "f",
    [
        sphere,
        lambda x: np.floor(x).sum(axis=1),
        lambda x: np.sqrt(np.abs(x - CENTRE)).sum(axis=1),
        lambda x: (np.abs(x - CENTRE) ** 0.1).sum(axis=1),
        lambda x: sphere(x).astype(np.float32),
        lambda x: np.where(x[:, 0] > 1.5, np.nan, sphere(x)),
    ],
    ids=["smooth", "steps", "cusps", "needles", "float32", "failing edge"],
)
def test_without_noise_none_is_found_and_the_best_is_recommended(f):
    result, _ = run(f, BOX, 2000)
    assert not result.noisy
    np.testing.assert_array_equal(result.recommended_x, result.x)


def test_an_average_that_is_plainly_worse_is_not_recommended():
    valley, noise = rosenbrock(10, seed=0), np.random.default_rng(0).normal
    settings = AutoSettings(noisy=True)
    result, _ = run(
        lambda x: valley(x) + 0.01 * noise(size=len(x)), valley.bounds, 3000, settings=settings
    )
    assert valley(result.recommended_x) < 1.1 * valley(result.x) + 0.2


def test_faint_noise_is_found_once_the_search_is_near_the_optimum():
    noise = np.random.default_rng(0).normal
    assert run(lambda x: sphere(x) + 0.01 * noise(size=len(x)), BOX, 3000)[0].noisy


@pytest.mark.parametrize("at_once", [None, 1, 8])
def test_a_deterministic_run_repeats_only_its_best_point_and_only_as_a_test(at_once):
    strategy, asked = QCOMStrategy([(0, 30)] * 4, integrality=True, seed=0), np.empty((0, 4))
    while strategy.nfev < 60:
        batch = strategy.ask(at_once)
        strategy.tell(batch.ids, np.sin(batch.x @ [1, 10, 100, 1000]))
        asked = np.concatenate([asked, batch.x])
    assert repeats(asked[:10]) == 0
    assert len(asked) - len(np.unique(asked, axis=0)) == 1
    assert not strategy.noisy


@pytest.mark.long
@pytest.mark.parametrize("n_points", [None, 1, 3])
def test_declared_noise_does_not_hold_back_a_short_run(n_points):
    noise, settings = np.random.default_rng(0).normal, AutoSettings(noisy=True, n_points=n_points)

    def f(x):
        return sphere(x) + 0.1 * noise(size=len(x))

    assert median_error(f, BOX, 500, sphere, runs=5, settings=settings) < 0.1


def test_a_few_more_evaluations_keep_the_long_average(tmp_path):
    noise, strategy = np.random.default_rng(0).normal, QCOMStrategy(BOX, 2000, seed=0)
    recommended = []
    for budget in (2000, 2030):
        strategy.save(tmp_path / "run.json")
        strategy = QCOMStrategy.load(tmp_path / "run.json", budget)
        while not strategy.done:
            batch = strategy.ask()
            strategy.tell(batch.ids, sphere(batch.x) + noise(size=len(batch)))
        recommended.append(strategy.result().recommended_x)
    assert sphere(recommended[1]) < 1.2 * sphere(recommended[0]) < 0.05


def test_a_rounded_value_from_elsewhere_is_not_taken_for_noise():
    strategy, near = QCOMStrategy(BOX, 600, seed=0), CENTRE + 0.01
    strategy.observe(near, round(sphere(near), 2) + 1e-5)
    while not strategy.done:
        batch = strategy.ask()
        strategy.tell(batch.ids, sphere(batch.x))
    assert not strategy.result().noisy
    assert strategy.result().fun < 1e-12


@pytest.mark.parametrize("n", [1, 2])
def test_workers_do_not_pile_up_on_a_corner(n):
    strategy, running, asked = QCOMStrategy([(0, 1)] * n, seed=0), [], []
    for _ in range(200):
        running.append(strategy.ask(1))
        asked.append(running[-1].x[0])
        if len(running) == 8:
            batch = running.pop(0)
            strategy.tell(batch.ids, batch.x.sum())
    assert strategy.result().fun == 0
    assert repeats(asked) < 0.02


def test_noise_that_is_denied_is_not_reported():
    noise = np.random.default_rng(0).normal
    settings = AutoSettings(noisy=False)
    assert not run(lambda x: noise(size=len(x)), BOX, 500, settings=settings)[0].noisy


def test_under_noise_a_constraint_keeps_the_recommended_point_feasible():
    noise = np.random.default_rng(0).normal
    result, _ = run(
        lambda x: sphere(x) + noise(size=len(x)), BOX, 1500, violations=lambda x: x[:, 0]
    )
    assert result.noisy
    assert result.recommended_x[0] <= 0


def test_the_polish_follows_a_curved_and_a_steep_valley():
    valley = rosenbrock(10, seed=0)
    results = [run(valley, valley.bounds, 5000, seed=seed)[0] for seed in range(3)]
    assert all("polish" in result.trace["phase"] for result in results)
    assert np.median([result.fun for result in results]) < 1e-8
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    weights = np.geomspace(1, 1e6, 5)
    assert run(lambda x: ((x - CENTRE) @ rotation) ** 2 @ weights, BOX, 2000)[0].fun < 1e-8


@pytest.mark.parametrize("polish", [False, 0])
def test_the_polish_can_be_turned_off(polish):
    result, _ = run(sphere, BOX, 2000, settings=AutoSettings(polish=polish))
    assert not {"polish", "trust region"} & set(result.trace["phase"])
    assert result.fun < 1e-3


def test_n_points_and_radius_shape_the_first_generation():
    settings = AutoSettings(search="annealing", n_points=7, radius=0.05)
    x = QCOMStrategy(BOX, 1000, seed=0, settings=settings).ask().x
    assert len(x) == 21
    np.testing.assert_allclose(np.abs(x[1::3] - x[::3]), 0.5)
    np.testing.assert_allclose(x[1::3] + x[2::3], 2 * x[::3], atol=1e-12)


def test_a_batch_told_one_by_one_is_a_batch_told_at_once():
    whole, single = (QCOMStrategy(BOX, 800, seed=0) for _ in range(2))
    for _ in range(100):
        a, b = whole.ask(8), single.ask(8)
        np.testing.assert_array_equal(a.x, b.x)
        whole.tell(a.ids, sphere(a.x))
        for key, value in zip(b.ids, sphere(b.x), strict=True):
            single.tell(key, value)
    assert single.result().fun < 1e-10
