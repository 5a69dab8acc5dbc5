"""What the sampler writes into a study, and what it makes of what it finds there."""

import json
import runpy
from pathlib import Path

import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from qcom_adapters import AutoSettings, QCOMSampler
from qcom_adapters.optuna import _format

HERE = Path(__file__).parent
SAMPLE = runpy.run_path(str(HERE / "make_sample.py"))
SAMPLE_SPACE = {
    "x": FloatDistribution(-5, 5),
    "n": IntDistribution(0, 20),
    "kind": CategoricalDistribution(["a", "b"]),
}
MYSQL_TEXT_BYTES = 65_535


def sample_rows(version=_format.VERSION):
    return json.loads((HERE / "samples" / f"trials_v{version}.json").read_text())


def study_of(rows, name=SAMPLE["STUDY_NAME"], direction="minimize"):
    study = optuna.create_study(study_name=name, direction=direction, sampler=QCOMSampler())
    study.add_trials(optuna.create_trial(distributions=SAMPLE_SPACE, **row) for row in rows)
    return study


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", range(1, _format.VERSION + 1))
def test_the_sample_of_each_version_opens(search_of, engine_of, version):
    study = study_of(sample_rows(version))
    study.optimize(SAMPLE["objective"], n_trials=5)
    engine = engine_of(study)
    assert (engine.budget, engine.nfev, engine.best.value) == (100, 13, study.best_value)
    assert search_of(study).progress.seed == 5


def test_the_sample_has_the_fields_that_are_written_today(new_study):
    study = new_study()
    study.optimize(SAMPLE["objective"], n_trials=2)

    def fields(attrs):
        state = json.loads(attrs["qcom:state:0"])
        return [set(part) for part in (attrs["qcom:tag"], state, state["progress"], state["space"])]

    assert fields(study.trials[1].system_attrs) == fields(sample_rows()[1]["system_attrs"])


def test_a_newer_format_is_refused_each_time():
    rows = sample_rows()
    rows[-1]["system_attrs"]["qcom:tag"] = {"version": _format.VERSION + 1}
    study = study_of(rows)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"Trial 7 of study 'sample'.*newer.*Upgrade"):
            SAMPLE["objective"](study.ask())


@pytest.mark.parametrize("damage", ["cut", "gone", "unknown trial"])
def test_a_damaged_search_goes_on_from_the_best_trial(engine_of, damage):
    rows = sample_rows()
    attrs = rows[1]["system_attrs"]
    if damage == "cut":
        attrs["qcom:state:0"] = attrs["qcom:state:0"][:-9]
    elif damage == "gone":
        del attrs["qcom:state:0"]
    else:
        for row in rows[1:]:
            row["system_attrs"]["qcom:tag"]["replay"] = [[500, 501]]
    study = study_of(rows)
    with pytest.warns(UserWarning, match="trial 1 of study 'sample' is damaged") as caught:
        study.optimize(SAMPLE["objective"], n_trials=3)
    assert len(caught) == 1
    assert engine_of(study).best.value == study.best_value


@pytest.mark.parametrize("tag", ["text", [], {}, {"version": 1}, {"version": None}])
def test_a_damaged_tag_is_passed_over(engine_of, tag):
    rows = sample_rows()
    rows[-1]["system_attrs"]["qcom:tag"] = tag
    study = study_of(rows)
    study.optimize(SAMPLE["objective"], n_trials=2)
    assert engine_of(study).nfev == 10


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", ["name", "direction", "numbers"])
def test_trials_copied_into_another_study_bring_only_their_results(engine_of, change):
    rows = sample_rows()
    study = study_of(
        rows[::-1] if change == "numbers" else rows,
        name="other" if change == "name" else "sample",
        direction="maximize" if change == "direction" else "minimize",
    )
    engine = engine_of(study)
    assert engine.budget is None
    assert abs(engine.best.value) == study.best_value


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


def test_a_large_state_is_cut_into_attributes_that_mysql_can_hold(new_study, engine_of):
    space = {'ü"' * 40 + str(i): FloatDistribution(0, 1) for i in range(150)}
    study = new_study(search_space=space, settings=AutoSettings(n_points=20))
    study.tell(study.ask(space), 1.0)
    attrs = study.trials[0].system_attrs
    assert "qcom:state:2" in attrs
    assert (
        max(len(json.dumps(value, allow_nan=False)) for value in attrs.values()) < MYSQL_TEXT_BYTES
    )
    assert engine_of(study).settings.n_points == 20


def test_a_new_sampler_before_any_trial_changes_nothing(new_study, params_of):
    def objective(trial):
        value = (trial.suggest_float("x", -5, 5) - 1) ** 2
        if trial.number > 20:
            value += trial.suggest_float("late", 0, 1 if trial.number < 30 else 2)
        trial.report(value, 0)
        if trial.number % 7 == 3:
            raise optuna.TrialPruned
        return value

    whole, broken = new_study(n_trials=120), new_study(n_trials=120)
    whole.optimize(objective, n_trials=130)
    broken.optimize(objective, n_trials=2)
    for _ in range(128):
        broken.sampler = QCOMSampler()
        broken.optimize(objective, n_trials=1)
    assert params_of(broken) == params_of(whole)


def test_few_trials_carry_a_snapshot_and_none_is_read_twice(new_study, sphere, monkeypatch):
    study = new_study()
    study.optimize(sphere, n_trials=200)
    assert sum("qcom:state:0" in trial.system_attrs for trial in study.trials) <= 6
    storage, ids = study._storage, set()
    get_trial = storage.get_trial
    monkeypatch.setattr(storage, "get_trial", lambda i: (ids.add(i), get_trial(i))[1])
    study.optimize(sphere, n_trials=1)
    assert ids == {0, 199, 200}  # the first shows whether this is still the same study


def test_trial_ids_need_not_be_trial_numbers(new_study, sphere, params_of):
    storage = optuna.storages.InMemoryStorage()
    alone, shared, neighbour = new_study(), new_study(storage=storage), new_study(storage=storage)
    alone.optimize(sphere, n_trials=15)
    shared.optimize(sphere, n_trials=15, callbacks=[lambda *_: neighbour.ask()])
    assert params_of(shared) == params_of(alone)
