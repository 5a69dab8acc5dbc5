"""`earlier` is used, or it is an error."""

import numpy as np
import optuna
import pandas as pd
import pytest

from qcom_adapters import AutoSettings, Categorical, QCOMSampler, QCOMStrategy, Real

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(experimental|deprecated|Choices for)")

SPACE = {"rate": Real(0, 1), "depth": Real(0, 9)}
TABLE = pd.DataFrame({"rate": [0.9, 0.25], "depth": [1, 7], "loss": [2, 1]})
LAYERS = [(8,), (8, 8), None]


@pytest.mark.parametrize("x0", [None, {"rate": 0.1, "depth": 1}], ids=["alone", "with x0"])
@pytest.mark.parametrize("search", ["swarm", "cloud", "annealing"])
def test_every_search_begins_with_the_best_point_of_each_study(search, x0):
    earlier = [(TABLE, TABLE["loss"]), ([{"rate": 0.75, "depth": 12}], [0])]
    strategy = QCOMStrategy(
        SPACE, 500, x0=x0, seed=0, settings=AutoSettings(search=search), earlier=earlier
    )
    wanted = [x0] * bool(x0) + [{"rate": 0.25, "depth": 7}, {"rate": 0.75, "depth": 9}]
    assert QCOMStrategy.from_state(strategy.to_state()).ask(len(wanted)).x == wanted


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.rename(columns={"depth": "detph"}), "lacks 'depth', and has 'detph': rename"),
        (TABLE.assign(rate=["0,9", "0,25"]), r"(?s)\[1\], '0,25' is no value.*\[0\], '0,9'"),
        (TABLE.assign(loss=["2", "1,5"]), r"values\[1\]='1,5' is text"),
    ],
)
def test_a_slip_in_a_table_is_refused(table, message):
    for earlier in (table, table["loss"]), [(table.to_dict("records"), table["loss"])]:
        with pytest.raises(ValueError, match=message):
            QCOMStrategy(SPACE, earlier=earlier)


def test_parameters_that_differ_in_a_number_are_no_slip():
    space, earlier = {**SPACE, "units_2": Real(0, 1)}, (TABLE.assign(units_3=0), TABLE["loss"])
    assert QCOMStrategy(space, seed=0, earlier=earlier).ask(1).x[0]["rate"] == 0.25


def first_trial(objective, earlier):
    study = optuna.create_study(sampler=QCOMSampler(seed=0, earlier=earlier))
    study.optimize(objective, n_trials=1)
    return study.trials[0].params


@pytest.mark.slow
@pytest.mark.parametrize("best", LAYERS[1:], ids=str)
def test_categories_survive_a_database_and_a_data_frame(best, tmp_path):
    def objective(trial, choices=LAYERS):
        trial.suggest_float("value", 0, 1)
        return choices.index(trial.suggest_categorical("layers", choices)) != LAYERS.index(best)

    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path}/old.db")
    stored, as_stored = optuna.create_study(storage=storage), [[8], [8, 8], None]
    for layers in as_stored:
        stored.enqueue_trial({"layers": layers, "value": 0.25})
    stored.optimize(lambda trial: objective(trial, as_stored), n_trials=3)
    space, wanted = (
        {"layers": Categorical(LAYERS), "value": (0, 1)},
        {"layers": best, "value": 0.25},
    )
    for earlier in stored, (table := stored.trials_dataframe(), table["value"]):
        assert QCOMStrategy(space, seed=0, earlier=[earlier]).ask(1).x == [wanted]
        assert first_trial(objective, [earlier]) == wanted
    storage.engine.dispose()


def test_trials_that_broke_a_constraint_or_were_never_checked_are_no_hints():
    def objective(trial):
        return trial.suggest_float("x", 0, 10)

    old = optuna.create_study()
    for x in 1, 0, 5, 8:
        old.enqueue_trial({"x": x})
    old.optimize(objective, n_trials=1)
    old.sampler = optuna.samplers.TPESampler(constraints_func=lambda t: [5 - t.params["x"]])
    old.optimize(objective, n_trials=3)
    assert np.isclose(first_trial(objective, [old])["x"], 5)
