"""QCOMPruner never costs the answer, on the curves that people report, and races over folds."""

import math
import pickle

import numpy as np
import optuna
import pytest
from optuna.pruners import NopPruner, PatientPruner, WilcoxonPruner
from optuna.samplers import PartialFixedSampler, RandomSampler
from optuna.trial import TrialState

from qcom_adapters import QCOMPruner, QCOMSampler

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def reporting(curve, final=lambda values: values[-1]):
    """An objective from a function that gives a trial's values by step."""

    def objective(trial):
        values = curve(trial)
        for step, value in values.items():
            trial.report(value, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return final(list(values.values()))

    return objective


def run(objective, n_trials, sampler=0, pruner=None, **options):
    sampler = QCOMSampler(seed=sampler) if isinstance(sampler, int) else sampler
    study = optuna.create_study(sampler=sampler, pruner=pruner or QCOMPruner(), **options)
    study.optimize(objective, n_trials)
    return study


def work(study):
    return [len(trial.intermediate_values) for trial in study.trials]


def miss(trial):
    return (trial.suggest_float("a", 0, 1) - 0.2) ** 2 + (trial.suggest_float("b", 0, 1) - 0.7) ** 2


def parallel(first=1):
    return lambda trial: {first + i: miss(trial) + 1 / (i + 1) for i in range(20)}


def boosting(trial, trees=300):
    rate, depth = trial.suggest_float("r", 0.01, 0.5, log=True), trial.suggest_float("d", 0, 1)
    end = 0.3 + 0.1 * rate + 0.1 * (depth - 0.3) ** 2
    return {i: end + 0.4 * math.exp(-600 * rate * (i + 1) / trees) for i in range(trees)}


@pytest.mark.parametrize("seed", range(2))
def test_the_low_learning_rates_that_end_best_get_their_run(seed):
    study = run(reporting(boosting), 25, seed)
    assert study.best_value < 0.303  # 0.3015 is the least, and the first trial has 0.311
    assert sum(work(study)) < 0.9 * 25 * 300


@pytest.mark.slow
def test_under_early_stopping_slower_trials_may_outlast_all_before_them():
    def curve(trial):
        rate = trial.suggest_float("r", 0.005, 0.5, log=True)
        return {i: 0.3 + 0.1 * rate + 0.4 * math.exp(-rate * (i + 1)) for i in range(int(5 / rate))}

    study = optuna.create_study(sampler=QCOMSampler(seed=0), pruner=QCOMPruner())
    study.enqueue_trial({"r": 0.3})
    study.optimize(reporting(curve), 20)
    assert study.best_value < 0.305  # 0.3032 is the least, and the first trial has 0.333


def cosine(share):
    return (1 + math.cos(math.pi * share)) / 2


def in_steps(share):
    return 1 if share < 0.5 else 0.1 if share < 0.8 else 0


@pytest.mark.slow
@pytest.mark.parametrize("schedule", [cosine, in_steps])
def test_the_high_learning_rates_that_a_schedule_redeems_get_their_run(schedule):
    def curve(trial):
        rate, depth = trial.suggest_float("r", 0.002, 0.5, log=True), trial.suggest_float("d", 0, 1)
        end = 0.1 * (depth - 0.7) ** 2 + 0.01 * math.log10(rate / 0.12) ** 2
        return {i: end + 0.3 / i + 0.4 * rate**0.5 * schedule(i / 40) for i in range(1, 41)}

    regrets = [run(reporting(curve), 25, seed).best_value - 0.3 / 40 for seed in range(3)]
    assert np.median(regrets) < 1e-3  # at the first trial's rate, the least is 3.4e-3


@pytest.mark.slow
def test_a_score_that_is_undefined_at_first_does_not_hide_the_best():
    def curve(trial):
        values = parallel()(trial)
        return values | dict.fromkeys([1, 2, 3], math.nan) if trial.params["a"] < 0.45 else values

    regrets = [run(reporting(curve), 30, seed).best_value - 1 / 20 for seed in range(3)]
    assert np.median(regrets) < 0.03  # where it is always defined, the least is 0.0625


def test_a_curve_that_is_behind_may_win_if_the_objective_adds_a_charge_for_size():
    def objective(trial):
        size, other = trial.suggest_float("size", 0, 1), trial.suggest_float("other", 0, 1)
        loss = (1 - size) / 2 + (other - 0.7) ** 2
        return reporting(lambda _: {i: loss + 1 / i for i in range(1, 21)})(trial) + 2 * size**2

    assert np.median([run(objective, 25, seed).best_value for seed in range(3)]) < 0.51875 + 0.005


def test_an_infeasible_trial_is_no_rival():
    def curve(trial):
        width, rate = trial.suggest_int("w", 4, 128), trial.suggest_float("r", 0, 1)
        return {i: 32 / width + (rate - 0.3) ** 2 + 1 / i for i in range(1, 21)}

    sampler = QCOMSampler(seed=0, constraints_func=lambda trial: [trial.params["w"] - 24])
    study = run(reporting(curve), 1, sampler)
    with pytest.raises(ValueError, match="no feasible trial"):
        sampler.recommend(study)
    study.optimize(reporting(curve), 39)
    assert sampler.recommend(study)["w"] == 24


@pytest.mark.parametrize("pin", ["PartialFixedSampler", "enqueue_trial"])
def test_the_trials_of_a_pinned_branch_compete_with_each_other(pin):
    def curve(trial):
        offset = trial.suggest_categorical("branch", [0, 5])
        return {step: offset + value for step, value in parallel()(trial).items()}

    study = run(reporting(curve), 12)
    if pin == "PartialFixedSampler":
        study.sampler = PartialFixedSampler({"branch": 5}, study.sampler)
    for _ in range(25 if pin == "enqueue_trial" else 0):
        study.enqueue_trial({"branch": 5})
    study.optimize(reporting(curve), 25)
    ends = [trial.value for trial in study.trials[12:] if trial.state == TrialState.COMPLETE]
    assert 4 <= len(ends) < 25
    assert min(ends) < 5.05 + 0.01


def test_where_the_steps_begin_does_not_matter():
    first, resumed = (run(reporting(parallel(step)), 16) for step in (1, 31))
    assert work(resumed) == work(first)
    assert sum(work(first)) < 0.8 * 16 * 20


def test_a_report_of_the_untrained_model_stops_no_good_trial():
    rng = np.random.default_rng(0)
    objective = reporting(lambda trial: {0: 3 + 0.01 * rng.normal(), **parallel()(trial)})
    study = run(objective, 30, RandomSampler(0))
    assert study.best_value == min(miss(trial) for trial in study.trials) + 1 / 20
    assert sum(work(study)) < 0.6 * 30 * 21


def test_trials_that_wait_do_not_count():
    def works(n_waiting):
        study = run(reporting(parallel()), 5, RandomSampler(0))
        for a in np.random.default_rng(0).random(10 + n_waiting):
            study.enqueue_trial({"a": a})
        study.optimize(reporting(parallel()), 10)
        return work(study)[:15]

    assert works(300) == works(0)
    assert min(works(0)[5:]) < 20


def fold_scores(trial, folds=5):
    """The folds differ far more than good trials do, and each has its own optimum."""
    shifts = np.linspace(-1, 1, folds)[np.random.default_rng(0).permutation(folds)]
    return miss(trial) + shifts * (0.5 + 0.02 * trial.params["a"])


def running_mean(trial):
    return dict(enumerate(fold_scores(trial).cumsum() / np.arange(1, 6)))


def saw_tooth(trial):
    return dict(enumerate(np.add.outer(fold_scores(trial), 1 / np.arange(1, 7) - 1 / 6).ravel()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective", [reporting(running_mean), reporting(saw_tooth, lambda v: np.mean(v[5::6]))]
)
def test_folds_that_are_reported_as_a_curve_do_no_harm(objective):
    studies = [run(objective, 35, seed) for seed in range(3)]
    late = [[*trial.params.values()] for study in studies for trial in study.trials[20:]]
    assert np.isin(late, [0, 1]).any(axis=1).mean() < 0.25
    assert np.median([study.best_value for study in studies]) < 1e-3


@pytest.mark.slow
def test_when_all_are_pruned_with_no_report_the_search_goes_on_exploring():
    def objective(trial):
        if (value := miss(trial)) and trial.number > 10:
            raise optuna.TrialPruned
        return value

    study = run(objective, 111)
    cells = {tuple(min(int(4 * v), 3) for v in t.params.values()) for t in study.trials[11:]}
    assert len(cells) >= 12


@pytest.mark.parametrize("wrap", [lambda pruner: pruner, lambda p: PatientPruner(p, 0)])
def test_the_sampler_reads_the_steps_as_the_pruner_does(wrap):
    def tried(pruner, shift):
        """Every trial after the second is stopped after two steps, which are in any order."""

        def objective(trial):
            for step in range(2 if trial.number > 1 else 5):
                trial.report(miss(trial) + shift * step, step)
            if trial.number > 1:
                raise optuna.TrialPruned
            return miss(trial)

        return np.array([[*t.params.values()] for t in run(objective, 12, 0, wrap(pruner)).trials])

    for pruner in WilcoxonPruner(), QCOMPruner(folds=5):
        np.testing.assert_allclose(tried(pruner, -4), tried(pruner, 0), atol=1e-6)


def test_a_pruner_and_a_sampler_serve_a_new_study_of_the_same_name_and_another_direction():
    where = {"storage": optuna.storages.InMemoryStorage(), "study_name": "s"}
    sampler, pruner = QCOMSampler(seed=0), QCOMPruner()
    down = run(reporting(parallel()), 14, sampler, pruner, **where)
    expected = work(down), down.best_params
    optuna.delete_study(**where)
    upside_down = reporting(lambda trial: {k: -v for k, v in parallel()(trial).items()})
    up = run(upside_down, 14, sampler, pruner, direction="maximize", **where)
    assert (work(up), up.best_params) == expected


def folds(first=0, count=5, sign=1):
    return reporting(lambda t: dict(enumerate(sign * fold_scores(t, count), first)), np.mean)


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_a_race_over_folds_saves_fits_and_stopped_trials_teach(direction):
    objective = folds(sign=1 if direction == "minimize" else -1)
    pruner = pickle.loads(pickle.dumps(QCOMPruner(folds=5)))
    study = run(objective, 25, pruner=pruner, direction=direction)
    assert sum(work(study)) < 0.7 * 25 * 5
    assert abs(study.best_value) == pytest.approx(min(map(miss, study.trials)), abs=1e-3)
    assert abs(study.best_value) < 2e-3
    assert study.sampler.recommend(study) == study.best_params


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (folds(first=1), "Step 5 does not fit folds=5: .* from 0 to 4"),
        (folds(count=10), "Step 5 does not fit folds=5"),
        (folds(count=3), "at most 3 of the steps 0 to 4: pass the true number of folds"),
    ],
)
def test_steps_that_do_not_fit_the_folds_get_an_error_and_the_study_can_go_on(objective, message):
    study = optuna.create_study(sampler=QCOMSampler(seed=0), pruner=QCOMPruner(folds=5))
    with pytest.raises(ValueError, match=message):
        study.optimize(objective, 10)
    study.optimize(folds(), 12)
    assert min(work(study)[-12:]) < 5


@pytest.mark.parametrize("count", [1, 2.5, "5"])
def test_a_count_of_folds_that_is_none_is_refused(count):
    with pytest.raises((TypeError, ValueError), match="folds="):
        QCOMPruner(folds=count)


def test_a_study_can_take_up_racing_later():
    study = run(folds(), 6, pruner=NopPruner())
    study.sampler, study.pruner = QCOMSampler(), QCOMPruner(folds=5)
    study.optimize(folds(), 6)
    assert min(work(study)) < 5
