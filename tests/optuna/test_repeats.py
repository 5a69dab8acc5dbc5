"""No trial repeats another while an untried point is left, however the study is run or cut up."""

import random
import statistics
import threading

import numpy as np
import optuna
import pytest
from scipy.stats import qmc

from qcom_adapters import AutoSettings, QCOMSampler, QCOMStrategy

NO_TEST_FOR_NOISE = AutoSettings(noisy=False)


def random_tree(rng, depth=0, prefix="p"):
    """A define-by-run space: None, or (name, kind, the subtree of each value)."""
    if depth == 3 or (depth and rng.random() < 0.2):
        return None
    kind, count = rng.choice(["categorical", "int", "float"]), rng.randint(2, 4)
    if rng.random() < 0.5:  # the same parameters follow each value
        return prefix, kind, [random_tree(rng, depth + 1, prefix + "s")] * count
    return prefix, kind, [random_tree(rng, depth + 1, f"{prefix}{i}") for i in range(count)]


def count_points(tree):
    return 1 if tree is None else sum(map(count_points, tree[2]))


def walk(tree, trial):
    if tree is None:
        return 0.0
    name, kind, children = tree
    if kind == "categorical":
        level = ord(trial.suggest_categorical(name, list("abcd"[: len(children)]))) - ord("a")
    elif kind == "int":
        level = trial.suggest_int(name, 1, 2 * len(children) - 1, step=2) // 2
    else:
        level = round(10 * trial.suggest_float(name, 0, (len(children) - 1) / 10, step=0.1))
    return abs(level - 1.2) + 0.7 * walk(children[level], trial)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_every_point_of_a_small_space_is_tried_once(new_study, run_batches, repeats, seed):
    rng = random.Random(seed)
    tree, size = random_tree(rng), rng.choice([1, 2, 5, 12, 64])
    study = new_study(seed=seed, warn_independent_sampling=False, settings=NO_TEST_FOR_NOISE)
    run_batches(study, lambda trial: walk(tree, trial), count_points(tree), size)
    assert repeats(study) == 0


@pytest.mark.parametrize("seed", range(3))
def test_trials_that_are_asked_before_any_result(new_study, run_batches, repeats, seed):
    def objective(trial):
        return sum(trial.suggest_categorical(f"c{i}", range(n)) for i, n in enumerate((3, 3, 4)))

    study = new_study(seed=seed)
    run_batches(study, objective, 24, 12)
    assert repeats(study) == 0


@pytest.mark.slow
def test_noise_is_still_found_on_a_large_grid(new_study, strategy_of):
    rng, study = random.Random(0), new_study()
    study.optimize(
        lambda t: sum(t.suggest_int(n, 0, 20) / 20 for n in "abc") + rng.gauss(0, 1), 160
    )
    assert strategy_of(study).noisy


@pytest.mark.parametrize("seed", range(3))
def test_threads_that_begin_together_take_different_points(new_study, repeats, seed):
    together = threading.Barrier(12, timeout=60)

    def objective(trial):
        value = 0
        for name, count in zip("abc", (3, 3, 4), strict=True):
            together.wait()
            value += trial.suggest_categorical(name, range(count))
        together.wait()
        return value

    study = new_study(seed=seed)
    study.optimize(objective, n_trials=36, n_jobs=12)
    assert repeats(study) == 0


@pytest.mark.long
@pytest.mark.parametrize(("n_studies", "size"), [(40, 1), (4, 6)])
def test_branches_beside_shared_numbers(new_study, run_batches, repeats, n_studies, size):
    def objective(trial):
        kind = trial.suggest_categorical("kind", ["a", "b", "c"])
        value = sum((trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in "xyz")
        if kind == "a":
            return value + trial.suggest_float("own", 0, 1)
        return value + (trial.suggest_int("count", 1, 5) / 5 if kind == "b" else 0.1)

    for seed in range(n_studies):
        study = new_study(seed=seed, warn_independent_sampling=False, settings=NO_TEST_FOR_NOISE)
        run_batches(study, objective, 30, size)
        assert repeats(study) == 0


@pytest.mark.parametrize("size", [1, 4])
def test_a_range_that_depends_on_another_parameter(new_study, run_batches, repeats, size):
    def objective(trial):
        return -trial.suggest_int("b", 0, trial.suggest_int("a", 0, 6))

    study = new_study(warn_independent_sampling=False)
    run_batches(study, objective, 28, size)
    assert repeats(study) == 0


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_the_points_that_a_fixed_parameter_leaves(new_study):
    def objective(trial):
        return sum(trial.suggest_int(name, 0, 3) for name in "abc")

    study = new_study()
    study.optimize(objective, n_trials=6)
    tried = sum(trial.params["b"] == 2 for trial in study.trials)
    study.sampler = optuna.samplers.PartialFixedSampler({"b": 2}, study.sampler)
    study.optimize(objective, n_trials=16 - tried)
    assert len({(t.params["a"], t.params["c"]) for t in study.trials if t.params["b"] == 2}) == 16


def test_trials_before_the_first_result_are_spread_as_well_as_the_cores(new_study):
    ours, cores = [], []
    for seed in range(10):
        study = new_study(seed=seed)
        trials = [study.ask() for _ in range(17)]
        x = np.array([[trial.suggest_float(name, 0, 1) for name in "abcd"] for trial in trials])
        ours.append(qmc.discrepancy(x))
        cores.append(qmc.discrepancy(QCOMStrategy([(0, 1)] * 4, seed=seed).ask(17).x))
    assert np.mean(ours) <= np.mean(cores)


@pytest.mark.long
@pytest.mark.parametrize("longest_piece", [1, 12])
def test_a_study_rebuilt_from_its_results_does_about_as_well(sphere, repeats, longest_piece):
    def run(seed, piece_length):
        study = optuna.create_study()
        while (left := 45 - len(study.trials)) > 0:
            earlier, study = study.trials, optuna.create_study(sampler=QCOMSampler(seed=seed))
            for t in earlier:
                study.add_trial(
                    optuna.create_trial(
                        params=t.params, distributions=t.distributions, value=t.value
                    )
                )
            study.optimize(sphere, n_trials=min(piece_length(), left))
        assert repeats(study) <= 1  # the test for noise
        return study.best_value

    rng = random.Random(0)
    whole = statistics.median(run(seed, lambda: 45) for seed in range(3))
    cut = statistics.median(run(seed, lambda: rng.randint(1, longest_piece)) for seed in range(3))
    assert cut < max(3 * whole, 0.5)  # random search ends at about 7


@pytest.mark.parametrize("seed", range(2))
def test_a_float_range_that_another_parameter_narrows_to_one_value(new_study, repeats, seed):
    def objective(trial):
        low = trial.suggest_float("low", 0, 1)
        return abs(low - 0.3) + abs(trial.suggest_float("high", low, 1) - 0.6) ** 1.5

    study = new_study(seed=seed, warn_independent_sampling=False, settings=NO_TEST_FOR_NOISE)
    study.optimize(objective, n_trials=50)
    assert repeats(study) == 0


def narrowed(trial):
    return trial.suggest_int("a", 0, trial.suggest_int("b", 1, 6))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_storage_that_gives_the_parameters_in_any_order(repeats, seed):
    """As the gRPC proxy does. Each trial has a new sampler, which has seen no `suggest` call."""
    rng, trials = random.Random(seed), []
    tree = random_tree(rng)
    objective, count = (lambda t: walk(tree, t), count_points(tree)) if seed else (narrowed, 27)
    for _ in range(min(count, 27)):
        study = optuna.create_study(sampler=QCOMSampler(seed=seed, warn_independent_sampling=False))
        study.add_trials(trials)
        study.optimize(objective, n_trials=1)
        last = study.trials[-1]
        shuffled = dict(rng.sample(list(last.distributions.items()), len(last.params)))
        trials.append(
            optuna.create_trial(params=last.params, distributions=shuffled, value=last.value)
        )
    assert repeats(study) == 0


@pytest.mark.slow
@pytest.mark.parametrize(("n_objectives", "order"), [(2, "xv"), (2, "vx"), (1, "xv")])
def test_a_range_that_jumps_for_a_reason_that_no_parameter_shows(
    new_study, repeats, n_objectives, order
):
    def objective(trial):
        low = 0 if trial.number % 2 else 5
        for name in order:
            trial.suggest_int("x", 0, 200) if name == "x" else trial.suggest_float(
                "v", low, low + 1
            )
        x, v = trial.params["x"], trial.params["v"]
        return [abs(x - 70) / 100 + abs(v - 3), x / 100][:n_objectives]

    study = new_study(directions=["minimize"] * n_objectives, warn_independent_sampling=False)
    study.optimize(objective, n_trials=40)
    assert repeats(study) <= 1  # the test for noise


def test_a_corner_from_long_ago_is_not_tried_again(new_study):
    space = dict.fromkeys("ab", optuna.distributions.FloatDistribution(0, 1))
    study, rng = new_study(settings=AutoSettings(search="guided")), np.random.default_rng(0)
    study.add_trial(optuna.create_trial(params={"a": 0, "b": 0}, distributions=space, value=9))
    for a, b in rng.uniform(0.1, 1, (1100, 2)):
        study.add_trial(
            optuna.create_trial(params={"a": a, "b": b}, distributions=space, value=a + b)
        )
    study.optimize(lambda t: t.suggest_float("a", 0, 1) + t.suggest_float("b", 0, 1), 25)
    assert study.best_value < 0.01
    assert [trial.params for trial in study.trials].count({"a": 0, "b": 0}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [0, 0.1])
@pytest.mark.parametrize("pruner", [optuna.pruners.NopPruner, optuna.pruners.MedianPruner])
@pytest.mark.parametrize("is_conditional", [False, True])
def test_noise_is_found_in_a_short_study_for_one_repeat(
    new_study, strategy_of, repeats, is_conditional, pruner, deviation
):
    def objective(trial):
        levels = [trial.suggest_categorical(name, range(4)) for name in "abc"]
        value = np.dot(levels, [1, 0.23, 4.1]) + rng.gauss(0, deviation)
        if is_conditional and levels[0] < 2:
            value += trial.suggest_int("d", 0, levels[1] + 1) / 7
        for step in range(5):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value + 0.2

    rng, study = random.Random(0), new_study(pruner=pruner(), warn_independent_sampling=False)
    study.optimize(objective, 22)
    assert strategy_of(study).noisy == (deviation > 0)
    # A search that begins anew in a wider space does not know what two pruned trials reported.
    begins_anew = is_conditional and pruner is optuna.pruners.MedianPruner
    assert deviation or 1 <= repeats(study) <= 1 + begins_anew
