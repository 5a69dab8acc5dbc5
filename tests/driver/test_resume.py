"""`minimize(checkpoint=...)`."""

import shutil
import subprocess
import sys
import textwrap
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from qcom_adapters import AutoSettings, QCOMStrategy, minimize
from qcom_adapters.driver import _checkpoints, _sequential, _supervisor

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4
RUN = {"bounds": BOX, "budget": 40, "seed": 0}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


@pytest.fixture
def slow(monkeypatch):
    """Make every evaluation count as a slow one."""
    monkeypatch.setattr(_supervisor, "TICK", 0)
    monkeypatch.setattr(_checkpoints, "_SHORTEST_PAUSE", 0)
    monkeypatch.setattr(_checkpoints, "_PAUSE_PER_WRITE", 0)


@pytest.mark.long
def test_a_run_that_raised_goes_on_as_the_unbroken_one(sphere, path):
    unbroken, broken, options = sphere(), sphere(action=lambda: 1 / 0), RUN | {"budget": 200}
    expected = minimize(unbroken, **options)
    for broken.at in (0, 1, 20, 39, 50, 199):
        with pytest.raises(ZeroDivisionError):
            minimize(broken, checkpoint=path, **options)
    result = minimize(broken, checkpoint=path, **options)
    np.testing.assert_array_equal(broken.points, unbroken.points)
    np.testing.assert_array_equal(result.history, expected.history)


def test_catch_gets_a_resumed_run_past_a_fatal_point(sphere, path):
    def fun(x):
        return sphere.value(x) if x.any() else 1 / 0

    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            minimize(fun, x0=np.zeros(4), checkpoint=path, **RUN)
    assert minimize(fun, checkpoint=path, catch=ZeroDivisionError, **RUN).nfev == 40


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "calls"), [(None, 0), (10, 0), (60, 0), (100, 40)])
def test_only_a_larger_budget_extends_a_finished_run(sphere, path, budget, calls):
    before = minimize(sphere(), BOX, budget=60, checkpoint=str(path))
    fun = sphere()
    result = minimize(fun, BOX, budget=budget, checkpoint=path)
    assert (len(fun.points), result.nfev) == (calls, 60 + calls)
    assert result.fun <= before.fun


def test_pending_candidates_come_first_and_within_the_budget(sphere, path):
    strategy, fun = QCOMStrategy(BOX, 5), sphere()
    batch = strategy.ask(9)
    strategy.save(path)
    minimize(fun, BOX, checkpoint=path)
    np.testing.assert_array_equal(fun.points, batch.x[:5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": BOX[:3]}, "bounds for 4 variables, not 3"),
        ({"bounds": [*BOX[:3], (-5, 6)]}, r"bounds\[3\]=\(-5.0, 5.0\), not \(-5.0, 6.0\)"),
        ({"integrality": [0, 1, 0, 0]}, r"integrality\[1\]=False, not True"),
        ({"settings": AutoSettings(radius=0.1)}, "radius=None.*, not .*radius=0.1"),
        ({"seed": 1}, "seed=0, not 1"),
    ],
)
def test_another_run_s_file_is_refused_and_left_alone(sphere, path, change, message):
    QCOMStrategy(**RUN).save(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"run.json.*{message}.*choose another path"):
        minimize(sphere(), checkpoint=path, **RUN | change)
    assert path.read_bytes() == before


def below(limit):
    return {"type": "ineq", "fun": lambda x: limit - x[0]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((), below(0)),
        ((), Bounds(-5, 5)),
        (below(0), ()),
        (below(0), below(-1)),
        (below(-6), below(-7)),
        (below(-6), below(0)),
        (below(-np.inf), below(0)),
        (below(0), [below(0), below(1)]),
        (below(0), below(np.nan)),
        (NonlinearConstraint(np.sum, -9, 0), NonlinearConstraint(np.sum, -9, 1)),
        (LinearConstraint([1, 0, 0, 0], ub=0), LinearConstraint([2, 0, 0, 0], ub=0)),
    ],
)
def test_other_constraints_are_refused_and_the_file_left_alone(sphere, path, old, new):
    minimize(sphere(), BOX, budget=40, seed=0, constraints=old, checkpoint=path)
    before, fun = path.read_bytes(), sphere()
    with pytest.raises(ValueError, match=r"run\.json.*other constraints"):
        minimize(fun, constraints=new, checkpoint=path, **RUN)
    assert (path.read_bytes(), fun.points) == (before, [])
    assert minimize(fun, BOX, budget=41, constraints=old, checkpoint=path).nfev == 41


def test_a_file_from_a_loop_of_one_s_own_is_judged_by_its_best_point(sphere, path):
    strategy = QCOMStrategy(**RUN)
    strategy.observe([1, 1, 1, 1], 0)
    strategy.save(path)
    with pytest.raises(ValueError, match="broke those by 0, and breaks these by 1"):
        minimize(sphere(), constraints=below(0), checkpoint=path, **RUN)
    assert minimize(sphere(), constraints=below(2), checkpoint=path, **RUN).feasible


def test_a_noisy_constraint_is_no_other_constraint(sphere, path):
    rng = np.random.default_rng(0)
    noisy = {"type": "ineq", "fun": lambda x: rng.normal() - 10}
    for budget in (10, 20):
        assert (
            minimize(sphere(), BOX, budget=budget, constraints=noisy, checkpoint=path).nfev
            == budget
        )


@pytest.mark.parametrize("key", ["run", "constraints", "budget", "calls", "equalities"])
@pytest.mark.parametrize("value", [[], "../a", 0, -1, 1.5, True])
def test_damaged_notes_are_refused(sphere, path, key, value):
    strategy = QCOMStrategy(**RUN)
    strategy.notes[key] = value
    strategy.save(path)
    with pytest.raises(ValueError, match=r"run\.json.* is damaged"):
        minimize(sphere(), checkpoint=path, **RUN)


@pytest.mark.parametrize("text", ["", "my notes", '{"a": 1}'])
def test_a_foreign_file_is_refused_and_left_alone(sphere, path, text):
    path.write_text(text)
    with pytest.raises(ValueError, match=r"run\.json"):
        minimize(sphere(), checkpoint=path, **RUN)
    assert path.read_text() == text


@pytest.mark.parametrize("name", ["missing/run.json", "file/run.json", "."])
def test_an_unwritable_path_fails_before_any_evaluation(sphere, tmp_path, name):
    (tmp_path / "file").touch()
    fun = sphere()
    with pytest.raises((OSError, ValueError), match=f"The checkpoint '{tmp_path}"):
        minimize(fun, checkpoint=tmp_path / name, **RUN)
    assert not fun.points


def test_a_write_that_fails_later_costs_neither_the_run_nor_its_result(sphere, tmp_path):
    (folder := tmp_path / "out").mkdir()
    with pytest.warns(RuntimeWarning, match="cannot be written") as warned:
        result = minimize(sphere(9, lambda: shutil.rmtree(folder)), checkpoint=folder / "a", **RUN)
    assert result.nfev == 40
    assert warned[0].filename == __file__


def test_the_objective_may_change_the_working_directory(sphere, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    minimize(sphere(9, lambda: monkeypatch.chdir("elsewhere")), checkpoint="run.json", **RUN)
    assert QCOMStrategy.load(tmp_path / "run.json").nfev == 40


@pytest.mark.usefixtures("slow")
def test_a_slow_objective_is_saved_within_a_generation(sphere, path):
    saved = []

    def fun(x):
        saved.append(QCOMStrategy.load(path).nfev)
        return sphere.value(x)

    minimize(
        fun, BOX, budget=12, settings=AutoSettings(search="annealing", n_points=10), checkpoint=path
    )
    assert saved == list(range(12))


def test_a_cheap_objective_is_saved_once_a_second_at_most(sphere, path, monkeypatch):
    fun, saved, save = sphere(), [], QCOMStrategy.save
    clock = SimpleNamespace(monotonic=lambda: len(fun.points) / 32)  # 32 evaluations a second
    monkeypatch.setattr(_checkpoints, "time", clock)
    monkeypatch.setattr(_supervisor, "time", clock)
    monkeypatch.setattr(_sequential, "monotonic", clock.monotonic)
    monkeypatch.setattr(QCOMStrategy, "save", lambda *a: (save(*a), saved.append(a[0].nfev)))
    minimize(fun, checkpoint=path, **RUN)
    assert (saved[0], saved[-1]) == (0, 40)
    assert 32 <= np.diff(saved[:-1]).min() <= np.diff(saved).max() < 64


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.usefixtures("plain_seeds")
def test_after_kill_9_the_run_goes_on_as_the_unbroken_one(sphere, path):
    script = """
        import sys, time
        from qcom_adapters import minimize

        def fun(x):
            time.sleep(0.1)
            return ((x - 1.25) ** 2).sum()

        minimize(fun, [(-5, 5)] * 4, budget=40, seed=0, checkpoint=sys.argv[1])
    """
    with subprocess.Popen([sys.executable, "-c", textwrap.dedent(script), path]) as child:
        try:
            while child.poll() is None and not (path.exists() and QCOMStrategy.load(path).nfev):
                time.sleep(0.05)
        finally:
            child.kill()
    assert child.returncode == -9
    saved, unbroken, rest = QCOMStrategy.load(path).nfev, sphere(), sphere()
    minimize(unbroken, **RUN)
    minimize(rest, checkpoint=path, **RUN)
    assert 0 < saved < 40
    np.testing.assert_array_equal(rest.points, unbroken.points[saved:])
