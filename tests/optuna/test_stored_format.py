"""What the sampler writes into a study, and what it makes of what it finds there."""

import copy
import json
import random
import runpy
import tracemalloc
import warnings
import zlib
from pathlib import Path

import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from qcom_adapters import AutoSettings, QCOMSampler, QCOMStrategy

HERE = Path(__file__).parent
SAMPLE = runpy.run_path(str(HERE / "make_sample.py"))
SAMPLE_SPACE = {
    "x": FloatDistribution(-5, 5),
    "n": IntDistribution(0, 20),
    "kind": CategoricalDistribution(["a", "b"]),
}
VERSION = 4
MYSQL_TEXT_BYTES = 65_535


def sample_rows(version=VERSION):
    return json.loads((HERE / "samples" / f"trials_v{version}.json").read_text())


def study_of(rows, name=SAMPLE["STUDY_NAME"], direction="minimize"):
    study = optuna.create_study(study_name=name, direction=direction, sampler=QCOMSampler())
    study.add_trials(optuna.create_trial(distributions=SAMPLE_SPACE, **row) for row in rows)
    return study


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_the_sample_of_each_version_opens(last_snapshot, strategy_of, version):
    study = study_of(sample_rows(version))
    study.optimize(SAMPLE["objective"], n_trials=5)
    assert QCOMStrategy.from_state(last_snapshot(study)["strategy"]).budget == 100
    strategy = strategy_of(study)
    assert (strategy.seed, strategy.nfev, strategy.best.fun) == (5, 13, study.best_value)


def test_the_sample_has_the_fields_that_are_written_today(new_study):
    study = new_study()
    study.optimize(SAMPLE["objective"], n_trials=2)

    def fields(attrs):
        state = json.loads(attrs["qcom:state:0"])
        return [set(part) for part in (attrs["qcom:tag"], state, state["progress"])]

    assert fields(study.trials[1].system_attrs) == fields(sample_rows()[1]["system_attrs"])


def test_a_newer_format_is_refused_each_time():
    rows = sample_rows()
    rows[-1]["system_attrs"]["qcom:tag"] = {"version": VERSION + 1}
    study = study_of(rows)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"Trial 7 of study 'sample'.*newer.*Upgrade"):
            SAMPLE["objective"](study.ask())


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("damage", ["cut", "gone", "slot", "text", "empty"])
def test_a_damaged_search_warns_once_and_goes_on_from_the_trials(strategy_of, version, damage):
    rows = sample_rows(version)
    holder, last = rows[1]["system_attrs"], rows[-1]["system_attrs"]
    if damage == "cut":
        holder["qcom:state:0"] = holder["qcom:state:0"][:-9]
    elif damage == "gone":
        del holder["qcom:state:0"]
    else:
        damaged = {"slot": last["qcom:tag"] | {"slot": 10**9}, "text": "text", "empty": {}}
        last["qcom:tag"] = damaged[damage]
    study = study_of(rows)
    with pytest.warns(UserWarning, match="study 'sample' is damaged") as caught:
        study.optimize(SAMPLE["objective"], n_trials=3)
    assert len(caught) == 1
    strategy = strategy_of(study)
    assert (strategy.nfev, strategy.best.fun) == (11, study.best_value)
    assert strategy.seed == 5 or damage in ("cut", "gone")


def places(value, path=()):
    """The path to each field of a JSON value."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield (*path, key)
            yield from places(item, (*path, key))


def sign_anew(rows, state):
    """Stores the state in the sample with checksums that match, as a faulty writer would."""
    attrs = rows[1]["system_attrs"]
    attrs["qcom:state:0"] = json.dumps(state)
    checksum = zlib.crc32(attrs["qcom:state:0"].encode())
    for tag in (row["system_attrs"]["qcom:tag"] for row in rows[1:]):
        if tag["version"] == 1:
            tag["snapshot"] = [1, checksum]
        elif tag["snapshot"] is not None:
            tag["snapshot"] = checksum
            sign_tag(tag)


def sign_tag(tag):
    tag["checksum"] = zlib.crc32(json.dumps([list(tag.values())[:-3]]).encode())


def peak_bytes(function, *args):
    tracemalloc.start()
    try:
        function(*args)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


MEMORY_CAP = 50 * 10**6
N_ODD_VALUES = 2
ODD_VALUES = [None, -1, 0, 5, 10**9, 0.5, True, "x", [], {}, [[0, 10**9]], "deleted"]


@pytest.mark.long
@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("part", ["tag", "snapshot"])
def test_any_one_changed_field_works_or_warns_and_never_fails_later(version, part):
    rng, sound = random.Random(0), sample_rows(version)
    whole = {"tag": sound[-1]["system_attrs"]["qcom:tag"]}
    whole["snapshot"] = json.loads(sound[1]["system_attrs"]["qcom:state:0"])
    # The core's own tests change each field of a strategy.
    ours = [p for p in places(whole[part]) if p[0] not in ("strategy", "engine") or len(p) == 1]
    for *path, last in ours:
        for odd in rng.sample(ODD_VALUES, N_ODD_VALUES):
            rows, changed = copy.deepcopy(sound), copy.deepcopy(whole[part])
            holder = changed
            for key in path:
                holder = holder[key]
            holder[last] = odd
            if odd == "deleted":
                del holder[last]
            if part == "snapshot":
                sign_anew(rows, changed)
            else:
                rows[-1]["system_attrs"]["qcom:tag"] = changed
                if version > 1 and rng.random() < 0.7:
                    sign_tag(changed)
            study = study_of(rows)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The search stored in study")
                if last == "version" and odd in (4, 10**9):
                    with pytest.raises(ValueError, match="Upgrade"):
                        study.optimize(SAMPLE["objective"], n_trials=1)
                else:
                    assert peak_bytes(study.optimize, SAMPLE["objective"], 1) < MEMORY_CAP
                    study.optimize(SAMPLE["objective"], n_trials=2)
            assert [t.system_attrs for t in study.trials[:8]] == [r["system_attrs"] for r in rows]


@pytest.mark.parametrize("odd", [None, "x", [1]])
def test_a_damaged_count_of_a_running_trial_warns(last_snapshot, new_study, odd):
    original = new_study(study_name="sample", search_space=SAMPLE_SPACE)
    SAMPLE["objective"](original.ask())
    original.sampler = QCOMSampler(n_trials=50)  # which makes the next trial store a snapshot
    original.optimize(SAMPLE["objective"], n_trials=1)
    trials, state = original.trials, last_snapshot(original)
    state["progress"]["pending"][0][2] = odd
    sign_anew([{"system_attrs": trial.system_attrs} for trial in trials], state)
    study = new_study(study_name="sample")
    study.add_trials(trials)
    with pytest.warns(UserWarning, match="damaged"):
        study.optimize(SAMPLE["objective"], n_trials=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", ["name", "direction", "numbers"])
def test_trials_copied_into_another_study_bring_only_their_results(last_snapshot, change):
    rows = sample_rows()
    study = study_of(
        rows[::-1] if change == "numbers" else rows,
        name="other" if change == "name" else "sample",
        direction="maximize" if change == "direction" else "minimize",
    )
    best = study.best_value
    study.optimize(SAMPLE["objective"], n_trials=1)
    strategy = QCOMStrategy.from_state(last_snapshot(study)["strategy"])
    assert (strategy.budget, strategy.nfev, abs(strategy.best.fun)) == (None, 8, best)


@pytest.mark.filterwarnings("error")
def test_copy_study_under_the_same_name_carries_the_search_over(
    new_study, sphere, params_of, tmp_path
):
    memory, database = optuna.storages.InMemoryStorage(), f"sqlite:///{tmp_path}/copy.db"
    original = new_study(storage=memory, study_name="moved")
    original.optimize(sphere, n_trials=10)
    optuna.copy_study(from_study_name="moved", from_storage=memory, to_storage=database)
    copy = optuna.load_study(study_name="moved", storage=database, sampler=QCOMSampler())
    for study in original, copy:
        study.optimize(sphere, n_trials=8)
    assert params_of(copy) == params_of(original)


def test_a_large_state_is_cut_into_attributes_that_mysql_can_hold(new_study, strategy_of):
    space = {'ü"' * 40 + str(i): FloatDistribution(0, 1) for i in range(150)}
    study = new_study(search_space=space, settings=AutoSettings(search="annealing", n_points=20))
    study.tell(study.ask(space), 1.0)
    attrs = study.trials[0].system_attrs
    assert "qcom:state:1" in attrs
    assert (
        max(len(json.dumps(value, allow_nan=False)) for value in attrs.values()) < MYSQL_TEXT_BYTES
    )
    assert strategy_of(study).settings.n_points == 20


@pytest.mark.long
def test_a_new_sampler_before_any_trial_changes_nothing(new_study, params_of):
    def objective(trial):
        value = (trial.suggest_float("x", -5, 5) - 1) ** 2
        if trial.number > 20:
            value += trial.suggest_float("late", 0, 1 if trial.number < 30 else 2)
        trial.report(value, 0)
        if trial.number % 7 == 3:
            raise optuna.TrialPruned
        return value

    whole, broken = new_study(n_trials=80), new_study(n_trials=80)
    whole.optimize(objective, n_trials=90)
    broken.optimize(objective, n_trials=2)
    for _ in range(88):
        broken.sampler = QCOMSampler()
        broken.optimize(objective, n_trials=1)
    assert params_of(broken) == params_of(whole)


@pytest.mark.slow
def test_the_bytes_stay_flat_and_no_finished_trial_is_read_twice(new_study, sphere):
    ids = set()

    class Watched(optuna.storages.InMemoryStorage):
        def get_trial(self, trial_id):
            ids.add(trial_id)
            return super().get_trial(trial_id)

    study = new_study(storage=Watched(), settings=AutoSettings(search="descent"))
    study.optimize(sphere, n_trials=600)
    sizes = [len(json.dumps(trial.system_attrs)) for trial in study.get_trials(deepcopy=False)]
    assert sum(sizes[400:]) < 1.25 * sum(sizes[:200]) < 200 * 600
    ids.clear()
    study.optimize(sphere, n_trials=1)
    assert ids == {0, 599, 600}  # the first shows whether this is still the same study


def test_trial_ids_need_not_be_trial_numbers(new_study, sphere, params_of):
    storage = optuna.storages.InMemoryStorage()
    alone, shared, neighbour = new_study(), new_study(storage=storage), new_study(storage=storage)
    alone.optimize(sphere, n_trials=15)
    shared.optimize(sphere, n_trials=15, callbacks=[lambda *_: neighbour.ask()])
    assert params_of(shared) == params_of(alone)
