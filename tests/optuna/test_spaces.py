"""Every kind of distribution, and spaces that are conditional, changing or declared."""

import json
import math
import runpy
from pathlib import Path

import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from qcom_adapters import AutoSettings, QCOMSampler

WORKERS = runpy.run_path(str(Path(__file__).with_name("workers.py")))

pytestmark = pytest.mark.filterwarnings(
    "ignore::optuna.exceptions.ExperimentalWarning", "ignore:Choices for a categorical"
)


def stored_bytes(study):
    return sum(len(json.dumps(trial.system_attrs)) for trial in study.get_trials(deepcopy=False))


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_candidates_on_the_walls_are_accepted_by_optuna(new_study, direction):
    space = {
        "log": FloatDistribution(1e-7, 0.3, log=True),
        "step": FloatDistribution(-10.2, 10.2, step=0.1),
        "far step": FloatDistribution(1000.1, 1000.9, step=0.1),
        "int": IntDistribution(-7, 8, step=3),
        "log int": IntDistribution(1, 1000, log=True),
        "category": CategoricalDistribution([0, 1, 2]),
    }
    study = new_study(direction=direction, search_space=space)
    for _ in range(60):
        trial = study.ask(space)
        assert trial.params == trial.relative_params or trial.number == 0
        study.tell(trial, sum(trial.params.values()))
    assert any(trial.params["log"] in (1e-7, 0.3) for trial in study.trials)


@pytest.mark.long
@pytest.mark.parametrize(
    "choices", [(None, True, "a", 2.5, math.nan), ((1, 2), (3,), len, math.inf)], ids=repr
)
@pytest.mark.parametrize("declared", [False, True])
def test_categories_arrive_as_given_also_after_a_resume(new_study, choices, declared):
    def objective(trial):
        choice = trial.suggest_categorical("choice", choices)
        index = [repr(c) for c in choices].index(repr(choice))
        return index + trial.suggest_float("x", 0, 1)

    space = {"choice": CategoricalDistribution(choices), "x": FloatDistribution(0, 1)}
    whole, resumed = (new_study(search_space=space if declared else None) for _ in range(2))
    whole.optimize(objective, n_trials=40)
    resumed.optimize(objective, n_trials=20)
    resumed.sampler = QCOMSampler(search_space=space if declared else None)
    resumed.optimize(objective, n_trials=20)
    assert [t.value for t in resumed.trials] == [t.value for t in whole.trials]
    assert whole.best_params["choice"] is choices[0]


@pytest.mark.slow
@pytest.mark.parametrize("shared_storage", ["sqlite", "journal"], indirect=True)
def test_tuple_categories_in_a_storage_that_gives_back_lists(new_study, params_of, shared_storage):
    def objective(trial):
        layers = trial.suggest_categorical("layers", [(32,), (64, 64), (8, (4, 2))])
        assert isinstance(layers, tuple)
        return len(layers) + trial.suggest_float("x", 0, 1)

    location, name = shared_storage
    whole = new_study()
    whole.optimize(objective, n_trials=12)
    for _ in range(2):
        storage = WORKERS["open_storage"](location)
        study = optuna.create_study(
            storage=storage, study_name=name, load_if_exists=True, sampler=QCOMSampler(seed=0)
        )
        study.optimize(objective, n_trials=6)
    assert json.dumps(params_of(study)) == json.dumps(params_of(whole))


@pytest.mark.slow
@pytest.mark.parametrize(
    "other",
    [
        CategoricalDistribution([2, 1]),
        CategoricalDistribution([1]),
        CategoricalDistribution([1, 2, 3, 4, 5]),
        IntDistribution(1, 2),
        FloatDistribution(0.5, 2.5, log=True),
    ],
    ids=str,
)
@pytest.mark.parametrize("earlier_trials", [0, 5])
def test_an_added_trial_with_another_distribution(new_study, other, earlier_trials):
    def objective(trial):
        return -trial.suggest_categorical("h", [1, 2, 3]) + trial.suggest_float("x", 0, 1)

    study = new_study()
    study.optimize(objective, n_trials=earlier_trials)
    study.add_trial(optuna.create_trial(params={"h": 1}, distributions={"h": other}, value=0))
    study.optimize(objective, n_trials=18)
    assert study.best_value < -2.9


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(-1e12, 1e12), (-5, 1e18), (-1e308, 1e308)])
def test_ranges_that_mean_none_get_their_scale_from_a_start(new_study, low, high):
    study = new_study()
    study.enqueue_trial({"a": 1.0, "b": 1.0})
    study.optimize(lambda t: sum((t.suggest_float(n, low, high) - 3) ** 2 for n in "ab"), 60)
    assert study.best_value < 0.01


def test_a_declared_space_may_narrow_the_categories(new_study):
    study = new_study(search_space={"h": CategoricalDistribution(["b", "c"])})
    study.optimize(lambda t: ord(t.suggest_categorical("h", ["a", "b", "c"])), n_trials=2)
    assert {trial.params["h"] for trial in study.trials} == {"b", "c"}


def model_selection(trial):
    if trial.suggest_categorical("model", ["svm", "forest"]) == "svm":
        return (trial.suggest_float("c", -5, 5) - 2) ** 2 + (
            trial.suggest_float("g", -5, 5) + 1
        ) ** 2
    return 20 + abs(trial.suggest_int("depth", 1, 30) - 20)


def test_a_conditional_space_is_searched_as_the_union(new_study, logged):
    study = new_study()
    study.optimize(model_selection, n_trials=100)
    trial = study.ask()
    assert trial.relative_params.keys() == {"model", "c", "g", "depth"}
    assert study.best_value < 0.05
    late = {"model", "c", "g", "depth"} - study.trials[0].params.keys()
    assert sorted(message.split("`")[1] for message in logged) == sorted(late)


def test_a_new_parameter_keeps_the_incumbent(new_study, sphere, strategy_of):
    study = new_study()
    study.optimize(sphere, n_trials=40)
    best = study.best_trial
    study.optimize(lambda t: sphere(t) + 1 + t.suggest_float("e", 0, 1), n_trials=2)
    strategy = strategy_of(study)
    assert strategy.n_variables == 5
    assert strategy.best.fun == best.value
    assert strategy.best.x[:4].tolist() == pytest.approx(list(best.params.values()))


CHURN = {
    "a new name in each trial": lambda t: t.suggest_float(f"tag{t.number}", 0, 1),
    "new names of each kind": lambda t: (
        t.suggest_int(f"n{t.number}", 0, 3),
        t.suggest_categorical(f"c{t.number}", ["a", "b"]),
    ),
    "names that last five trials": lambda t: t.suggest_float(f"tag{t.number // 5}", 0, 1),
    "a range that grows": lambda t: t.suggest_int("size", 0, 20 + t.number),
    "a range that slides": lambda t: t.suggest_float("time", t.number, t.number + 1),
    "a constant that changes": lambda t: t.suggest_int("fold", t.number % 7, t.number % 7),
}


@pytest.mark.long
@pytest.mark.parametrize("churn", CHURN)
def test_a_space_that_never_settles_spoils_neither_search_nor_storage(new_study, sphere, churn):
    def objective(trial):
        CHURN[churn](trial)
        return sphere(trial)

    plain, study = new_study(), new_study(warn_independent_sampling=False)
    plain.optimize(sphere, n_trials=2)
    study.optimize(objective, n_trials=60)
    assert study.best_value < 0.05
    study.optimize(objective, n_trials=40)
    early = stored_bytes(study)
    study.optimize(objective, n_trials=100)
    assert stored_bytes(study) < 2 * early < 2 * 40 * stored_bytes(plain)


def test_a_parameter_that_is_no_longer_used_leaves_the_search(new_study, sphere):
    study = new_study()
    study.optimize(lambda t: sphere(t) + t.suggest_float("old", 0, 1), n_trials=5)
    study.optimize(sphere, n_trials=12)
    assert study.ask().relative_params.keys() == set("abcd")


def bowl(low, high):
    return lambda t: (
        (t.suggest_float("x", low, high) - 3) ** 2 + (t.suggest_float("y", 0, 9) - 1) ** 2
    )


@pytest.mark.parametrize(("low", "high"), [(2, 4), (-50, 50)])
def test_a_changed_range_keeps_the_incumbent(new_study, strategy_of, logged, low, high):
    study = new_study()
    study.optimize(bowl(0, 10), n_trials=30)
    study.optimize(bowl(low, high), n_trials=2)
    strategy = strategy_of(study)
    assert (strategy.variables.low[0], strategy.variables.high[0]) == (low, high)
    assert strategy.best.fun == study.best_value
    assert logged == []


def test_a_range_that_excludes_the_incumbent_starts_next_to_it(new_study, strategy_of):
    study = new_study()
    study.optimize(bowl(0, 10), n_trials=30)
    best = study.best_params
    study.optimize(bowl(20, 30), n_trials=10)
    assert any(t.params == pytest.approx({"x": 20, "y": best["y"]}) for t in study.trials[30:])
    assert strategy_of(study).best.fun >= 17**2


@pytest.mark.long
@pytest.mark.parametrize("kind", ["float", "int"])
def test_a_range_that_depends_on_another_parameter(new_study, last_snapshot, logged, kind):
    def objective(trial):
        suggest = getattr(trial, f"suggest_{kind}")
        a = suggest("a", 1, 100)
        b = suggest("b", 0, a)
        assert 0 <= b <= a
        return (a - 70) ** 2 + (b - 20) ** 2

    study = new_study()
    study.optimize(objective, n_trials=100)
    assert study.best_value <= 1
    study.optimize(objective, n_trials=100)
    assert last_snapshot(study)["progress"]["starts"] <= 12
    assert logged == []


@pytest.mark.slow
def test_one_name_on_two_grids(new_study):
    def objective(trial):
        if trial.suggest_categorical("odd", [False, True]):
            n, x = trial.suggest_int("n", 1, 21, step=2), trial.suggest_float("x", 1, 2, step=0.25)
        else:
            n, x = trial.suggest_int("n", 0, 30, step=3), trial.suggest_float("x", 0, 3, step=0.5)
        return abs(n - 13) + abs(x - 1.25)

    study = new_study()
    study.optimize(objective, n_trials=150)
    for trial in study.trials:
        trial._validate()
    assert study.best_value == 0


def test_a_declared_space_is_searched_from_the_first_trial_and_alone(new_study, logged):
    def objective(trial):
        return trial.suggest_float("x", 0, 1) + trial.suggest_float("other", 0, 1)

    study = new_study(search_space={"x": FloatDistribution(0, 1)})
    study.optimize(objective, n_trials=10)
    assert all("qcom:tag" in trial.system_attrs for trial in study.trials)
    assert len({trial.params["other"] for trial in study.trials}) == 10
    (message,) = logged
    assert "`other`" in message
    assert "search_space" in message


def test_a_declared_space_replaces_the_stored_one(new_study, sphere):
    study = new_study()
    study.optimize(sphere, n_trials=10)
    study.sampler = QCOMSampler(search_space={"a": FloatDistribution(1, 2)})
    study.optimize(sphere, n_trials=10)
    assert all(1 <= trial.params["a"] <= 2 for trial in study.trials[10:])


def test_the_independent_sampler_gets_its_parameters_and_hooks(new_study, logged):
    calls = []

    class Independent(optuna.samplers.RandomSampler):
        def sample_independent(self, study, trial, name, distribution):
            calls.append(name)
            return 0.25

        def before_trial(self, *_):
            calls.append("before")

        def after_trial(self, *_):
            calls.append("after")

        def reseed_rng(self):
            calls.append("reseed")

    study = new_study(
        search_space={"x": FloatDistribution(0, 1)},
        independent_sampler=Independent(),
        warn_independent_sampling=False,
    )
    study.optimize(lambda t: t.suggest_float("x", 0, 1) + t.suggest_float("y", 0, 1), n_trials=1)
    study.sampler.reseed_rng()
    assert calls == ["before", "y", "after", "reseed"]
    assert study.best_params["y"] == 0.25
    assert logged == []


def coupled(trial, a=None):
    """For any `a`, the least value is a², at b = a and c = -a / 2."""
    a = trial.suggest_float("a", *((-5, 5) if a is None else (a, a)))
    b, c = trial.suggest_float("b", -5, 5), trial.suggest_float("c", -5, 5)
    return a**2 + (b - a) ** 2 + (c + a / 2) ** 2


@pytest.mark.long
@pytest.mark.parametrize("way", ["PartialFixedSampler", "range", "enqueue_trial"])
def test_a_fixed_parameter_frees_the_search_from_a_best_out_of_reach(new_study, way):
    study = new_study()
    sampler = study.sampler
    study.optimize(coupled, n_trials=30)
    for a in (4, -3):
        for _ in range(50 * (way == "enqueue_trial")):
            study.enqueue_trial({"a": a})
        if way == "PartialFixedSampler":
            study.sampler = optuna.samplers.PartialFixedSampler({"a": a}, sampler)
        study.optimize(
            lambda trial, a=a: coupled(trial, a if way == "range" else None), n_trials=50
        )
        assert {trial.params["a"] for trial in study.trials[-50:]} == {a}
        assert min(trial.value for trial in study.trials[-50:]) < a**2 + 0.1
    study.sampler = sampler
    study.optimize(coupled, n_trials=20)
    assert min(trial.value for trial in study.trials[-20:]) < 1


def test_a_fixed_category_and_then_nothing_left_to_search(new_study):
    study = new_study()
    sampler = study.sampler
    study.optimize(model_selection, n_trials=30)
    study.sampler = optuna.samplers.PartialFixedSampler({"model": "forest"}, sampler)
    study.optimize(model_selection, n_trials=20)
    assert min(trial.value for trial in study.trials[30:]) == 20
    everything = {"model": "svm", "c": 2, "g": -1, "depth": 3}
    study.sampler = optuna.samplers.PartialFixedSampler(everything, sampler)
    study.optimize(model_selection, n_trials=2)
    assert study.trials[-1].value == 0


@pytest.mark.slow
def test_the_polish_works_beside_stepped_log_and_inactive_parameters(new_study):
    def objective(trial):
        x, rate = trial.suggest_float("x", -5, 5), trial.suggest_float("rate", 1e-4, 1, log=True)
        step = trial.suggest_float("step", 0.1, 0.9, step=0.1)
        extra = trial.suggest_categorical("extra", [False, True])
        cost = 1 + trial.suggest_float("cost", 0, 1) if extra else 0
        return 100 * (x - 3 * rate) ** 2 + (rate - 0.2) ** 2 + (step - 0.3) ** 2 + cost

    def run(polish):
        study, phases = new_study(settings=AutoSettings(search="descent", polish=polish)), set()
        for _ in range(20):
            study.optimize(objective, n_trials=20)
            with study.sampler._planner(study) as planner:  # a snapshot holds no trace
                phases.update(planner._worker.search.strategy.result().trace["phase"])
        return study.best_value, "polish" in phases

    (polished, has_polish), (rough, rough_has_polish) = run(True), run(False)
    assert (has_polish, rough_has_polish) == (True, False)
    assert polished < rough / 100
