"""`recommend`, and studies with several objectives."""

import math
import random
import runpy
from pathlib import Path

import numpy as np
import optuna
import pytest

from qcom_adapters import AutoSettings, PaperSettings, QCOMSampler

WORKERS = runpy.run_path(str(Path(__file__).with_name("workers.py")))


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_without_noise_it_is_the_best_trial_and_the_study_is_only_read(
    new_study, sphere, params_of, direction
):
    plain, asked = new_study(direction=direction), new_study(direction=direction)
    plain.optimize(sphere, n_trials=12)
    for _ in range(12):
        asked.optimize(sphere, n_trials=1)
        assert asked.sampler.recommend(asked) == asked.best_params
    assert params_of(asked) == params_of(plain)


def test_it_prefers_a_feasible_trial_and_takes_any_samplers_study(new_study, sphere):
    study = new_study(constraints_func=lambda trial: [trial.params["a"] + 1])
    study.optimize(sphere, n_trials=20)
    assert QCOMSampler().recommend(study) == study.best_params
    assert study.best_params["a"] <= -1
    other = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    other.optimize(sphere, n_trials=5)
    assert QCOMSampler().recommend(other) == other.best_params


def test_trials_from_before_a_constraints_func_do_not_pass_for_feasible(new_study, sphere):
    study = new_study()
    study.optimize(sphere, n_trials=30)
    study.sampler = QCOMSampler(constraints_func=lambda trial: [trial.params["a"] + 2])
    study.optimize(sphere, n_trials=70)
    params = QCOMSampler().recommend(study)
    assert params["a"] <= -2
    assert sphere(optuna.trial.FixedTrial(params)) < 3.3**2 + 1


@pytest.mark.parametrize("later", ["set_constraint", "nothing"])
@pytest.mark.parametrize("n_checked", [1, 8])
def test_trials_after_a_constraints_func_was_dropped_count(new_study, sphere, later, n_checked):
    if later == "set_constraint" and not hasattr(optuna.Trial, later):
        pytest.skip("set_constraint came with Optuna 5.0")

    def objective(trial):
        if later == "set_constraint":
            trial.set_constraint("a", trial.suggest_float("a", -5, 5) - 4)
        return sphere(trial) - 100

    study = new_study(constraints_func=lambda trial: [trial.params["a"] - 4])
    study.optimize(sphere, n_trials=n_checked)
    study.sampler = QCOMSampler()
    for n_trials in (1, 8):
        study.optimize(objective, n_trials=n_trials)
        feasible = [t for t in study.trials if later == "nothing" or t.params["a"] <= 4]
        assert study.sampler.recommend(study) == min(feasible, key=lambda t: t.value).params


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="it came with Optuna 5.0")
def test_trials_with_set_constraint_count_beside_a_later_constraints_func(new_study, sphere):
    study = new_study()
    study.optimize(lambda trial: trial.set_constraint("c", -1) or sphere(trial) - 100, n_trials=5)
    study.sampler = QCOMSampler(constraints_func=lambda trial: [-1])
    study.optimize(sphere, n_trials=2)
    assert study.sampler.recommend(study) == study.best_params


@pytest.mark.filterwarnings("ignore:Fixed parameter")
def test_it_is_no_enqueued_value_outside_its_range(new_study):
    study = new_study()
    study.enqueue_trial({"x": 2.0})
    study.optimize(lambda trial: -trial.suggest_float("x", 0, 1), n_trials=5)
    assert study.sampler.recommend(study)["x"] == max(t.params["x"] for t in study.trials[1:])


def test_it_needs_a_result(new_study):
    study = new_study()
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1) + math.inf, n_trials=2)
    with pytest.raises(ValueError, match="no complete trial with a finite value"):
        study.sampler.recommend(study)


@pytest.mark.long
def test_under_noise_it_beats_the_luckiest_trial_and_keeps_to_one_branch(new_study):
    def true_value(trial):
        x = trial.suggest_float("x", -2, 2)
        if trial.suggest_categorical("kind", ["a", "b"]) == "a":
            return (x - 0.7) ** 2 + (trial.suggest_float("y", -2, 2) + 0.5) ** 2
        return x**2 + 2 + trial.suggest_int("n", 0, 100) / 100

    gains = []
    for seed in range(5):
        rng = random.Random(seed)
        study = new_study(seed=seed, settings=AutoSettings(noisy=True), n_trials=100)
        study.optimize(lambda trial, rng=rng: true_value(trial) + rng.gauss(0, 0.3), n_trials=100)
        params = QCOMSampler().recommend(study)
        assert params.keys() == {"x", "kind", "y"}
        luckiest, ours = (optuna.trial.FixedTrial(p) for p in (study.best_params, params))
        gains.append(true_value(luckiest) - true_value(ours))
    assert np.mean(gains) > 0


def trade_off(trial):
    """The front is y = 0.3, on which the error is (1 - x)² and the speed is -x²."""
    x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", -1, 1)
    return (1 - x) ** 2 + abs(y - 0.3), -(x**2) - abs(y - 0.3)


@pytest.mark.slow
def test_mixed_directions_find_the_front_and_a_compromise_on_it(new_study):
    study = new_study(directions=["minimize", "maximize"])
    study.optimize(trade_off, n_trials=100)
    near = [t.params["x"] for t in study.best_trials if abs(t.params["y"] - 0.3) < 0.05]
    assert len(near) >= 15  # random search has about 5
    assert max(near) - min(near) > 0.6
    compromise = study.sampler.recommend(study)
    assert compromise in [trial.params for trial in study.best_trials]
    assert 0.25 < compromise["x"] < 0.75


@pytest.mark.slow
def test_several_objectives_resume_exactly_in_every_storage(new_study, params_of, shared_storage):
    def objective(trial):
        error, speed = trade_off(trial)
        if trial.number == 3:
            raise optuna.TrialPruned
        return math.inf if trial.number == 5 else error, speed

    location, name = shared_storage
    minimized = new_study(directions=["minimize"] * 2)
    minimized.optimize(lambda t: np.multiply(objective(t), [1, -1]).tolist(), n_trials=16)
    for _ in range(2):
        study = optuna.create_study(
            storage=WORKERS["open_storage"](location),
            study_name=name,
            load_if_exists=True,
            directions=["minimize", "maximize"],
            sampler=QCOMSampler(seed=0),
        )
        study.optimize(objective, n_trials=8)
    assert params_of(study) == params_of(minimized)


def test_the_papers_settings_refuse_several_objectives(new_study):
    study = new_study(directions=["minimize"] * 2, settings=PaperSettings(0.1))
    with pytest.raises(ValueError, match="objective"):
        study.optimize(trade_off, n_trials=2)


def coupled(trial, a):
    return a**2 + (trial.suggest_float("b", -5, 5) - a) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("change", ["range", "fixed", "constant"])
@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_it_keeps_to_what_the_study_allows_now(new_study, change):
    study = new_study(warn_independent_sampling=False)
    sampler = study.sampler
    study.optimize(lambda t: coupled(t, t.suggest_float("a", -5, 5)), n_trials=15)
    low = 4 if change == "range" else -5
    if change == "fixed":
        study.sampler = optuna.samplers.PartialFixedSampler({"a": 4.0}, sampler)
    study.optimize(
        lambda t: coupled(t, 4.0 if change == "constant" else t.suggest_float("a", low, 5)),
        n_trials=60,
    )
    params = sampler.recommend(study)
    assert (params.get("a", 4), params["b"]) == pytest.approx((4, 4), abs=0.05)
