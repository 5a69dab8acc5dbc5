"""No result that was paid for is lost to a signal or a kill."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from qcom_adapters import (
    AutoSettings,
    Categorical,
    Integer,
    PaperSettings,
    QCOMStrategy,
    Real,
    minimize,
)

pytestmark = pytest.mark.filterwarnings("error")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

BOX = [(-5, 5)] * 4
QUICK = {"settings": AutoSettings(search="cloud"), "seed": 0, "budget": 40}


def bowl(x):
    return ((x - 1.25) ** 2).sum(axis=-1)


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def killed(folder, fun, bounds, options, saved=3, logged=25):
    """Leave the files as a kill would, and return the options that name them."""
    files = {"checkpoint": folder / "run.json", "log": folder / "run.jsonl"}
    for count in (saved, logged - saved):
        calls = iter(range(count))
        with pytest.raises(StopIteration):
            minimize(lambda x: (next(calls), fun(x))[1], bounds, **options, **files)  # noqa: B023
        if count == saved:
            shutil.copy(files["checkpoint"], folder / "early.json")
    shutil.move(folder / "early.json", files["checkpoint"])
    return files


MIXED = {
    "f": Categorical([lambda: 1, lambda: 2, (8, 8), [8, 8], np.tanh, {"a": 1}]),
    "word": Categorical(["1", 1, None, 0.5]),
    "n": Integer(1, 9),
    "rate": Real(1e-3, 1, log=True),
}
RULES = [
    NonlinearConstraint(lambda x: x[:2] ** 2, -np.inf, 9),
    LinearConstraint([1, 1, 1, 1], 1, 1),
    {"type": "ineq", "fun": lambda x: np.nan if x[3] > 2 else np.inf},
]
CASES = {
    "default": (bowl, BOX, {"settings": None}),
    "categories": (lambda p: p["rate"] + p["n"] + callable(p["f"]), MIXED, {}),
    "constraints": (lambda x: (bowl(x), x[2]), BOX, {"constraints": RULES, "n_constraints": 1}),
    "kept": (bowl, BOX, {"constraints": NonlinearConstraint(np.sum, 0, 9, keep_feasible=True)}),
    "failures": (lambda x: bowl(x) if x[0] > 0 else 1 / 0, BOX, {"catch": ZeroDivisionError}),
    "objectives": (lambda x: [bowl(x), x[0]], BOX, {"n_objectives": 2, "settings": None}),
    "paper": (bowl, BOX, {"settings": PaperSettings.named("M-COM", 9), "jac": lambda x: 2 * x}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_resume_takes_every_logged_result_and_goes_on_as_if_unbroken(tmp_path, name):
    fun, bounds, options = CASES[name]
    options, calls = QUICK | {"budget": 30} | options, []
    files = killed(tmp_path, fun, bounds, options)
    before = files["log"].read_text()
    result = minimize(lambda x: calls.append(x) or fun(x), bounds, **options, **files)
    unbroken = minimize(fun, bounds, log=tmp_path / "unbroken.jsonl", **options)
    assert files["log"].read_text().startswith(before)
    assert (len(calls), result.nfev, result.nfail) == (5, 30, unbroken.nfail)
    np.testing.assert_array_equal(result.history, unbroken.history)
    ours, theirs = (lines(path) for path in (files["log"], tmp_path / "unbroken.jsonl"))
    assert [(r["nfev"], r["x"]) for r in ours] == [(r["nfev"], r["x"]) for r in theirs]


@pytest.mark.parametrize("budget", [10, 25, 60])
@pytest.mark.parametrize("name", ["categories", "constraints"])
def test_after_workers_and_with_another_budget_too(tmp_path, name, budget):
    fun, bounds, options = CASES[name]
    with ThreadPoolExecutor(3) as pool:
        files = killed(tmp_path, fun, bounds, QUICK | options | {"workers": pool})
    paid, calls = lines(files["log"]), []
    options = QUICK | options | {"budget": budget}
    result = minimize(lambda x: calls.append(x) or fun(x), bounds, **options, **files)
    assert result.nfev == len(paid) + len(calls) == max(budget, len(paid))
    assert result.fun == min(r["fun"] for r in lines(files["log"]) if r["feasible"])
    assert [r["nfev"] for r in lines(files["log"])] == list(range(1, result.nfev + 1))


def test_a_line_that_does_not_fit_is_named_and_kept(tmp_path):
    files = killed(tmp_path, bowl, BOX, QUICK)
    text = files["log"].read_text().replace('"nfev":9,"x":[', '"nfev":9,"x":[0,')
    files["log"].write_text(text)
    with pytest.raises(ValueError, match=r"nfev=9 in the log .*run\.jsonl"):
        minimize(bowl, BOX, **QUICK, **files)
    assert files["log"].read_text() == text


def test_a_smaller_budget_is_not_reported_as_what_was_spent(tmp_path):
    minimize(bowl, BOX, checkpoint=tmp_path / "run.json", **QUICK)
    result = minimize(bowl, BOX, checkpoint=tmp_path / "run.json", **QUICK | {"budget": 5})
    assert result.nfev == 40
    assert "40 evaluations" in result.message


def test_a_timed_strategy_s_pending_points_are_charged_their_seconds(tmp_path):
    strategy = QCOMStrategy(BOX, 9, max_time=1000)
    strategy.ask(3)
    strategy.save(tmp_path / "run.json")
    assert minimize(bowl, BOX, checkpoint=tmp_path / "run.json").nfev == 9


@pytest.mark.slow
@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_saves_first_and_then_ends_the_process(tmp_path, name):
    script = f"""
        import itertools, signal
        from qcom_adapters import AutoSettings, minimize

        calls = itertools.count()
        signal.signal(signal.{name}, signal.SIG_DFL)

        def fun(x):
            try:
                if next(calls) == 25:
                    signal.raise_signal(signal.{name})
            except Exception:
                pass
            return x @ x

        settings = AutoSettings(search="cloud")
        minimize(fun, [(-5, 5)] * 4, budget=60, settings=settings, checkpoint="run.json")
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    child = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert (child.returncode, child.stderr) == (-getattr(signal, name), b"")
    assert QCOMStrategy.load(tmp_path / "run.json").nfev == 25


@pytest.fixture
def sigterm():
    """Sets the handler of SIGTERM for one test."""
    before = signal.getsignal(signal.SIGTERM)
    yield lambda handler: signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGTERM, before)


def test_the_user_s_handler_runs_after_the_save_and_stays(sphere, tmp_path, sigterm):
    path, saved = tmp_path / "run.json", []
    sigterm(handler := lambda *_: saved.append(QCOMStrategy.load(path).nfev))
    fun = sphere(at=25, action=lambda: signal.raise_signal(signal.SIGTERM))
    result = minimize(fun, BOX, checkpoint=path, **QUICK)
    assert (saved, result.nfev) == ([25], 40)
    assert signal.getsignal(signal.SIGTERM) is handler


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.SIG_IGN])
@pytest.mark.parametrize("checkpoint", [None, "run.json"])
def test_handlers_are_left_as_they_were(sphere, tmp_path, sigterm, handler, checkpoint):
    sigterm(handler)
    during = []
    fun = sphere(at=0, action=lambda: during.append(signal.getsignal(signal.SIGTERM)))
    minimize(fun, BOX, checkpoint=checkpoint and tmp_path / checkpoint, **QUICK)
    assert signal.getsignal(signal.SIGTERM) == handler
    assert (during == [handler]) == (checkpoint is None or handler == signal.SIG_IGN)


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_that_fun_forks_ends_as_usual(sphere, tmp_path, sigterm):
    sigterm(signal.SIG_DFL)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os.kill(os.getpid(), signal.SIGTERM)
    )
    fun = sphere(at=9, action=lambda: (child.start(), child.join()))
    assert minimize(fun, BOX, checkpoint=tmp_path / "run.json", **QUICK).nfev == 40
    assert child.exitcode == -signal.SIGTERM
