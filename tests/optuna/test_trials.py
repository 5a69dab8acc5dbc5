"""Trials that fail, are pruned, are constrained, or come from elsewhere."""

import math

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState, create_trial

from qcom_adapters import AutoSettings, QCOMSampler, QCOMStrategy

SPACE = {name: FloatDistribution(-5, 5) for name in "abcd"}
NEAR_OPTIMUM = {"a": 1.3, "b": -2.1, "c": 0.7, "d": 3.1}

needs_constraints = pytest.mark.skipif(
    not hasattr(optuna.Trial, "set_constraint"), reason="Trial.set_constraint needs Optuna 5"
)


@pytest.mark.slow
@pytest.mark.parametrize("failure", [math.nan, math.inf, -math.inf, None, "raise", "prune"])
def test_failures_are_counted_and_the_search_goes_on(new_study, sphere, strategy_of, failure):
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def objective(trial):
        value = sphere(trial)
        if trial.number % 10 != 5:
            return value
        if failure in ("raise", "prune"):
            raise RuntimeError if failure == "raise" else optuna.TrialPruned
        return failure

    study = new_study()
    study.optimize(objective, n_trials=80, catch=RuntimeError)
    strategy = strategy_of(study)
    assert (strategy.nfev, strategy.nfail) == (80, 8)
    assert 0 <= strategy.best.fun < 1


def test_a_study_whose_first_trials_fail_halfway(new_study, sphere):
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def objective(trial):
        if trial.number == 1:
            trial.suggest_float("a", -5, 5)
        return math.nan if trial.number < 12 else sphere(trial)

    study = new_study()
    study.optimize(objective, n_trials=100)
    assert study.best_value < 1


def test_a_trial_cut_short_does_not_close_its_branch(new_study):
    def objective(trial):
        kind = trial.suggest_categorical("kind", ["good", "bad"])
        if trial.number > 2 and kind == "good" and not study.get_trials(states=[TrialState.FAIL]):
            raise OSError
        return (kind == "bad") + trial.suggest_float("x", -1, 2) ** 2

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = new_study()
    study.optimize(objective, n_trials=40, catch=OSError)
    assert len(study.get_trials(states=[TrialState.FAIL])) == 1
    assert sum(trial.params["kind"] == "good" for trial in study.trials[20:]) > 5


def test_a_trial_that_suggests_nothing_takes_no_slot(new_study, sphere, params_of):
    plain, idle = new_study(), new_study()
    plain.optimize(sphere, n_trials=20)
    for _ in range(20):
        idle.optimize(sphere, n_trials=1)
        idle.ask()
    assert params_of(idle)[::2] == params_of(plain)


def test_results_that_bypass_after_trial_are_read(new_study, sphere, params_of):
    plain, bypassed = new_study(), new_study()
    plain.optimize(sphere, n_trials=20)
    for _ in range(20):
        trial = bypassed.ask()
        value = sphere(trial)
        bypassed._storage.set_trial_state_values(trial._trial_id, TrialState.COMPLETE, [value])
    assert params_of(bypassed) == params_of(plain)


@pytest.mark.long
@pytest.mark.parametrize(
    "pruner",
    [optuna.pruners.MedianPruner(), optuna.pruners.HyperbandPruner(1, 9)],
    ids=["median", "hyperband"],
)
def test_pruned_values_never_pass_for_final_ones(new_study, sphere, strategy_of, pruner):
    def objective(trial):
        value = sphere(trial)
        for step in range(9):
            trial.report(value - 100 * (8 - step), step)  # early values look far better
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = new_study(pruner=pruner, study_name="the name picks Hyperband's brackets")
    study.optimize(objective, n_trials=150)
    assert len(study.get_trials(states=[TrialState.PRUNED])) > 10
    strategy = strategy_of(study)
    assert strategy.nfev == 150  # one search over all brackets
    assert strategy.best.fun == study.best_value < 0.5


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("curve", "final"),
    [({0: 12, 1: 8}, 4), ({0: 12, 5: 0}, 3), ({7: 1}, None), ({}, None)],
)
def test_with_no_model_a_pruned_trial_ends_as_far_behind_as_it_was(
    new_study, sphere, sign, curve, final
):
    def next_trials(**second):
        direction = "minimize" if sign > 0 else "maximize"
        study = new_study(direction=direction, settings=AutoSettings(search="descent"))
        first = {"value": sign, "intermediate_values": {0: sign * 10, 1: sign * 5, 2: sign}}
        for a, outcome in enumerate([first, second, {"value": sign * 3.5}]):
            params = NEAR_OPTIMUM | {"a": -a}
            study.add_trial(create_trial(params=params, distributions=SPACE, **outcome))
        study.optimize(lambda trial: sign * sphere(trial), n_trials=12)
        return np.array([list(trial.params.values()) for trial in study.trials])

    reports = {step: sign * value for step, value in curve.items()}
    alike = {"state": TrialState.FAIL} if final is None else {"value": sign * final}
    pruned = next_trials(state=TrialState.PRUNED, intermediate_values=reports)
    np.testing.assert_allclose(pruned, next_trials(**alike), atol=1e-3)


@pytest.mark.parametrize("how", ["enqueue", "add"])
@pytest.mark.parametrize("earlier_trials", [0, 4])
def test_a_better_point_from_the_user_is_taken_up(
    new_study, sphere, strategy_of, how, earlier_trials
):
    study = new_study()
    study.optimize(sphere, n_trials=earlier_trials)
    if how == "enqueue":
        study.enqueue_trial(NEAR_OPTIMUM)
    else:
        study.add_trial(create_trial(params=NEAR_OPTIMUM, distributions=SPACE, value=0.01))
    study.optimize(sphere, n_trials=1)
    assert strategy_of(study).best.x.tolist() == pytest.approx(list(NEAR_OPTIMUM.values()))


@pytest.mark.filterwarnings("ignore:Fixed parameter")
@pytest.mark.parametrize("value", [50.0, math.inf])
def test_an_enqueued_value_outside_the_box_leaves_the_search_inside(new_study, logged, value):
    def objective(trial):
        return -min(trial.suggest_float("a", -5, 5), 50) + trial.suggest_float("b", -5, 5) ** 2

    study = new_study()
    study.optimize(objective, n_trials=5)
    study.enqueue_trial({"a": value})
    study.optimize(objective, n_trials=40)
    assert study.best_params["a"] == value
    assert all(-5 <= trial.params["a"] <= 5 for trial in study.trials[6:])
    assert logged == []


def test_partly_enqueued_trials_differ_and_are_marked(new_study, sphere, repeats, strategy_of):
    study = new_study(search_space=SPACE)
    study.optimize(sphere, n_trials=1)
    for _ in range(12):
        study.enqueue_trial({"a": 4.0})
    study.optimize(sphere, n_trials=12)
    assert repeats(study) == 0
    # Later the search takes the value as fixed, and its own candidates have it.
    assert all(trial.system_attrs["qcom:tag"]["steered"] for trial in study.trials[1:5])
    assert strategy_of(study).nfev == 13


@pytest.mark.filterwarnings(
    "ignore::optuna.exceptions.ExperimentalWarning", "ignore::FutureWarning"
)
@pytest.mark.parametrize("earlier_trials", [1, 5])
def test_a_retried_trial_is_not_mistaken_for_the_original(
    new_study, sphere, strategy_of, earlier_trials
):
    study = new_study()
    study.optimize(sphere, n_trials=earlier_trials)
    trial = study.ask()
    first = trial.suggest_float("a", -5, 5)
    # What the heartbeat does about a dead worker.
    study._storage.set_trial_state_values(trial._trial_id, TrialState.FAIL)
    optuna.storages.RetryFailedTrialCallback()(study, study.trials[-1])
    study.optimize(sphere, n_trials=30)
    retry = study.trials[trial.number + 1]
    assert retry.params["a"] == first
    assert retry.system_attrs["qcom:tag"]["steered"]
    assert strategy_of(study).nfev == earlier_trials + 31


def test_a_study_begun_by_another_sampler_goes_on_from_its_best(sphere, last_snapshot):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(sphere, n_trials=50)
    best = study.best_trial
    study.sampler = QCOMSampler(150, seed=0)
    sphere(study.ask())
    strategy = QCOMStrategy.from_state(last_snapshot(study)["strategy"])
    assert strategy.best.x.tolist() == pytest.approx(list(best.params.values()))
    assert (strategy.budget, strategy.nfev) == (150, 50)
    study.optimize(sphere, n_trials=50)
    assert study.best_value < best.value / 10


def test_another_samplers_points_are_not_repeated():
    def objective(trial):
        return sum(abs(trial.suggest_int(name, 0, 9) - 4) for name in "ab")

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, n_trials=60)
    study.sampler = QCOMSampler(seed=0)
    study.optimize(objective, n_trials=10)
    points = [trial.params for trial in study.trials]
    assert not any(point in points[:60] for point in points[60:])


@needs_constraints
def test_constraints_lead_to_the_edge_of_the_feasible_region(new_study, strategy_of):
    def objective(trial):
        x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
        trial.set_constraint("sum", 4 - x - y)
        if x > 3:
            trial.set_constraint("only sometimes set", x - 4)
        return x**2 + y**2

    study = new_study()
    study.optimize(objective, n_trials=60)
    assert strategy_of(study).best.fun == study.best_value
    assert 8 - 1e-9 <= study.best_value < 8.5


@needs_constraints
def test_a_pruned_trial_does_not_beat_an_infeasible_best(new_study, sphere, strategy_of):
    def objective(trial):
        trial.report(sphere(trial), 0)
        if trial.number:
            raise optuna.TrialPruned
        trial.set_constraint("never met", 1.0)
        return sphere(trial)

    study = new_study()
    study.optimize(objective, n_trials=10)
    best = strategy_of(study).best
    assert (best.fun, best.violation) == (study.trials[0].value, 1.0)


def test_constraints_func_leads_to_the_edge_of_the_feasible_region(new_study):
    def objective(trial):
        return trial.suggest_float("x", -5, 5) ** 2 + trial.suggest_float("y", -5, 5) ** 2

    study = new_study(constraints_func=lambda trial: np.array([4 - sum(trial.params.values())]))
    study.optimize(objective, n_trials=60)
    assert 8 - 1e-9 <= study.best_value < 8.5


@pytest.mark.parametrize("returned", [[math.nan], None, [[1.0]], ["1"]], ids=repr)
def test_an_unusable_constraint_is_named_and_the_value_is_kept(new_study, sphere, returned):
    study = new_study(constraints_func=lambda _: returned)
    with pytest.raises((TypeError, ValueError), match=r"constraints_func\(trial 0\).*one number"):
        study.optimize(sphere, n_trials=1)
    assert study.trials[0].state == TrialState.COMPLETE
