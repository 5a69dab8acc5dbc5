"""A variable stays where it is only if the results show that it should."""

import numpy as np
import pytest

from qcom_adapters import AutoSettings, Categorical, Integer, QCOMStrategy, Real, minimize

SEEDS = range(3)


def bowl(a, b):
    return 10 * (a - 0.3) ** 2 + np.cosh(2 * b - 1.2) - 1


@pytest.mark.slow
def test_optuna_s_importances_put_an_unused_parameter_last():
    optuna = pytest.importorskip("optuna", "4.0")
    from qcom_adapters.optuna import QCOMSampler

    def objective(trial):
        a, b, _ = (trial.suggest_float(name, 0, 1) for name in ("a", "b", "unused"))
        return bowl(a, b)

    def share(seed):
        study = optuna.create_study(sampler=QCOMSampler(seed=seed))
        study.optimize(objective, n_trials=60)
        evaluator = optuna.importance.PedAnovaImportanceEvaluator()
        return optuna.importance.get_param_importances(study, evaluator=evaluator)["unused"]

    assert np.median([share(seed) for seed in range(5)]) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unused", "batch"),
    [(Real(0, 7), 1), (Real(0, 7), 3), (Integer(0, 7), 1), (Categorical(range(8)), 1)],
    ids=["real", "real, in batches", "integer", "category"],
)
def test_the_best_results_differ_widely_in_an_unused_variable(unused, batch):
    def levels_among_the_best(seed):
        strategy = QCOMStrategy({"a": (0, 1), "b": (0, 1), "unused": unused}, 200, seed=seed)
        results = []
        while not strategy.best.fun < 1e-12:
            asked = strategy.ask(batch)
            values = [bowl(p["a"], p["b"]) for p in asked.x]
            strategy.tell(asked.ids, values)
            results += zip(values, (round(p["unused"]) for p in asked.x), strict=True)
        return len({level for _, level in sorted(results)[:6]})

    assert np.median([levels_among_the_best(seed) for seed in SEEDS]) >= 4


def test_faint_noise_is_not_taken_for_an_effect():
    def levels_among_the_best(seed):
        rng, results = np.random.default_rng(seed), []

        def loss(x):
            results.append((bowl(*x[:2]) + rng.normal(0, 1e-6), round(x[2])))
            return results[-1][0]

        minimize(loss, [(0, 1), (0, 1), (0, 7)], budget=30, seed=seed)
        return len({level for _, level in sorted(results)[:6]})

    assert np.median([levels_among_the_best(seed) for seed in range(7)]) >= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "effect",
    [lambda c: 1e-5 * (c - 0.8) ** 2, lambda c: max(0.2 - c, 0.0) + max(c - 0.95, 0.0)],
    ids=["weak", "flat in most of its range"],
)
def test_a_variable_with_some_effect_is_refined(effect):
    def error(seed):
        options = {"budget": 70, "seed": seed, "target": 1e-13}
        return minimize(lambda x: bowl(*x[:2]) + effect(x[2]), [(0, 1)] * 3, **options).fun

    assert np.median([error(seed) for seed in SEEDS]) < 1e-13


def test_a_variable_that_only_a_constraint_depends_on_is_refined():
    def simulate(x):  # the least value is 0, at (0.3, 0.6, 0.8)
        return bowl(0.3, x[1]) + 0.3 - x[0], [x[0] - 0.3 + 0.01 * (x[2] - 0.8) ** 2]

    options = {"n_constraints": 1, "budget": 50, "target": 1e-9}
    errors = [minimize(simulate, [(0, 1)] * 3, seed=seed, **options).fun for seed in SEEDS]
    assert np.median(errors) < 1e-9


@pytest.mark.parametrize("wall", [0, 1])
def test_a_variable_on_a_wall_is_tried_a_little_inside(wall):
    def loss(x):  # it falls towards the wall, but for the last 0.05
        gap = abs(x[:, 0] - wall) - 0.05
        return np.maximum(0.1 * gap, -0.02 * gap) + np.abs(x[:, 1:] - 0.4).sum(axis=1)

    def distance_from_the_wall(seed):
        strategy, rng = QCOMStrategy([(0, 1)] * 4, seed=seed), np.random.default_rng(seed)
        known = np.concatenate([rng.uniform(0.1, 0.9, (12, 4)), rng.normal(0.4, 0.01, (8, 4))])
        known[12:, 0] = wall
        strategy.observe(known, loss(known))
        for _ in range(8):
            asked = strategy.ask(1)
            strategy.tell(asked.ids, loss(asked.x))
        return abs(strategy.best.x[0] - wall)

    assert 0.005 < np.median([distance_from_the_wall(seed) for seed in range(7)]) < 0.1


def test_the_guided_search_gives_an_unused_variable_values_that_the_best_trials_lack():
    def gap_to_the_best_trials(seed):
        strategy = QCOMStrategy([(0, 1)] * 3, seed=seed, settings=AutoSettings(search="guided"))
        known = np.random.default_rng(seed).random((40, 3))
        values = bowl(known[:, 0], known[:, 1])
        strategy.observe(known, values)
        taken = [0, 1, *known[values.argsort()[:6], 2]]  # proposals also like the walls
        return np.abs(strategy.ask(1).x[0, 2] - taken).min()

    assert np.median([gap_to_the_best_trials(seed) for seed in range(21)]) > 0.04
