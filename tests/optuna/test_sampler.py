"""The sampler's arguments, and its plain use."""

import copy
import gc
import math
import pickle
import subprocess
import sys
import weakref

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution, IntDistribution

from qcom_adapters import AutoSettings, PaperSettings, QCOMSampler, QCOMStrategy


@pytest.mark.slow
@pytest.mark.parametrize("n_trials", [None, 150])
def test_solves_a_shifted_sphere(new_study, sphere, logged, n_trials):
    study = new_study(n_trials=n_trials)
    study.optimize(sphere, n_trials=60)
    assert study.best_value < 0.05
    assert logged == []


def test_maximizing_minus_f_repeats_minimizing_f(new_study, sphere, params_of):
    low, high = new_study(), new_study(direction="maximize")
    low.optimize(sphere, n_trials=45)
    high.optimize(lambda trial: -sphere(trial), n_trials=45)
    assert params_of(low) == params_of(high)


def test_the_seed_decides_the_path_and_numpy_is_left_alone(new_study, sphere, params_of):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    paths = []
    for seed in (1, 1, 2, None, None):
        study = new_study(seed=seed)
        study.optimize(sphere, n_trials=20)
        paths.append(repr(params_of(study)))
    assert paths[0] == paths[1]
    assert len(set(paths)) == 4
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_the_first_trial_is_the_middle_of_each_range(new_study):
    trial = new_study().ask()
    assert trial.suggest_float("plain", 0, 3) == 1.5
    assert trial.suggest_float("log", 1e-4, 1, log=True) == pytest.approx(1e-2)
    assert trial.suggest_float("stepped", 0, 1.2, step=0.4) in (0.4, 0.8)
    assert trial.suggest_int("int", 1, 9, step=2) == 5


def test_n_trials_is_the_budget_and_may_be_raised(new_study, sphere, last_snapshot):
    study = new_study(n_trials=20)
    for expected in (20, 1), (50, 25):
        study.optimize(sphere, n_trials=25 if expected == (20, 1) else 1)  # past it does no harm
        strategy = QCOMStrategy.from_state(last_snapshot(study)["strategy"])
        assert (strategy.budget, strategy.nfev) == expected
        study.sampler = QCOMSampler(50)


def test_paper_settings_take_the_path_of_the_core_within_the_box(new_study, sphere):
    settings = {"t_max": 0.1, "k_max": 8, "n_points": 2}
    space = dict.fromkeys("abcd", FloatDistribution(-5, 5))
    study = new_study(settings=PaperSettings(**settings), search_space=space)
    study.optimize(sphere, n_trials=80)
    strategy = QCOMStrategy(
        [(-5, 5)] * 4, seed=0, settings=PaperSettings(**settings, clip_probes=True)
    )
    for trial in study.trials:
        batch = strategy.ask(1)
        assert list(trial.params.values()) == batch.x[0].tolist()
        strategy.tell(batch.ids, trial.value)


@pytest.mark.parametrize("given", [{"seed": 7}, {"settings": AutoSettings(n_points=3)}])
def test_a_stored_seed_and_settings_win_with_one_warning(new_study, sphere, params_of, given):
    whole, resumed = new_study(), new_study()
    whole.optimize(sphere, n_trials=20)
    resumed.optimize(sphere, n_trials=10)
    resumed.sampler = QCOMSampler(**given)
    with pytest.warns(UserWarning, match=f"keeps {next(iter(given))}=") as caught:
        resumed.optimize(sphere, n_trials=10)
    assert len(caught) == 1
    assert params_of(resumed) == params_of(whole)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_a_pickled_study_goes_on_as_the_original(new_study, sphere, params_of, clone):
    study = new_study(seed=None)
    study.optimize(sphere, n_trials=17)
    twin = clone(study)
    for each in (study, twin):
        each.optimize(sphere, n_trials=20)
    assert params_of(twin) == params_of(study)


@pytest.mark.parametrize("together", [False, True], ids=["two storages", "one storage"])
def test_one_sampler_keeps_two_studies_apart(new_study, sphere, params_of, together):
    objectives = [sphere, lambda trial: abs(trial.suggest_float("a", 0, 100) - 9)]
    sampler = QCOMSampler(seed=0)
    storage = optuna.storages.InMemoryStorage() if together else None
    names = ["one", "two"] if together else ["same", "same"]
    studies = [optuna.create_study(sampler=sampler, storage=storage, study_name=n) for n in names]
    for _ in range(20):
        for study, objective in zip(studies, objectives, strict=True):
            study.optimize(objective, n_trials=1)
    for study, objective in zip(studies, objectives, strict=True):
        alone = new_study()
        alone.optimize(objective, n_trials=20)
        assert params_of(study) == params_of(alone)


@pytest.mark.parametrize("first_length", [1, 2, 10])
def test_a_study_deleted_and_made_again_starts_afresh(sphere, params_of, first_length):
    sampler, storage = QCOMSampler(seed=0), optuna.storages.InMemoryStorage()
    paths = []
    for length in (first_length, 10):
        study = optuna.create_study(sampler=sampler, storage=storage, study_name="again")
        study.optimize(sphere, n_trials=length)
        paths.append(params_of(study))
        optuna.delete_study(study_name="again", storage=storage)
    assert paths[1][:first_length] == paths[0]


def test_the_sampler_does_not_keep_a_study_alive(new_study, sphere):
    study = new_study()
    study.optimize(sphere, n_trials=5)
    sampler, trial = study.sampler, weakref.ref(study.get_trials(deepcopy=False)[0])
    del study
    gc.collect()
    assert trial() is None
    del sampler


def test_ctrl_c_inside_the_sampler_loses_no_result(new_study, sphere, strategy_of):
    class Interrupted(optuna.storages.InMemoryStorage):
        def set_trial_system_attr(self, trial_id, key, value):
            if trial_id == 6:
                raise KeyboardInterrupt
            super().set_trial_system_attr(trial_id, key, value)

    study = new_study(storage=Interrupted())
    study.optimize(sphere, n_trials=5)
    study.tell(trial := study.ask(), sphere(trial) * 0)
    with pytest.raises(KeyboardInterrupt):
        sphere(study.ask())
    study.optimize(sphere, n_trials=10)
    strategy = strategy_of(study)
    assert (strategy.nfev, strategy.best.fun) == (16, 0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n_trials": 0}, ValueError, "n_trials=0"),
        ({"n_trials": 2.5}, ValueError, "n_trials=2.5"),
        ({"n_trials": True}, TypeError, "n_trials=True"),
        ({"seed": -1}, ValueError, "seed=-1"),
        ({"seed": "1"}, TypeError, "seed='1'"),
        ({"settings": {"n_points": 3}}, TypeError, "settings=.*AutoSettings"),
        ({"independent_sampler": optuna.samplers.TPESampler}, TypeError, "independent_sampler="),
        ({"constraints_func": [0.0]}, TypeError, r"constraints_func=\[0.0\].*function"),
        ({"search_space": {}}, ValueError, "search_space={}"),
        ({"search_space": [(0, 1)]}, TypeError, r"search_space=\[\(0, 1\)\].*FloatDistribution"),
        ({"search_space": {"x": (0, 1)}}, TypeError, r"search_space\['x'\]=\(0, 1\)"),
        ({"search_space": {"x": FloatDistribution(0, math.inf)}}, ValueError, "'x'.*inf.*finite"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        QCOMSampler(**arguments)


@pytest.mark.parametrize("high", [math.inf, math.nan])
@pytest.mark.parametrize("earlier_trials", [0, 3])
def test_a_range_without_an_end_is_named_and_spoils_nothing(
    new_study, sphere, high, earlier_trials
):
    study = new_study()
    study.optimize(sphere, n_trials=earlier_trials)
    with pytest.raises(ValueError, match=f"'open'.*{high}.*finite"):
        study.optimize(lambda trial: trial.suggest_float("open", 0, high), n_trials=1)
    study.optimize(sphere, n_trials=5)
    assert study.trials[-1].value is not None


def test_one_variable_a_fixed_one_one_trial_and_a_constant_objective(new_study):
    def objective(trial):
        assert trial.suggest_int("fixed", 3, 3) == 3
        trial.suggest_float("x", 0, 1)
        return 0.0

    space = {"x": FloatDistribution(0, 1), "fixed": IntDistribution(3, 3)}
    for options in ({}, {"n_trials": 1}, {"search_space": space}):
        study = new_study(**options)
        study.optimize(objective, n_trials=20)
        assert len({trial.params["x"] for trial in study.trials}) > 10


def test_without_optuna_the_error_names_the_extra():
    code = "import sys; sys.modules['optuna'] = None; from qcom_adapters import QCOMSampler"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError" in result.stderr
    assert "[optuna]" in result.stderr
