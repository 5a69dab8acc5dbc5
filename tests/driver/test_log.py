"""`minimize(log=...)`."""

import json
import math
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from qcom_adapters import Categorical, QCOMStrategy, minimize

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4
SAMPLE = Path(__file__).parent / "samples" / "log_v1.jsonl"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def read(path):
    return [json.loads(line, parse_constant=pytest.fail) for line in path.read_text().splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("threads", [0, 3])
def test_every_evaluation_is_in_the_list_and_in_the_file(sphere, path, threads, vectorized):
    def vandal(x):
        value = fun(x)
        x[:] = 0
        return value

    for log in (True, path):
        fun = sphere()
        with ThreadPoolExecutor(3) as pool:
            options = {"workers": pool if threads else 1, "vectorized": vectorized}
            result = minimize(vandal, BOX, budget=40, seed=0, log=log, **options)
        rows = result.log if log is True else read(path)
        assert [row["nfev"] for row in rows] == list(range(1, 41))
        assert sorted(list(row["x"]) for row in rows) == sorted(np.vstack(fun.points).tolist())
        assert all(row["fun"] == sphere.value(row["x"]) and row["seconds"] > 0 for row in rows)
    assert "log" not in result


def test_each_ending_has_its_status(path):
    def run(log):
        values = iter([lambda: 1, lambda: 2, lambda: -math.inf, lambda: 1 / 0, lambda: 3])
        margins = iter([1, -2, 1, 1, math.nan])
        options = {"constraints": {"type": "ineq", "fun": lambda x: next(margins)}, "log": log}
        return minimize(lambda x: next(values)(), BOX, budget=5, catch=ArithmeticError, **options)

    result, _ = run(True), run(path)
    keys = ("fun", "violations", "feasible", "status", "error")
    assert [tuple(row[key] for key in keys) for row in read(path)] == [
        (1, [-1], True, "ok", None),
        (2, [2], False, "ok", None),
        (None, [-1], False, "failed", None),
        (None, [-1], False, "error", "ZeroDivisionError('division by zero')"),
        (None, [None], False, "failed", None),
    ]
    np.testing.assert_array_equal([row["fun"] for row in result.log], [1, 2] + [np.nan] * 3)
    assert "4 more" in repr(result)


@pytest.mark.parametrize(
    ("category", "written"),
    [
        (None, None),
        ((8, np.int64(8)), [8, 8]),
        ({1: math.inf}, {"1": None}),
        (np.float32(0.5), 0.5),
        (np.tanh, "tanh"),
        (range(3), "range(0, 3)"),
        ("naïve\n", "naïve\n"),
    ],
)
def test_any_category_can_be_written(path, category, written):
    minimize(lambda x: 0, {"kind": Categorical([category])}, budget=1, log=path)
    assert read(path)[0]["x"] == {"kind": written}


def test_an_exception_carries_the_log(sphere):
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(sphere(at=7, action=lambda: 1 / 0), BOX, log=True)
    assert len(caught.value.qcom_result.log) == 7


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.usefixtures("plain_seeds")
def test_after_kill_9_and_a_resume_each_evaluation_is_there_once(sphere, tmp_path, path):
    script = """
        import itertools, os
        from qcom_adapters import minimize

        calls = itertools.count()

        def fun(x):
            if next(calls) == 37:
                os.kill(os.getpid(), 9)
            return ((x - 1.25) ** 2).sum()

        minimize(fun, [(-5, 5)] * 4, budget=60, seed=0, checkpoint="run.json", log="run.jsonl")
    """
    options = {"budget": 60, "seed": 0, "checkpoint": tmp_path / "run.json", "log": path}
    with pytest.raises(ZeroDivisionError):
        minimize(sphere(at=10, action=lambda: 1 / 0), BOX, **options)
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], cwd=tmp_path)
    assert len(read(path)) == 47
    with path.open("a") as file:
        file.write('{"version":1,"ru')
    rest, unbroken = sphere(), sphere()
    minimize(rest, BOX, **options)
    minimize(unbroken, BOX, budget=60, seed=0)
    assert len(rest.points) == 13
    np.testing.assert_array_equal([row["x"] for row in read(path)], unbroken.points)
    assert [row["nfev"] for row in read(path)] == list(range(1, 61))
    assert sorted(file.name for file in tmp_path.iterdir()) == ["run.json", "run.jsonl"]


def test_a_resume_takes_no_line_of_another_run(sphere, tmp_path, path):
    checkpoint, early = tmp_path / "run.json", tmp_path / "early.json"
    minimize(sphere(), BOX, budget=5, seed=0, log=path)
    fun = sphere(at=0, action=lambda: shutil.copy(checkpoint, early))
    minimize(fun, BOX, budget=4, seed=0, log=path, checkpoint=checkpoint)
    minimize(sphere(), BOX, budget=3, seed=0, log=path)
    assert QCOMStrategy.load(early).nfev == 0
    result = minimize(sphere(), BOX, budget=6, log=path, checkpoint=early)
    assert result.nfev == 6
    assert [row["nfev"] for row in read(path)] == [1, 2, 3, 4, 5, 1, 2, 3, 4, 1, 2, 3, 5, 6]
    assert len({row["run"] for row in read(path)}) == 3


@pytest.mark.parametrize("ending", [None, -1])
def test_the_released_format_is_still_written_and_appended_to(sphere, path, ending):
    path.write_bytes(SAMPLE.read_bytes()[:ending])
    minimize(sphere(), BOX, budget=1, log=path)
    *old, new = read(path)
    assert old == read(SAMPLE)
    assert [row["status"] for row in old] == ["ok", "failed", "error", "timeout", "lost"]
    assert (list(new), new["version"]) == (list(old[0]), 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my notes", "no record"),
        ('{"loss": 1}\n', "no record"),
        ("[1]\n", "no record"),
        ('{"version":1,"ru\n{}', "Line 1"),
        ('{"version":2}\n', "version 2: upgrade"),
    ],
)
def test_a_foreign_file_is_refused_and_left_alone(sphere, path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        minimize(sphere(), BOX, log=path)
    assert path.read_text() == text


@pytest.mark.parametrize("name", ["missing/run.jsonl", ".", "run.json"])
def test_a_bad_path_fails_before_any_evaluation(sphere, tmp_path, name):
    fun = sphere()
    with pytest.raises((OSError, ValueError), match=r"log.*path"):
        minimize(fun, BOX, log=tmp_path / name, checkpoint=tmp_path / "run.json")
    assert not fun.points
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_warns_once_and_loses_no_line(sphere, path):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    fun = sphere(at=20, action=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limits))
    with pytest.warns(RuntimeWarning, match="cannot be written") as warned:  # noqa: PT031
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
            minimize(fun, BOX, budget=30, log=path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (len(warned), len(read(path))) == (1, 30)
