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

from qcom_adapters import AutoSettings, QCOMSampler
from qcom_adapters.optuna import _format

SCRIPT = str(Path(__file__).with_name("workers.py"))
WORKERS = runpy.run_path(SCRIPT)

needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")


def run_workers(location, name, n_trials, *fates):
    command = [sys.executable, SCRIPT, location, name, str(n_trials), *fates]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.stdout.split() == ["0" if f == "lives" else "-9" for f in fates], result.stderr


def claims(study):
    tags = (trial.system_attrs.get("qcom:tag") for trial in study.get_trials(deepcopy=False))
    return [(tag["step"], tag["generation"], tag["slot"]) for tag in tags if tag]


@needs_fork
@pytest.mark.parametrize("shared_storage", ["sqlite", "journal"], indirect=True)
def test_30_trials_and_30_more_from_a_new_process_equal_60(new_study, params_of, shared_storage):
    location, name = shared_storage
    whole = new_study()
    whole.optimize(WORKERS["objective"], n_trials=60)
    study = new_study(storage=WORKERS["open_storage"](location), study_name=name)
    study.optimize(WORKERS["objective"], n_trials=30)
    run_workers(location, name, 30, "lives")
    assert params_of(study) == params_of(whole)


@needs_fork
def test_processes_share_one_search_and_outlive_kill_9(
    new_study, shared_storage, repeat_share, search_of, engine_of
):
    location, name = shared_storage
    study = new_study(storage=WORKERS["open_storage"](location), study_name=name)
    study.optimize(WORKERS["objective"], n_trials=2)  # stores the seed
    run_workers(location, name, 12, "lives", "lives", "lives", "before", "after")
    assert len(study.get_trials(states=[TrialState.RUNNING])) == 2
    assert repeat_share(study) <= 0.05
    engine = engine_of(study)
    assert engine.nfev == 2 + 3 * 12 + 2 * WORKERS["FATAL_TRIAL"]
    assert engine.best.value == study.best_value
    # Most trials took a candidate of the search that came out, not of a fork.
    lineage = search_of(study)._generations
    assert sum(generation in lineage for _, generation, _ in claims(study)) > len(study.trials) / 2
    study.optimize(WORKERS["objective"], n_trials=engine.size)
    assert engine_of(study).generation > engine.generation


def test_threads_share_one_search(new_study, sphere, repeat_share, engine_of):
    def objective(trial):
        value = sphere(trial)
        time.sleep(0.001)
        return value

    study = new_study()
    study.optimize(sphere, n_trials=1)
    study.optimize(objective, n_trials=399, n_jobs=4)
    assert len(set(claims(study))) == 399
    assert repeat_share(study) <= 0.05
    assert engine_of(study).nfev == 400
    assert study.best_value < 0.5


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


@pytest.mark.parametrize(("n_samplers", "in_flight"), [(1, 8), (1, 40), (4, 8)])
def test_ask_and_tell_in_any_order(sphere, repeat_share, engine_of, n_samplers, in_flight):
    study = interleave(sphere, 400, n_samplers, in_flight)
    assert len(set(claims(study))) == 400 - in_flight
    assert repeat_share(study) <= 0.05
    assert engine_of(study).nfev == len(study.get_trials(False, [TrialState.COMPLETE]))
    assert study.best_value < 0.5


def test_workers_replay_each_other_exactly_and_avoid_points_in_flight(params_of, repeat_share):
    def objective(trial):
        return sum(abs(trial.suggest_int(name, 0, 7) - 2) for name in "abc")

    settings = AutoSettings(polish=False)  # the polish measures some points twice on purpose
    alone, several = (interleave(objective, 150, count, 12, settings) for count in (1, 4))
    assert params_of(several) == params_of(alone)
    assert repeat_share(several) <= 0.05


@pytest.fixture
def race(monkeypatch):
    """Makes `action` run just before the next tag is written, as another process could."""

    def arrange(action):
        write_tag = _format.write_tag

        def write_late(*args):
            monkeypatch.setattr(_format, "write_tag", write_tag)
            action()
            write_tag(*args)

        monkeypatch.setattr(_format, "write_tag", write_late)

    return arrange


def second_worker(study):
    return optuna.load_study(
        study_name=study.study_name, storage=study._storage, sampler=QCOMSampler()
    )


@pytest.mark.parametrize("slow_one_is_first", [False, True])
def test_two_workers_that_pick_one_slot_part(new_study, sphere, race, slow_one_is_first):
    study = new_study()
    study.optimize(sphere, n_trials=5)
    other = second_worker(study)
    if slow_one_is_first:
        slow, fast = study.ask(), other.ask()
    else:
        fast, slow = other.ask(), study.ask()
    race(lambda: sphere(fast))
    sphere(slow)
    assert slow.params != fast.params
    assert claims(study)[-1][:2] == claims(study)[-2][:2]


def test_a_worker_that_falls_generations_behind_still_sees_who_took_its_slot(
    new_study, sphere, race
):
    study = new_study()
    study.optimize(sphere, n_trials=5)
    race(lambda: second_worker(study).optimize(sphere, n_trials=40))
    study.optimize(sphere, n_trials=1)
    assert len(set(claims(study))) == 45


def test_workers_that_fork_rejoin_and_lose_no_result(new_study, sphere, race, engine_of):
    study = new_study()
    study.optimize(sphere, n_trials=5)
    other = second_worker(study)

    pending = other.ask()
    sphere(pending)
    better = study.trials[0]
    better.params["a"], better.value = 1.0, -1.0
    study.add_trial(better)

    def overtake():
        other.tell(pending, -2.0)
        other.optimize(sphere, n_trials=1)

    # The workers see different new bests, and so each opens a generation of its own.
    race(overtake)
    study.optimize(sphere, n_trials=1)
    assert claims(study)[-1][1] != claims(study)[-2][1]

    for worker in (study, other):
        sphere(worker.ask())
    ours, theirs = claims(study)[-2:]
    assert ours[:2] == theirs[:2]
    assert ours[2] != theirs[2]
    engine = engine_of(study)
    assert (engine.nfev, engine.best.value) == (9, -2.0)


@pytest.mark.filterwarnings("error")
def test_a_read_that_shows_a_tag_before_its_results(new_study, sphere, params_of, monkeypatch):
    whole, study = new_study(), new_study()
    whole.optimize(sphere, n_trials=20)
    study.optimize(sphere, n_trials=10)
    unfinished = study.trials[8]
    unfinished.state, unfinished.values = TrialState.RUNNING, None
    stale, get_trial = {8: unfinished}, study._storage.get_trial
    monkeypatch.setattr(study._storage, "get_trial", lambda i: stale.pop(i, None) or get_trial(i))
    second_worker(study).optimize(sphere, n_trials=10)
    assert not stale
    assert params_of(study) == params_of(whole)
