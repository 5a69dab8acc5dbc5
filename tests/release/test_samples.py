"""All that a release stored opens whole and runs on: the paper's runs on their very path."""

import json
import lzma
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import optuna
import pytest
import skopt
from sklearn.datasets import load_iris

from qcom_adapters import (
    AutoSettings,
    PaperSettings,
    QCOMPruner,
    QCOMSampler,
    QCOMStrategy,
    minimize,
)
from qcom_adapters.core import for_host

SAMPLES = Path(__file__).with_name("samples")
runs = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("stored_runs.py"))))
RELEASES, listed = runs.RELEASES, runs.listed
# Every run goes on for so many results. One that is far from the optimum must come nearer within
# the larger number.
MORE, MOST = 8, 45

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


def each_sample(kind):
    paths = sorted(SAMPLES.glob(f"*/{kind}/*.xz"))
    return pytest.mark.parametrize(("release", "name"), [(p.parts[-3], p.stem) for p in paths])


def each_release_with(name):
    paths = sorted(SAMPLES.glob(f"*/{name}.xz"))
    assert paths
    return pytest.mark.parametrize("release", [path.parts[-3] for path in paths])


@pytest.fixture
def sample(tmp_path, release):
    """Unpacks a sample, and returns its path and what its release reported about it."""

    def unpack(kind, name):
        folder, path = SAMPLES / release / kind, tmp_path / name
        path.write_bytes(lzma.decompress((folder / f"{name}.xz").read_bytes()))
        reported = json.loads((folder / "reported.json").read_text())[name]
        if release == "0.1.0":  # Its reports have other words, and leave out its one budget.
            reported = {"keys": reported.get("ids", [None, None]), "budget": 600, **reported}
        return path, SimpleNamespace(**reported)

    return unpack


def assert_reports_the_same(strategy, case, reported):
    for name, value in runs.result_of(strategy).items():
        if name == "recommended_x":
            assert value == pytest.approx(reported.recommended_x, abs=case.slack)
        else:
            assert value == getattr(reported, name), name
    trace = getattr(reported, "trace_nfev", [])
    assert strategy.result().trace["nfev"].tolist()[: len(trace)] == trace
    assert strategy.pending.ids.tolist() == reported.keys
    assert list(map(listed, strategy.pending.x)) == reported.pending
    assert (strategy.seed, strategy.max_time) == (runs.SEED, case.max_time)
    assert strategy.settings == (case.settings or AutoSettings())


def run_on(host, keys, reported):
    """Tells what was pending, and goes on. Returns the number of results that it told."""
    case = host.case
    for key, point in zip(keys, reported.pending, strict=True):
        host.finish(key, point)
    if hasattr(reported, "next"):  # The paper's run must take the very path that it would have.
        points = [host.step() for _ in reported.next]
        np.testing.assert_allclose(points, reported.next, rtol=1e-6)
        return len(keys) + len(points)
    points = [host.step() for _ in range(MORE)]
    if case == runs.Case(case.budget) and getattr(reported, "fun", 0) > 0.1:
        while min(map(runs.loss, points)) >= reported.fun:
            assert len(points) < MOST
            points.append(host.step())
    assert len(set(map(tuple, points))) > len(points) / 2
    if not isinstance(case.settings, PaperSettings):  # whose probes leave the box
        assert np.abs([point[: 1 if case.is_named else 2] for point in points]).max() <= 5
    assert not case.is_linear or min(map(sum, points)) >= -1e-9
    return len(keys) + len(points)


@each_sample("checkpoint")
def test_a_checkpoint(sample, release, name):
    (path, reported), case = sample("checkpoint", name), RELEASES[release][name]
    strategy = QCOMStrategy.load(path)
    assert_reports_the_same(strategy, case, reported)
    strategy.save(path)
    strategy = QCOMStrategy.load(path)
    assert_reports_the_same(strategy, case, reported)
    if reported.done:
        assert len(strategy.ask()) == 0
    told = run_on(runs.Checkpoint(case, strategy), reported.keys, reported)
    result = strategy.result()
    assert (result.nfev, result.nfail) == (reported.nfev + told, reported.nfail)
    assert (len(strategy.pending), result.feasible) == (0, True)
    assert case.n_objectives > 1 or result.fun <= reported.fun


@each_sample("nevergrad")
def test_a_nevergrad_dump(sample, release, name):
    path, reported = sample("nevergrad", name)
    host, out = runs.Nevergrad.read(RELEASES[release][name], path)
    optimizer = host.optimizer
    if release == "0.1.0":
        assert host.report()["counts"] == [reported.nfev + len(out), reported.nfev]
        np.testing.assert_allclose(optimizer.recommend().value, reported.recommended_x, rtol=1e-12)
        assert reported.noisy or optimizer.recommend().loss == reported.fun
    else:
        report = host.report()
        if host.case.noise and not reported.losses:  # up to 0.3.0, declared noise gave no loss
            truth = runs.loss(report["front"][0])
            assert report.pop("losses") == [
                [pytest.approx(truth, abs=2 * optimizer.standard_error)]
            ]
            assert optimizer.standard_error < host.case.noise
        assert report == {key: getattr(reported, key) for key in report}
    count, (best, *_) = optimizer.num_tell, optimizer.pareto_front()
    told = run_on(host, out, reported)
    assert optimizer.num_tell == count + told
    if not host.case.noise and host.case.n_objectives == 1:
        assert optimizer.recommend().loss <= best.loss


@each_sample("skopt")
def test_a_skopt_dump(sample, release, name):
    (path, reported), case = sample("skopt", name), RELEASES[release][name]
    optimizer, saved = skopt.load(path)
    for result in (saved, optimizer.get_result()):
        assert (result.x, result.fun) == (reported.x, reported.fun)
        assert (len(result.x_iters), np.isinf(result.func_vals).sum()) == (reported.nfev, 1)
    assert optimizer.get_result().recommended_x == pytest.approx(reported.recommended_x)
    assert release == "0.1.0" or saved.recommended_x == reported.recommended_x
    predicted = saved.models[-1].predict(saved.space.transform([saved.x]))
    assert predicted == pytest.approx([saved.fun], abs=0.5 if case.noise else 1e-3)
    told = run_on(runs.Skopt(case, optimizer), reported.keys, reported)
    assert len(optimizer.Xi) == reported.nfev + told


@each_sample("optuna")
def test_an_optuna_study(sample, release, name):
    (path, reported), case = sample("optuna", name), RELEASES[release][name]
    host = runs.Optuna.read(case, path)
    study, count = host.optimizer, len(host.optimizer.trials)
    recommended = listed(study.sampler.recommend(study))
    # The trials since the last snapshot are in no stored average. The best one is 5 times as far.
    if release == "0.1.0":
        assert recommended == pytest.approx(reported.recommended_x, abs=0.1 * case.noise)
    elif not case.noise or runs.loss(recommended) >= runs.loss(reported.recommended):
        # Under noise, a later model may pick another point if that is truly better.
        assert recommended == pytest.approx(reported.recommended, abs=0.5 * case.noise)
    told = run_on(host, reported.keys, reported)
    assert len(study.trials) == count - len(reported.keys) + told
    strategy = host.strategy()
    assert (strategy.seed, strategy.nfev) == (runs.SEED, len(study.trials) - 1)
    assert (strategy.budget, strategy.max_time) == (case.budget, case.max_time)
    assert strategy.settings == for_host(case.settings)


@pytest.mark.parametrize("release", ["0.2.0"])
def test_a_new_plan_takes_the_old_plans_trials_as_points_seen(sample):
    """Were they read as its own slots, it would take slopes between unrelated points."""
    host = runs.Optuna.read(runs.CASES["annealing"], sample("optuna", "annealing")[0])
    host.ask()
    *old, new = (trial.system_attrs.get("qcom:tag") for trial in host.optimizer.trials)
    assert new["snapshot"] is not None
    assert all(abs(new["generation"] - tag["generation"]) > 1000 for tag in old if tag)


@each_release_with("checkpoint/curves")
def test_stored_curves_are_the_rivals_of_a_new_training(sample):
    host = runs.Checkpoint(None, QCOMStrategy.load(sample("checkpoint", "curves")[0]))
    assert all(host.is_pruned(key, 1000.0) for key, _ in [host.ask(), host.ask()])


@each_release_with("checkpoint/clock")
def test_the_stored_clock_has_the_rest_of_its_time(sample):
    path, reported = sample("checkpoint", "clock")
    strategy = QCOMStrategy.load(path)
    left = strategy.max_time - reported.seconds_spent
    strategy.tell(reported.keys[0], 1.0, seconds=left - 0.01)
    assert not strategy.done
    strategy.tell(reported.keys[1], 1.0, seconds=0.02)
    assert strategy.done


@each_release_with("objects/unstarted")
def test_the_best_point_of_a_stored_earlier_study_is_tried_first(sample):
    path, reported = sample("objects", "unstarted")
    host = runs.Checkpoint(runs.CASES["earlier"], QCOMStrategy.load(path))
    assert pytest.approx(reported.hint) in [host.step() for _ in range(3)]


@each_release_with("objects/measured")
def test_a_stored_row_between_levels_still_decides_the_recommendation(sample):
    path, reported = sample("objects", "measured")
    result = QCOMStrategy.load(path).result()
    assert (result.nfev, result.recommended_x) == (reported.nfev, reported.recommended_x)


@pytest.mark.parametrize(("release", "name"), [("0.1.0", "descent"), ("0.3.0", "trust_region")])
def test_minimize_begins_with_what_a_checkpoint_had_pending(sample, name):
    (path, reported), calls = sample("checkpoint", name), []
    result = minimize(
        lambda x: calls.append(x.tolist()) or runs.loss(x),
        runs.BOUNDS,
        budget=200,
        seed=runs.SEED,
        checkpoint=path,
    )
    assert calls[:2] == reported.pending
    assert (len(calls), result.nfev) == (200 - reported.nfev, 200)
    assert result.fun < 1e-4


@each_release_with("objects/log")
def test_minimize_goes_on_from_a_checkpoint_and_its_log(sample):
    (_, reported), (log, _) = sample("objects", "run"), sample("objects", "log")
    before = log.read_text()
    assert listed(runs.run_with_log(log.parent, reported.nfev).x) == reported.x
    result = runs.run_with_log(log.parent, reported.nfev + MORE)
    assert result.fun <= reported.fun
    assert log.read_text().startswith(before)
    records = list(map(json.loads, log.read_text().splitlines()))
    assert [record["nfev"] for record in records] == list(range(1, reported.nfev + MORE + 1))
    assert records[-1]["run"] == records[0]["run"]
    assert records[-1].keys() >= records[0].keys()


@each_release_with("objects/strategy")
def test_a_pickled_strategy_and_batch(sample, release):
    path, reported = sample("objects", "strategy")
    case = RELEASES[release]["annealing" if release == "0.1.0" else "named"]
    strategy, batch = pickle.loads(path.read_bytes())
    assert_reports_the_same(strategy, case, reported)
    assert list(map(listed, batch.x)) == reported.pending
    told = run_on(runs.Checkpoint(case, strategy), batch.ids, reported)
    assert strategy.nfev == reported.nfev + told


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_settings_and_dimensions(sample, release):
    path, reported = sample("objects", "settings" if release == "0.1.0" else "arguments")
    auto, paper = reported.fields
    settings = [AutoSettings(**auto), PaperSettings(**paper)]
    stored = settings if release == "0.1.0" else (settings, runs.SPACE)
    assert pickle.loads(path.read_bytes()) == stored


@each_release_with("objects/sampler")
def test_a_pickled_sampler_acts_as_a_new_one_with_its_arguments(sample, release):
    path, reported = sample("objects", "sampler")
    declared = dict.fromkeys("xy", optuna.distributions.FloatDistribution(-5, 5))
    new = QCOMSampler(
        reported.n_trials,
        seed=reported.seed,
        search_space=declared if release == "0.1.0" else None,
        settings=AutoSettings(radius=reported.radius),
        earlier=getattr(reported, "earlier", None),
    )
    hosts = [
        runs.Optuna(runs.CASES["guided"], optuna.create_study(study_name="s", sampler=sampler))
        for sampler in (pickle.loads(path.read_bytes()), new)
    ]
    for _ in range(10):
        assert hosts[0].step() == hosts[1].step()


@each_release_with("objects/pruner")
def test_a_pickled_pruner_acts_as_a_new_one(sample):
    states = []
    for pruner in (pickle.loads(sample("objects", "pruner")[0].read_bytes()), QCOMPruner()):
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0), pruner=pruner)
        host = runs.Optuna(runs.CASES["curves"], study)
        for _ in range(20):
            host.step()
        states.append([trial.state.name for trial in study.trials])
    assert states[0] == states[1]
    assert "PRUNED" in states[0]


@each_release_with("objects/search")
def test_a_pickled_search(sample, release):
    path, reported = sample("objects", "search")
    search = pickle.loads(path.read_bytes())
    X, y = load_iris(return_X_y=True)
    if release != "0.2.0":  # which did not report them
        assert json.loads(json.dumps(search.best_params_)) == reported.params
    assert search.cv_results_["mean_test_score"].tolist() == reported.scores
    assert np.mean(search.predict(X) == y) == reported.score
    assert (-search.optimizer_results_[0].func_vals).tolist() == reported.scores
    assert len(search.optimizers_[0].run(lambda x: x[-1], 2).x_iters) == 8
    assert len(search.set_params(n_iter=3).fit(X, y).cv_results_["params"]) == 3
