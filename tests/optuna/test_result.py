"""`sampler.result`, and the repeats that its estimate rests on."""

import math
import random

import numpy as np
import optuna
import pytest

from qcom_adapters import QCOMPruner, QCOMSampler, QCOMStrategy


def true_loss(trial):
    rate = trial.suggest_float("rate", 1e-4, 1, log=True)
    loss = (math.log10(rate) + 2.3) ** 2
    if trial.suggest_categorical("kind", ["plain", "deep"]) == "plain":
        return loss + 0.5
    return loss + abs(trial.suggest_int("layers", 1, 6) - 4) / 3


def training(seed, deviation, sign=1):
    def objective(trial):
        loss = true_loss(trial) + rng.gauss(0, deviation)
        for step in range(8):
            trial.report(sign * (loss + 1 / (step + 1) - 1 / 8), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return sign * loss

    rng = random.Random(seed)
    return objective


@pytest.mark.slow
@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_without_noise_it_is_the_best_trial_with_no_error(new_study, repeats, direction, sign):
    def objective(trial):
        value = training(0, 0, sign)(trial)
        return math.nan if trial.number == 0 else value

    study = new_study(direction=direction, n_trials=25, warn_independent_sampling=False)
    study.optimize(objective, 25)
    result = study.sampler.result(study)
    assert result.keys() >= QCOMStrategy([(0, 1)]).result().keys()
    assert "standard_error" in repr(result)
    assert result.x == result.recommended_x == study.best_params
    assert (result.fun, result.recommended_fun) == (study.best_value,) * 2
    assert (result.standard_error, result.noisy, repeats(study)) == (0, False, 1)
    assert (result.nfev, result.nfail, result.status, result.directions) == (25, 1, 0, [direction])
    assert any(trial.state == optuna.trial.TrialState.PRUNED for trial in study.trials)
    assert result.history[-1].tolist() == [study.best_trial.number + 1, study.best_value]
    assert (np.diff(sign * result.history[:, 1]) < 0).all()


def test_before_a_value_and_before_a_test_for_noise(new_study, sphere):
    study = new_study(direction="maximize")
    result = study.sampler.result(study)
    assert (result.x, result.recommended_x, result.fun) == (None, None, -math.inf)
    assert (result.success, result.history.shape) == (False, (0, 2))
    study.optimize(sphere, 5)
    result = study.sampler.result(study)
    assert result.recommended_fun == study.best_value
    assert math.isnan(result.standard_error)
    with pytest.raises(TypeError, match="pass an Optuna study"):
        study.sampler.result(study.trials)


@pytest.mark.parametrize("limit", [0, -9])
def test_constraints(new_study, sphere, limit):
    study = new_study(constraints_func=lambda trial: [trial.params["a"] - limit])
    study.optimize(sphere, 8)
    result = study.sampler.result(study)
    assert result.constraints == {"0": result.x["a"] - limit}
    assert result.violation == max(result.x["a"] - limit, 0)
    assert result.feasible == (limit == 0) == (len(result.history) > 0)
    assert limit or result.x == study.best_params


def test_several_objectives_give_the_front_in_their_own_directions(new_study):
    def objective(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
        return (1 - x) ** 2 + y, -(x**2) - y

    study = new_study(directions=["minimize", "maximize"])
    study.optimize(objective, 14)
    result = study.sampler.result(study)
    assert {*map(tuple, result.pareto_fun)} == {tuple(t.values) for t in study.best_trials}
    assert result.x == study.sampler.recommend(study)
    assert result.pareto_fun[result.pareto_x.index(result.x)].tolist() == result.fun.tolist()
    assert result.standard_error.tolist() == [0, 0]


def test_a_trial_that_the_user_repeats_proves_noise_at_once(new_study):
    study, objective = new_study(warn_independent_sampling=False), training(0, 0.1)
    study.optimize(objective, 4)
    assert not study.sampler.result(study).noisy
    study.enqueue_trial(study.best_params)
    study.optimize(objective, 1)
    assert study.sampler.result(study).noisy


@pytest.mark.parametrize("deviation", [0, 0.1])
def test_noise_that_pruned_trials_showed_outlasts_a_change_of_the_space(new_study, deviation):
    study = new_study(pruner=QCOMPruner(), warn_independent_sampling=False)
    objective = training(0, deviation)
    study.optimize(objective, 13)
    study.optimize(lambda trial: 0 * trial.suggest_float("new", 0, 1) + objective(trial), 4)
    assert study.sampler.result(study).noisy == (deviation > 0)


def test_a_parameter_that_the_search_lacks_is_no_noise_once_it_has_joined(new_study, sphere):
    study = new_study(warn_independent_sampling=False)
    study.optimize(sphere, 10)
    study.optimize(lambda trial: sphere(trial) + trial.suggest_float("new", 1, 2), 6)
    assert not study.sampler.result(study).noisy


def test_two_forecasts_for_one_point_are_no_noise(new_study):
    study, objective = new_study(warn_independent_sampling=False), training(0, 0)
    study.optimize(objective, 4)
    for last_step in (0, 3):
        study.enqueue_trial({"rate": 0.5, "kind": "plain"})
        trial = study.ask()
        for step in range(last_step + 1):
            trial.report(true_loss(trial) + 5 / (step + 1), step)
        study.tell(trial, state=optuna.trial.TrialState.PRUNED)
    assert not study.sampler.result(study).noisy


@pytest.mark.parametrize("is_repeat", [True, False])
def test_the_pruner_spares_a_repeat_that_does_badly(is_repeat):
    study = optuna.create_study(pruner=QCOMPruner())
    for x, loss in (0.5, 0.0), (0.5 if is_repeat else 0.6, 9.0):
        study.enqueue_trial({"x": x})
        trial = study.ask()
        trial.suggest_float("x", 0, 1)
        for step in range(8 if loss == 0 else 2):
            trial.report(loss, step)
        if loss == 0:
            study.tell(trial, loss)
    assert trial.should_prune() != is_repeat


@pytest.mark.long
def test_under_noise_it_only_reads_and_another_process_gets_the_same(
    new_study, params_of, tmp_path
):
    def storage():
        backend = optuna.storages.journal.JournalFileBackend(str(tmp_path / "log"))
        return optuna.storages.JournalStorage(backend)

    options = {"direction": "maximize", "n_trials": 44, "warn_independent_sampling": False}
    plain, read = new_study(**options), new_study(storage=storage(), study_name="a", **options)
    plain.optimize(training(0, 0.1, -1), 44)
    objective = training(0, 0.1, -1)
    for _ in range(4):
        read.optimize(objective, 11)
        result = read.sampler.result(read)
    assert params_of(read) == params_of(plain)
    assert (result.x, result.fun) == (read.best_params, read.best_value)
    assert result.recommended_x == read.sampler.recommend(read)
    assert result.recommended_fun < result.fun
    assert {"guided", "noise test", "confirm"} <= set(result.trace["phase"])
    assert (np.diff(result.trace["nfev"]) > 0).all()

    loaded = QCOMSampler().result(optuna.load_study(study_name="a", storage=storage()))
    for field in ("recommended_x", "recommended_fun", "standard_error"):
        assert loaded[field] == result[field]


@pytest.mark.long
@pytest.mark.parametrize("size", [1, 4])
def test_finalists_are_repeated_to_their_end_and_the_estimate_covers_the_truth(new_study, size):
    misses, counts = [], []
    for seed in range(3):
        study = new_study(
            seed=seed, n_trials=40, pruner=QCOMPruner(), warn_independent_sampling=False
        )
        objective = training(seed, 0.2)
        for _ in range(40 // size):
            batch = [study.ask() for _ in range(size)]
            for trial in batch:
                true_loss(trial)  # all have their parameters before any has a result
            for trial in batch:
                try:
                    study.tell(trial, objective(trial))
                except optuna.TrialPruned:
                    study.tell(trial, state=optuna.trial.TrialState.PRUNED)
        result = study.sampler.result(study)
        states = [
            trial.state.name for trial in study.trials if trial.params == result.recommended_x
        ]
        assert "PRUNED" not in states[1:]
        truth = true_loss(optuna.trial.FixedTrial(result.recommended_x))
        misses.append(abs(result.recommended_fun - truth) / result.standard_error)
        counts.append(len(states))
    assert np.median(counts) >= 3
    assert np.median(misses) < 2
