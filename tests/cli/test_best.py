import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

SAMPLES = Path(__file__).parent / "samples"
VARIABLE = "variables.x = { low = 0, high = 10, step = 1 }\n"
ONE = VARIABLE + 'objectives.y = "maximize"\nconstraints.cost = { max = 5 }\n'
TWO = VARIABLE + 'objectives = { y = "maximize", cost = "minimize" }\n'
TABLE = "Title\nx,y,cost\n1,10,1\n2,30,4\n3,99,6\n4,failed,\n5,,\n6,20,4.5\n7,500,\n"


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each figure that is saved."""
    axes, save = [], Figure.savefig

    def saving(figure, *arguments, **options):
        axes.append(figure.axes[0])
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", saving)
    return axes


def test_the_best_run_is_feasible_and_has_its_own_sign(qcom, write, drawn):
    write("p.toml", "noisy = false\n" + ONE)
    write("runs.csv", TABLE)
    best = {"row": 4, "settings": {"x": 2}, "results": {"y": 30, "cost": 4}}
    assert qcom("best", "--json").json == {
        "version": 1,
        "recommended": {"x": 2},
        "estimate": {"y": 30},
        "standard_error": {"y": 0},
        "noisy": False,
        "feasible": True,
        "best": best,
        "front": [best],
        "runs": 7,
        "failed": 1,
        "in_progress": 1,
        "runs_since_gain": 3,
    }
    text = qcom("best", "--plot", "a.svg").out
    for words in "x = 2\n", "y = 30 ", "row 4", "1 failed, 1 in progress", "3 runs ago":
        assert words in text
    assert drawn[0].lines[0].get_ydata().tolist() == [10, 30, 30]
    assert "<svg" in Path("a.svg").read_text()


def test_several_objectives_give_the_front(qcom, write, drawn):
    write("p.toml", TWO)
    write("runs.csv", TABLE)
    front = qcom("best", "--json", "--plot", "a.svg").json["front"]
    expected = [(5, 99, 6), (4, 30, 4), (3, 10, 1)]
    assert [(run["row"], *run["results"].values()) for run in front] == expected
    assert drawn[0].collections[0].get_offsets().tolist() == [[99, 6], [30, 4], [10, 1]]
    assert ["5", "3", "99", "6"] in map(str.split, qcom("best").out.splitlines())


def test_replicated_rows_show_the_noise(qcom, write):
    write("p.toml", VARIABLE + 'objectives.y = "maximize"')
    x = np.tile(np.arange(11), 4)
    y = 50 - (x - 6) ** 2 + np.random.default_rng(0).normal(0, 1, len(x))
    write("runs.csv", "x,y\n" + "".join(f"{a},{b}\n" for a, b in zip(x, y, strict=True)))
    best = qcom("best", "--json").json
    assert best["noisy"]
    assert best["recommended"]["x"] in (5, 6, 7)
    assert 0.1 < best["standard_error"]["y"] < 1
    assert best["estimate"]["y"] == pytest.approx(50, abs=1.5)
    assert "±" in qcom("best").out


def test_without_repeats_noise_is_in_doubt_unless_it_is_declared(qcom, write):
    write("runs.csv", TABLE)
    for line, noisy in ("", False), ("noisy = false\n", False), ("noisy = true\n", True):
        write("p.toml", line + ONE)
        assert qcom("best", "--json").json["noisy"] == noisy
        assert ("No run has been repeated" in qcom("best").out) == (not line)


def test_a_measured_setting_is_recommended_on_the_grid_and_a_stray_is_named(qcom, write):
    write("p.toml", ONE)
    write("runs.csv", "Title\nx,y,cost\n5,,\n2.2,30,4\n\n80,99,1\n")
    reply = qcom("best", "--json")
    assert (reply.json["recommended"], reply.json["best"]["settings"]) == ({"x": 2}, {"x": 2.2})
    assert "(80 in row 6)" in reply.err


def test_it_says_when_nothing_is_feasible_or_finished(qcom, write):
    write("p.toml", ONE)
    write("runs.csv", "x,y,cost\n1,50,9\n2,10,6\n")
    assert qcom("best").out.startswith(
        "No run meets the constraints. The nearest to them:\n  x = 2"
    )
    write("runs.csv", "x,y,cost\n1,failed,\n2,,\n")
    reply = qcom("best")
    assert reply.status == 1
    assert "1 failed, 1 in progress" in reply.err


@pytest.mark.parametrize(("name", "words"), [("a.xyz", "not supported"), ("no/a.svg", "No such")])
def test_a_plot_that_cannot_be_saved_gives_a_message(qcom, write, name, words):
    write("p.toml", ONE)
    write("runs.csv", TABLE)
    reply = qcom("best", "--plot", name)
    assert reply.status == 1
    assert words in reply.err


def test_the_samples_of_version_1_are_read(qcom):
    """They were written by `qcom run` and `qcom best --json`. Never rewrite them."""
    shutil.copy(SAMPLES / "problem_v1.toml", "p.toml")
    stored = json.loads((SAMPLES / "best_v1.json").read_text())
    found = qcom("best", "--json", table=str(SAMPLES / "runs_v1.csv")).json
    # What can be said of the error is the search's affair, and not the format's.
    assert found["standard_error"].keys() == stored.pop("standard_error").keys()
    assert {key: found[key] for key in stored} == stored
    assert len(qcom("suggest", table=str(SAMPLES / "runs_v1.csv")).rows) == 1
