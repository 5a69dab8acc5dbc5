"""All that 0.1.0 stored opens whole and runs on."""

import json
import pickle
import warnings

import numpy as np
import optuna
import pytest
import skopt
from sklearn.datasets import load_iris
from sklearn.exceptions import InconsistentVersionWarning

from qcom_adapters import AutoSettings, PaperSettings, QCOMSampler, QCOMStrategy, minimize
from qcom_adapters.nevergrad import MQCOM

PHASES = ["descent", "polish", "annealing", "noisy", "paper"]
CHECKPOINTS = [*PHASES, "paper_polish", "paper_differences", "constrained"]
# Enough for a search that knows the saved best to come nearer to the optimum.
MORE = 45

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_reports_the_same(strategy, reported):
    result = strategy.result()
    for name in ("x", "fun", "nfev", "nfail", "feasible", "violation", "noisy", "history"):
        np.testing.assert_array_equal(result[name], getattr(reported, name), err_msg=name)
    np.testing.assert_allclose(result.recommended_x, reported.recommended_x, rtol=1e-12)
    assert result.trace["nfev"].tolist()[: len(reported.trace_nfev)] == reported.trace_nfev
    assert (strategy.done, strategy.budget) == (reported.done, 600)
    assert strategy.pending.ids.tolist() == reported.ids
    assert strategy.pending.x.tolist() == reported.pending


def run_on(writer, host, keys, reported):
    """Tells what was pending, and goes on. Returns the number of results that it told."""
    for key, x in zip(keys, reported.pending, strict=True):
        host.tell(key, x, writer.bowl(x))
    if hasattr(reported, "next"):  # The paper's run must take the very path that it would have.
        points = [writer.step(host) for _ in reported.next]
        np.testing.assert_allclose(points, reported.next, rtol=1e-6)
    else:
        points = [writer.step(host) for _ in range(MORE)]
        assert np.abs(points).max() <= 5
        assert len(np.unique(points, axis=0)) > MORE / 2
        if reported.fun > 0.1 and not getattr(host, "constrained", False):
            assert min(map(writer.bowl, points)) < reported.fun
    return len(keys) + len(points)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint(writer, sample, name):
    path, reported = sample("checkpoint", name)
    strategy = QCOMStrategy.load(path)
    assert_reports_the_same(strategy, reported)
    strategy.save(path)
    strategy = QCOMStrategy.load(path)
    assert_reports_the_same(strategy, reported)
    told = run_on(
        writer, writer.Checkpoint(strategy, name == "constrained"), reported.ids, reported
    )
    result = strategy.result()
    assert (result.nfev, len(strategy.pending)) == (reported.nfev + told, 0)
    assert result.feasible
    assert result.fun <= reported.fun


def test_a_finished_paper_run_stays_finished(sample):
    path, reported = sample("checkpoint", "paper_finished")
    strategy = QCOMStrategy.load(path)
    assert_reports_the_same(strategy, reported)
    assert strategy.done
    assert len(strategy.ask()) == 0


def test_minimize_resumes_a_checkpoint(writer, sample):
    path, reported = sample("checkpoint", "descent")
    calls = []
    result = minimize(
        lambda x: calls.append(x.tolist()) or writer.bowl(x),
        writer.BOUNDS,
        budget=200,
        seed=5,
        checkpoint=path,
    )
    assert calls[:2] == reported.pending
    assert (len(calls), result.nfev) == (200 - reported.nfev, 200)
    assert result.fun < 1e-4


@pytest.mark.parametrize("name", PHASES)
def test_a_nevergrad_dump(writer, sample, name):
    path, reported = sample("nevergrad", name)
    optimizer = MQCOM.load(path)
    with path.open("rb") as file:
        pickle.load(file)
        out = pickle.load(file)
    assert (optimizer.num_ask, optimizer.num_tell) == (reported.nfev + 2, reported.nfev)
    recommendation = optimizer.recommend()
    if name == "noisy":  # 0.1.0 gave its best here. Its own estimate was out of the user's reach.
        np.testing.assert_allclose(recommendation.value, reported.recommended_x)
    else:
        assert (recommendation.value.tolist(), recommendation.loss) == (reported.x, reported.fun)
    told = run_on(writer, writer.Nevergrad(optimizer), out, reported)
    assert optimizer.num_tell == reported.nfev + told
    assert name == "noisy" or optimizer.recommend().loss <= reported.fun


@pytest.mark.parametrize("name", PHASES)
def test_a_skopt_dump(writer, sample, name):
    path, reported = sample("skopt", name)
    optimizer, saved = skopt.load(path)
    for result in (saved, optimizer.get_result()):
        assert (result.x, result.fun) == (reported.x, reported.fun)
        assert len(result.x_iters) == reported.nfev
        assert np.isinf(result.func_vals).sum() == reported.nfail
    np.testing.assert_allclose(optimizer.get_result().recommended_x, reported.recommended_x)
    predicted = saved.models[-1].predict(saved.space.transform([saved.x]))
    assert predicted == pytest.approx([saved.fun], abs=0.5 if name == "noisy" else 1e-3)
    told = run_on(writer, writer.Skopt(optimizer), [None, None], reported)
    assert len(optimizer.Xi) == reported.nfev + told


@pytest.mark.parametrize("name", PHASES)
def test_an_optuna_study(writer, sample, name):
    path, reported = sample("optuna", name)
    study = optuna.create_study(study_name=name, sampler=QCOMSampler())
    space = {name: optuna.distributions.FloatDistribution(-5, 5) for name in "xy"}
    study.add_trials(
        optuna.create_trial(
            state=optuna.trial.TrialState[row["state"]],
            params=row["params"],
            value=row["value"],
            distributions=space,
            system_attrs=row["attrs"],
        )
        for row in json.loads(path.read_text())
    )
    assert study.best_value == reported.fun
    recommended = study.sampler.recommend(study)
    slack = 0.01 if reported.noisy else 0  # The best trial is five times as far from the estimate.
    np.testing.assert_allclose([recommended[k] for k in "xy"], reported.recommended_x, atol=slack)
    told = run_on(writer, writer.Optuna(study), reported.ids, reported)
    assert len(study.trials) == reported.nfev + told


def test_a_pickled_strategy_and_batch(writer, sample):
    path, reported = sample("objects", "strategy")
    strategy, batch = pickle.loads(path.read_bytes())
    assert_reports_the_same(strategy, reported)
    assert (len(batch), batch.x.tolist()) == (2, reported.pending)
    told = run_on(writer, writer.Checkpoint(strategy), batch.ids, reported)
    assert strategy.nfev == reported.nfev + told


def test_pickled_settings(sample):
    path, reported = sample("objects", "settings")
    auto, paper = reported.fields
    assert pickle.loads(path.read_bytes()) == [AutoSettings(**auto), PaperSettings(**paper)]


def test_a_pickled_sampler_acts_as_a_new_one_with_its_arguments(writer, sample):
    path, reported = sample("objects", "sampler")
    new = QCOMSampler(
        reported.n_trials,
        seed=reported.seed,
        search_space={name: optuna.distributions.FloatDistribution(-5, 5) for name in "xy"},
        settings=AutoSettings(radius=reported.radius),
    )
    hosts = [
        writer.Optuna(optuna.create_study(study_name="study", sampler=sampler))
        for sampler in (pickle.loads(path.read_bytes()), new)
    ]
    for _ in range(10):
        assert writer.step(hosts[0]) == writer.step(hosts[1])


def test_a_pickled_search(sample):
    path, reported = sample("objects", "search")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        search = pickle.loads(path.read_bytes())
    X, y = load_iris(return_X_y=True)
    assert search.best_params_ == reported.params
    assert search.cv_results_["mean_test_score"].tolist() == reported.scores
    assert np.mean(search.predict(X) == y) == reported.score
    assert (-search.optimizer_results_[0].func_vals).tolist() == reported.scores
    assert len(search.optimizers_[0].run(lambda x: x[0], 2).x_iters) == 8
    assert len(search.set_params(n_iter=3).fit(X, y).cv_results_["params"]) == 3
