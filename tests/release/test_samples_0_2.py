"""All that 0.2.0 stored opens whole and runs on: the paper's runs exactly, others on a new plan."""

import json
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import optuna
import pytest
import skopt
from sklearn.datasets import load_iris

from qcom_adapters import AutoSettings, PaperSettings, QCOMSampler, QCOMStrategy
from qcom_adapters.core import for_host
from qcom_adapters.nevergrad import MQCOM

writer = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("make_samples_0_2.py"))))
CASES, NAMES, listed = writer.CASES, writer.NAMES, writer.listed
MORE = 6

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


def assert_reports_the_same(strategy, reported):
    for name, value in writer.result_of(strategy).items():
        if name == "recommended_x" and reported.noisy:
            # With no average stored, the bet is a model's, and a release may bring a better model.
            slack = 0.5 if strategy.settings.search is None else 1e-12
            assert value == pytest.approx(reported.recommended_x, abs=slack)
        else:
            assert value == getattr(reported, name), name
    assert strategy.pending.ids.tolist() == reported.keys
    assert list(map(listed, strategy.pending.x)) == reported.pending


def run_on(host, keys, reported):
    """Tells what was pending, and goes on. Returns the number of results that it told."""
    for key, point in zip(keys, reported.pending, strict=True):
        host.finish(key, point)
    if hasattr(reported, "next"):  # The paper's run must take the very path that it would have.
        points = [host.step() for _ in reported.next]
        np.testing.assert_allclose(points, reported.next, rtol=1e-6)
    else:
        points = [host.step() for _ in range(MORE)]
        assert len(set(map(tuple, points))) > MORE / 2
        assert max(abs(point[0]) for point in points) <= 5
    return len(keys) + len(points)


def study_of(path, case):
    host, stored = writer.Optuna.new(case, seed=None), json.loads(path.read_text())
    space = {k: optuna.distributions.json_to_distribution(v) for k, v in stored["space"].items()}
    host.optimizer.add_trials(
        optuna.create_trial(
            state=optuna.trial.TrialState[row["state"]],
            params=row["params"],
            values=row["values"],
            distributions=space,
            system_attrs=row["attrs"],
        )
        for row in stored["trials"]
    )
    return host


@pytest.mark.parametrize("name", NAMES["checkpoint"])
def test_a_checkpoint(sample, name):
    path, reported = sample("0.2.0/checkpoint", name)
    strategy = QCOMStrategy.load(path)
    assert_reports_the_same(strategy, reported)
    strategy.save(path)
    strategy = QCOMStrategy.load(path)
    assert_reports_the_same(strategy, reported)
    assert strategy.settings == (CASES[name].settings or AutoSettings())
    told = run_on(writer.Checkpoint(CASES[name], strategy), reported.keys, reported)
    assert (strategy.nfev, len(strategy.pending)) == (reported.nfev + told, 0)


@pytest.mark.parametrize("name", NAMES["nevergrad"])
def test_a_nevergrad_dump(sample, name):
    path, reported = sample("0.2.0/nevergrad", name)
    host = writer.Nevergrad(CASES[name], MQCOM.load(path))
    with path.open("rb") as file:
        pickle.load(file)
        out = pickle.load(file)
    assert host.report() == {key: getattr(reported, key) for key in host.report()}
    told = run_on(host, out, reported)
    assert host.optimizer.num_tell == reported.counts[1] + told


@pytest.mark.parametrize("name", NAMES["skopt"])
def test_a_skopt_dump(sample, name):
    path, reported = sample("0.2.0/skopt", name)
    optimizer, saved = skopt.load(path)
    for result in (saved, optimizer.get_result()):
        assert (result.x, result.fun) == (reported.x, reported.fun)
        assert result.recommended_x == pytest.approx(reported.recommended_x)
        assert (len(result.x_iters), np.isinf(result.func_vals).sum()) == (reported.nfev, 1)
    told = run_on(writer.Skopt(CASES[name], optimizer), reported.keys, reported)
    assert len(optimizer.Xi) == reported.nfev + told


@pytest.mark.parametrize("name", NAMES["optuna"])
def test_an_optuna_study(sample, name):
    path, reported = sample("0.2.0/optuna", name)
    host = study_of(path, CASES[name])
    study, count = host.optimizer, len(host.optimizer.trials)
    # The trials since the last snapshot are in no stored average. The best one is 0.2 away.
    slack = 0.05 if CASES[name].noise else 0
    assert listed(study.sampler.recommend(study)) == pytest.approx(reported.recommended, abs=slack)
    told = run_on(host, reported.keys, reported)
    assert len(study.trials) == count - len(reported.keys) + told
    strategy = host.strategy()
    assert (strategy.seed, strategy.nfev) == (5, len(study.trials) - 1)
    assert strategy.settings == for_host(CASES[name].settings)


def test_a_new_plan_takes_the_old_plans_trials_as_points_seen(sample):
    """Were they read as its own slots, it would take slopes between unrelated points."""
    host = study_of(sample("0.2.0/optuna", "annealing")[0], CASES["annealing"])
    host.ask()
    *old, new = (trial.system_attrs.get("qcom:tag") for trial in host.optimizer.trials)
    assert new["snapshot"] is not None
    assert all(abs(new["generation"] - tag["generation"]) > 1000 for tag in old if tag)


def test_minimize_goes_on_from_a_checkpoint_and_its_log(sample):
    (_, reported), (log, _) = sample("0.2.0/objects", "run"), sample("0.2.0/objects", "log")
    before = log.read_text()
    assert listed(writer.run_with_log(log.parent, reported.nfev).x) == reported.x
    result = writer.run_with_log(log.parent, reported.nfev + MORE)
    assert result.fun <= reported.fun
    assert log.read_text().startswith(before)
    records = list(map(json.loads, log.read_text().splitlines()))
    assert [record["nfev"] for record in records] == list(range(1, reported.nfev + MORE + 1))
    assert records[-1]["run"] == records[0]["run"]
    assert records[-1].keys() >= records[0].keys()


def test_a_pickled_strategy_and_batch(sample):
    path, reported = sample("0.2.0/objects", "strategy")
    strategy, batch = pickle.loads(path.read_bytes())
    assert_reports_the_same(strategy, reported)
    assert list(map(listed, batch.x)) == reported.pending
    told = run_on(writer.Checkpoint(CASES["named"], strategy), batch.ids, reported)
    assert strategy.nfev == reported.nfev + told


def test_pickled_settings_and_dimensions(sample):
    path, reported = sample("0.2.0/objects", "arguments")
    (auto, paper), (settings, space) = reported.fields, pickle.loads(path.read_bytes())
    assert settings == [AutoSettings(**auto), PaperSettings(**paper)]
    assert space == writer.SPACE


def test_a_pickled_sampler_acts_as_a_new_one_with_its_arguments(sample):
    path, reported = sample("0.2.0/objects", "sampler")
    settings = AutoSettings(radius=reported.radius)
    new = QCOMSampler(reported.n_trials, seed=reported.seed, settings=settings)
    hosts = [
        writer.Optuna(CASES["guided"], optuna.create_study(study_name="s", sampler=sampler))
        for sampler in (pickle.loads(path.read_bytes()), new)
    ]
    for _ in range(MORE):
        assert hosts[0].step() == hosts[1].step()


def test_a_pickled_search(sample):
    path, reported = sample("0.2.0/objects", "search")
    search = pickle.loads(path.read_bytes())
    X, y = load_iris(return_X_y=True)
    assert search.cv_results_["mean_test_score"].tolist() == reported.scores
    assert np.mean(search.predict(X) == y) == reported.score
    assert len(search.optimizers_[0].run(lambda x: x[1], 2).x_iters) == 8
    assert len(search.set_params(n_iter=3).fit(X, y).cv_results_["params"]) == 3
