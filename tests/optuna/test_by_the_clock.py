"""QCOMPruner, and what the sampler makes of curves, costs and earlier studies."""

import json
import math
import pickle
import time
from datetime import datetime

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

from qcom_adapters import QCOMPruner, QCOMSampler
from qcom_adapters.optuna._outcome import seconds


def miss(trial):
    a, b = trial.suggest_float("a", 0, 1), trial.suggest_float("b", 0, 1)
    return (a - 0.2) ** 2 + (b - 0.7) ** 2


def training(steps=range(1, 17), sign=1, spoil=lambda trial, step, value: value):
    def objective(trial):
        final = miss(trial)
        for step in steps:
            trial.report(sign * spoil(trial, step, final + 1 / (1 + step)), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return sign * final

    return objective


def run(objective, n_trials, sampler=None, n_jobs=1, **options):
    options = {"pruner": QCOMPruner(), **options}
    study = optuna.create_study(sampler=sampler or QCOMSampler(seed=0), **options)
    study.optimize(objective, n_trials, n_jobs=n_jobs)
    return study


def states(study):
    return [trial.state for trial in study.trials]


def params(study):
    return [trial.params for trial in study.trials]


@pytest.mark.parametrize("steps", [range(16), range(100, 1700, 100), [0, 1, 5, 6, 40, 300]])
def test_with_any_sampler_and_any_steps_it_prunes_most_and_keeps_the_best(steps):
    study = run(training(steps), 40, optuna.samplers.RandomSampler(0))
    assert states(study)[0] == TrialState.COMPLETE
    assert states(study).count(TrialState.PRUNED) > 15
    finals = [miss(optuna.trial.FixedTrial(each)) for each in params(study)]
    assert study.best_value == min(finals)


def test_maximizing_is_minimizing_upside_down():
    down, up = run(training(), 20), run(training(sign=-1), 20, direction="maximize")
    assert (params(up), states(up)) == (params(down), states(down))


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_training_that_diverges_is_pruned_and_the_search_goes_on(bad):
    study = run(training(spoil=lambda t, step, v: bad if t.params["a"] > 0.6 else v), 25)
    diverged = [trial for trial in study.trials if trial.params["a"] > 0.6]
    assert {trial.state for trial in diverged} == {TrialState.PRUNED}
    assert study.best_value < 0.02


def test_a_slow_starter_gets_its_chance():
    def objective(trial):
        is_slow = trial.suggest_float("a", 0, 1) < 0.5
        for step in range(1, 17):
            value = 2 - step / 8 if is_slow else 0.5 + trial.params["a"] / step
            trial.report(value, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0), pruner=QCOMPruner())
    study.enqueue_trial({"a": 0.6})
    study.optimize(objective, 100)
    assert study.best_value == 0


@pytest.mark.slow
def test_workers_share_a_storage_and_a_resumed_study_prunes_at_once(tmp_path):
    where = {"storage": f"sqlite:///{tmp_path}/study.db", "study_name": "s", "load_if_exists": True}
    first = run(training(range(1, 5)), 9, n_jobs=3, **where)
    assert TrialState.COMPLETE in states(first)
    pruner = pickle.loads(pickle.dumps(first.pruner))
    study = optuna.create_study(sampler=QCOMSampler(), pruner=pruner, **where)
    trial = study.ask()
    trial.report(99.0, 1)
    trial.report(99.0, 2)
    assert trial.should_prune()


@pytest.mark.slow
@pytest.mark.parametrize(
    "pruner",
    [
        optuna.pruners.MedianPruner(),
        optuna.pruners.HyperbandPruner(),
        optuna.pruners.ThresholdPruner(upper=0),
    ],
    ids=["median", "hyperband", "all are pruned"],
)
def test_the_sampler_learns_from_curves_under_any_pruner(pruner):
    studies = (
        run(training(), 25, QCOMSampler(seed=s), pruner=pruner, study_name="s") for s in range(3)
    )
    nearest = [min(miss(optuna.trial.FixedTrial(p)) for p in params(study)) for study in studies]
    assert np.median(nearest) < 0.003


def test_curves_and_earlier_trials_are_never_stored():
    def stored(steps, **options):
        sampler = QCOMSampler(seed=0, **options)
        study = run(training(steps), 42, sampler, pruner=optuna.pruners.NopPruner())
        return sum(len(json.dumps(trial.system_attrs)) for trial in study.trials)

    points = [{"a": a, "b": b} for a, b in np.random.default_rng(0).random((10_000, 2))]
    assert stored(range(100), earlier=[(points, range(10_000))]) < 1.2 * stored([])


def costly(trial):
    size = trial.suggest_float("size", 0, 1)
    trial.set_user_attr("seconds", 1000**size)
    return round(abs(trial.suggest_float("a", 0, 1) - 0.4) + 0.02 * math.sin(999 * size), 4)


def test_with_max_time_cheap_trials_explore_and_the_study_is_not_stopped():
    studies = [run(costly, 25, QCOMSampler(seed=seed, max_time=100)) for seed in range(3)]
    assert np.median([[p["size"] for p in params(study)[10:]] for study in studies]) < 0.25


def test_without_max_time_costs_change_nothing():
    def free(trial):
        value = costly(trial)
        trial.set_user_attr("seconds", 1)
        return value

    assert params(run(costly, 15)) == params(run(free, 15))


@pytest.fixture
def in_central_europe():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("in_central_europe")
def test_a_trial_s_cost_is_the_true_time_when_summer_time_begins():
    trial = optuna.create_trial(value=1.0)
    trial.datetime_start = datetime(2025, 3, 30, 1, 59)
    trial.datetime_complete = datetime(2025, 3, 30, 3, 1)
    assert seconds(trial) == 120


def test_a_trial_that_a_heartbeat_fails_after_a_pause_has_no_known_cost(tmp_path):
    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path}/study.db")
    study = optuna.create_study(sampler=QCOMSampler(seed=0), storage=storage)
    storage.set_trial_state_values(study.ask()._trial_id, TrialState.FAIL)  # as a heartbeat does
    assert study.trials[0].duration.total_seconds() > 0
    assert math.isnan(seconds(study.trials[0]))


def test_a_trial_that_raises_has_its_cost_and_an_added_one_has_none():
    study = optuna.create_study(sampler=QCOMSampler(seed=0))
    study.optimize(lambda trial: time.sleep(0.01) or 1 / 0, 1, catch=ZeroDivisionError)
    study.add_trial(optuna.create_trial(value=1.0))
    raised, added = map(seconds, study.trials)
    assert raised > 0
    assert math.isnan(added)


def test_seconds_that_are_no_number_get_a_warning():
    with pytest.warns(UserWarning, match='"seconds".* its duration counts'):
        run(lambda t: t.set_user_attr("seconds", "long") or miss(t), 3, QCOMSampler(max_time=9))


def test_an_earlier_study_of_the_other_direction_leads_the_way_and_is_no_result():
    earlier = run(lambda t: 5 - miss(t) - t.suggest_int("old", 0, 1), 20, direction="maximize")
    study = run(lambda trial: 1 + miss(trial), 3, QCOMSampler(seed=1, earlier=[earlier]))
    assert study.trials[0].params == {name: earlier.best_params[name] for name in "ab"}
    assert (len(study.trials), study.best_value >= 1) == (3, True)


def test_a_resumed_study_says_that_it_needs_the_earlier_ones_again():
    study = run(miss, 3, QCOMSampler(seed=0, earlier=[([{"a": 0.2}, {"a": 0.9}], [0, 1])]))
    study.sampler = QCOMSampler()
    with pytest.warns(UserWarning, match="Pass earlier=... to QCOMSampler again"):
        study.optimize(miss, 1)


def test_an_earlier_study_that_shares_no_parameter_gets_a_warning():
    with pytest.warns(UserWarning, match=r"earlier\[0\] shares no parameter"):
        run(miss, 3, QCOMSampler(earlier=[([{"z": 1}], [0])]))


@pytest.mark.slow
def test_the_free_parameters_are_chosen_for_the_enqueued_ones():
    def objective(trial):
        day, a = trial.suggest_int("day", 0, 6), trial.suggest_float("a", -5, 5)
        return 3 * day + (a - day + 3) ** 2 + (trial.suggest_float("b", -5, 5) - 1) ** 2

    def mean_miss(seed):
        study = optuna.create_study(sampler=QCOMSampler(seed=seed))
        for i in range(70):
            study.enqueue_trial({"day": i % 7})
        study.optimize(objective, 70)
        values = np.reshape([trial.value for trial in study.trials], (10, 7))
        return (values.min(axis=0) - 3 * np.arange(7)).mean()

    assert np.median([mean_miss(seed) for seed in range(3)]) < 1
