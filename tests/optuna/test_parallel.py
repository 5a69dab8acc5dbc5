"""Threads, ask and tell in any order, and processes: all advance one search."""

import random
import runpy
import subprocess
import sys
import time
from pathlib import Path

import optuna
import pytest
from optuna.trial import TrialState

from qcom_adapters import AutoSettings, PaperSettings, QCOMSampler

SCRIPT = str(Path(__file__).with_name("workers.py"))
WORKERS = runpy.run_path(SCRIPT)

needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")


def run_workers(location, name, n_trials, *fates):
    command = [sys.executable, SCRIPT, location, name, str(n_trials), *fates]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.stdout.split() == ["0" if f == "lives" else "-9" for f in fates], result.stderr


def claims(study):
    tags = (trial.system_attrs.get("qcom:tag") for trial in study.get_trials(deepcopy=False))
    return [(tag["generation"], tag["slot"]) for tag in tags if tag]


@pytest.mark.slow
@needs_fork
@pytest.mark.parametrize("shared_storage", ["sqlite", "journal"], indirect=True)
@pytest.mark.usefixtures("plain_seeds")
def test_15_trials_and_30_more_from_a_new_process_equal_45(new_study, params_of, shared_storage):
    location, name = shared_storage
    whole = new_study()
    whole.optimize(WORKERS["objective"], n_trials=45)
    study = new_study(storage=WORKERS["open_storage"](location), study_name=name)
    study.optimize(WORKERS["objective"], n_trials=15)
    run_workers(location, name, 30, "lives")
    assert params_of(study) == params_of(whole)


@pytest.mark.slow
@needs_fork
def test_processes_share_one_search_and_outlive_kill_9(
    new_study, shared_storage, repeats, strategy_of
):
    location, name = shared_storage
    storage, settings = WORKERS["open_storage"](location), AutoSettings(noisy=False)
    study = new_study(storage=storage, study_name=name, settings=settings)
    study.optimize(WORKERS["objective"], n_trials=2)  # stores the seed and the settings
    run_workers(location, name, 8, "lives", "lives", "lives", "before", "after")
    assert len(study.get_trials(states=[TrialState.RUNNING])) == 2
    assert repeats(study) <= 1
    strategy = strategy_of(study)
    assert strategy.nfev == 2 + 3 * 8 + 2 * WORKERS["FATAL_TRIAL"]
    assert (strategy.seed, strategy.best.fun) == (0, study.best_value)
    # Workers with a search each would count their generations from different offsets.
    generations = [generation for generation, _ in claims(study)]
    assert max(generations) - min(generations) <= len(study.trials)
    study.optimize(WORKERS["objective"], n_trials=strategy.generation_size)
    assert strategy_of(study).generation > strategy.generation


@pytest.mark.slow
def test_threads_share_one_search(new_study, sphere, repeats, strategy_of):
    def objective(trial):
        value = sphere(trial)
        time.sleep(0.001)
        return value

    study = new_study()
    study.optimize(sphere, n_trials=1)
    study.optimize(objective, n_trials=199, n_jobs=4)
    assert len(set(claims(study))) == 199
    assert repeats(study) <= 10
    assert strategy_of(study).nfev == 200
    assert study.best_value < 0.5


def test_the_search_sees_where_running_trials_really_are(new_study, sphere, strategy_of):
    study = new_study()
    before_any_result = study.ask()
    sphere(before_any_result)
    study.optimize(sphere, n_trials=8)
    study.enqueue_trial({"a": 4.0})
    enqueued, narrowed = study.ask(), study.ask()
    sphere(enqueued)
    for name in "abcd":
        narrowed.suggest_float(name, 4.9, 4.95)
    expected = [list(t.params.values()) for t in (before_any_result, enqueued, narrowed)]
    assert strategy_of(study).pending.x.tolist() == expected


def test_reseeding_leaves_the_search_alone(new_study, sphere, params_of):
    plain, reseeded = new_study(), new_study()
    plain.optimize(sphere, n_trials=20)
    reseeded.optimize(sphere, n_trials=20, callbacks=[lambda study, _: study.sampler.reseed_rng()])
    assert params_of(reseeded) == params_of(plain)


def interleave(objective, n_trials, n_samplers, in_flight, settings=None):
    """Runs a study whose trials are told in a random order, and a few never."""
    rng, storage = random.Random(0), optuna.storages.InMemoryStorage()
    studies = [
        optuna.create_study(
            storage=storage,
            study_name="s",
            load_if_exists=True,
            sampler=QCOMSampler(seed=0, settings=settings),
        )
        for _ in range(n_samplers)
    ]
    running = []
    for _ in range(n_trials):
        trial = rng.choice(studies).ask()
        running.append((trial.number, objective(trial)))
        if len(running) == in_flight:
            number, value = running.pop(rng.randrange(in_flight))
            if rng.random() > 0.02:
                rng.choice(studies).tell(number, value)
    return studies[0]


@pytest.mark.long
@pytest.mark.parametrize(("n_samplers", "in_flight"), [(1, 8), (1, 40), (4, 8)])
def test_ask_and_tell_in_any_order(sphere, repeats, strategy_of, n_samplers, in_flight):
    study = interleave(sphere, 250, n_samplers, in_flight)
    assert len(set(claims(study))) == 250 - in_flight
    assert repeats(study) <= 12
    assert strategy_of(study).nfev == len(study.get_trials(False, [TrialState.COMPLETE]))
    assert study.best_value < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("settings", [None, PaperSettings(0.1, n_points=3)], ids=["auto", "paper"])
def test_workers_replay_each_other_exactly(params_of, settings):
    def objective(trial):
        value = sum(abs(trial.suggest_int(name, 0, 7) - 2) for name in "abc")
        return value + trial.suggest_float("d", 0, 1) if trial.params["a"] % 2 else value

    alone, several = (interleave(objective, 100, count, 6, settings) for count in (1, 4))
    assert params_of(several) == params_of(alone)


class RacingStorage(optuna.storages.InMemoryStorage):
    """Lets another worker act just before the next attribute is written, as a process could."""

    action = None

    def set_trial_system_attr(self, trial_id, key, value):
        action, self.action = self.action, None
        if action is not None:
            action()
        super().set_trial_system_attr(trial_id, key, value)


@pytest.fixture
def storage():
    return RacingStorage()


def second_worker(study, storage):
    return optuna.load_study(study_name=study.study_name, storage=storage, sampler=QCOMSampler())


@pytest.mark.parametrize("slow_one_is_first", [False, True])
def test_two_workers_that_pick_one_slot_part(new_study, sphere, storage, slow_one_is_first):
    study = new_study(storage=storage)
    study.optimize(sphere, n_trials=5)
    other = second_worker(study, storage)
    if slow_one_is_first:
        slow, fast = study.ask(), other.ask()
    else:
        fast, slow = other.ask(), study.ask()
    storage.action = lambda: sphere(fast)
    sphere(slow)
    assert slow.params != fast.params
    assert claims(study)[-1][0] == claims(study)[-2][0]


def test_a_worker_that_falls_generations_behind_still_sees_who_took_its_slot(
    new_study, sphere, storage
):
    study = new_study(storage=storage)
    study.optimize(sphere, n_trials=5)
    storage.action = lambda: second_worker(study, storage).optimize(sphere, n_trials=40)
    study.optimize(sphere, n_trials=1)
    assert len(set(claims(study))) == 45


def test_workers_that_fork_rejoin_and_lose_no_result(new_study, sphere, storage, strategy_of):
    study = new_study(storage=storage)
    study.optimize(sphere, n_trials=5)
    other = second_worker(study, storage)

    pending = other.ask()
    sphere(pending)
    better = study.trials[0]
    better.params["a"], better.value = 1.0, -1.0
    study.add_trial(better)

    def overtake():
        other.tell(pending, -2.0)
        other.optimize(sphere, n_trials=1)

    # The workers see different new bests, and so each opens the next generation in its own way.
    storage.action = overtake
    study.optimize(sphere, n_trials=1)
    assert study.trials[-1].params != study.trials[-2].params

    for worker in (study, other):
        sphere(worker.ask())
    ours, theirs = claims(study)[-2:]
    assert ours[0] == theirs[0]
    assert ours[1] != theirs[1]
    strategy = strategy_of(study)
    assert (strategy.nfev, strategy.best.fun) == (9, -2.0)


@pytest.mark.filterwarnings("error")
def test_a_read_that_shows_a_tag_before_its_results(new_study, sphere, params_of):
    stale = {}

    class Lagging(optuna.storages.InMemoryStorage):
        def get_trial(self, trial_id):
            return stale.pop(trial_id, None) or super().get_trial(trial_id)

    storage = Lagging()
    whole, study = new_study(), new_study(storage=storage)
    whole.optimize(sphere, n_trials=20)
    study.optimize(sphere, n_trials=10)
    stale[8] = study.trials[8]
    stale[8].state, stale[8].values = TrialState.RUNNING, None
    second_worker(study, storage).optimize(sphere, n_trials=10)
    assert not stale
    assert params_of(study) == params_of(whole)
