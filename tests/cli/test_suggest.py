import statistics
import subprocess
import sys

import pytest

PROBLEM = """
[variables]
a = { low = 0.1, high = 0.8 }
b = { low = 0.1, high = 0.8 }
c = { low = 0, high = 0.6 }
oven = { low = 60, high = 160, step = 5 }
primer = ["bare", "zinc"]
[objectives]
yield = "maximize"
[constraints]
"a + b + c" = { equal = 1 }
"""
GRID = 'variables = { a = [1, 2, 3], b = ["x", "y", "z"] }\nobjectives.y = "minimize"\n'
QCOM = [sys.executable, "-m", "qcom_adapters.cli"]


def measured(row):
    a, b, oven = (float(row[name]) for name in ("a", "b", "oven"))
    return 90 - 200 * (a - 0.5) ** 2 - 200 * (b - 0.2) ** 2 - ((oven - 130) / 15) ** 2


def work(qcom, write, days, *options):
    """Do four suggested runs a day, and return the table's lines and its results."""
    lines, results = ["a,b,c,oven,primer,yield"], []
    for _ in range(days):
        for row in qcom("suggest", "-n", 4, *options).rows:
            results.append(measured(row))
            lines.append(",".join(row.values()) + str(results[-1]))
        write("runs.csv", "\n".join(lines))
    return lines, results


def test_a_week_of_suggestions_finds_the_maximum(qcom, write):
    write("p.toml", PROBLEM)
    latest = []
    for seed in range(3):
        write("runs.csv", "")
        latest.append(statistics.median(work(qcom, write, 6, "--seed", seed)[1][-4:]))
    assert statistics.median(latest) > 88


def test_the_same_table_and_seed_give_the_same_rows_and_the_table_is_only_read(qcom, write):
    write("p.toml", PROBLEM)
    lines, _ = work(qcom, write, 3)
    path = write("runs.csv", "\n".join(lines))
    first = qcom("suggest", "-n", 3)
    assert len(first.rows) == 3
    assert first == qcom("suggest", "-n", 3) != qcom("suggest", "-n", 3, "--seed", 1)
    assert path.read_text() == "\n".join(lines)
    assert sorted(file.name for file in path.parent.iterdir()) == ["p.toml", "runs.csv"]


@pytest.mark.parametrize("content", [None, "", "\n\n", "a,b,c\n"])
def test_the_first_runs_need_no_table(qcom, write, content):
    write("p.toml", PROBLEM)
    if content is not None:
        write("runs.csv", content)
    reply = qcom("suggest", "-n", 6)
    assert ("does not exist yet" in reply.err) == (content is None)
    assert len({tuple(row.values()) for row in reply.rows}) == 6
    for row in reply.rows:
        assert list(row) == ["a", "b", "c", "oven", "primer", "yield"]
        assert sum(float(row[name]) for name in "abc") == pytest.approx(1, abs=1e-11)
        assert int(row["oven"]) % 5 == 0


@pytest.mark.parametrize("days", [0, 3])
def test_fixed_values_are_held_and_the_others_meet_the_sum(qcom, write, days):
    write("p.toml", PROBLEM)
    work(qcom, write, days)
    rows = qcom("suggest", "-n", 5, "--fix", "A=0,7", "--fix", "oven=122", "--fix=primer=Zinc").rows
    assert len({row["b"] for row in rows}) == 5
    for row in rows:
        assert (row["a"], row["oven"], row["primer"]) == ("0.7", "122", "zinc")
        assert float(row["b"]) + float(row["c"]) == pytest.approx(0.3, abs=1e-11)
        assert float(row["b"]) >= 0.1
        assert float(row["c"]) >= 0


@pytest.mark.parametrize(
    ("fixes", "words"),
    [
        (["ovn=120"], "write 'oven'"),
        (["oven"], "lacks a value"),
        (["oven=120", "Oven=125"], "twice"),
        (["oven=hot"], "is no number"),
        (["oven=500"], "outside the range"),
        (["primer=zink"], "write 'zinc'"),
        (["a=0.8", "b=0.8"], "the constraint 'a + b + c'"),
    ],
)
def test_a_fix_that_cannot_hold_is_refused(qcom, write, fixes, words):
    write("p.toml", PROBLEM)
    reply = qcom("suggest", *(f"--fix={fix}" for fix in fixes))
    assert (reply.status, reply.out) == (1, "")
    assert words in reply.err


def test_runs_that_are_done_or_in_progress_are_not_suggested(qcom, write):
    write("p.toml", GRID)
    write("runs.csv", "a,b,y\n1,x,5\n1,y,failed\n2,x,\n2,y,\n3,x,\n3,z,\n")

    def suggested(*options):
        return sorted(row["a"] + row["b"] for row in qcom("suggest", *options).rows)

    assert suggested("-n", 3) == ["1z", "2z", "3y"]
    assert suggested("-n", 2, "--fix", "b=z") == ["1z", "2z"]


@pytest.mark.slow
def test_a_long_table_gets_new_runs_that_improve_on_it(qcom, write):
    ranges = "".join(f"variables.{name} = {{ low = 0, high = 1 }}\n" for name in "ab")
    write("p.toml", ranges + 'objectives.y = "minimize"')
    grid = [(i / 25, j / 25) for i in range(26) for j in range(26)]

    def loss(a, b):
        return (a - 0.3) ** 2 + (b - 0.7) ** 2

    least = []
    for seed in range(3):
        points = list(grid)
        for _ in range(8):
            write("runs.csv", "a,b,y\n" + "".join(f"{a},{b},{loss(a, b)}\n" for a, b in points))
            rows = qcom("suggest", "-n", 2, "--seed", seed).rows
            points += [(float(row["a"]), float(row["b"])) for row in rows]
        assert len(set(points)) == len(points)
        least.append(min(loss(*point) for point in points))
    assert statistics.median(least) < loss(0.28, 0.68) / 2  # the best of the grid


def test_rows_come_in_the_tables_columns_and_manner(qcom, write):
    write("p.toml", 'variables.x = { low = 0, high = 0.5 }\nobjectives.y = "minimize"')
    write("runs.csv", "Title\nnotes;Y (mg);X\nfirst;1,5;0,25\n")
    header, row = qcom("suggest").out.splitlines()
    assert header == "notes;Y (mg);X"
    assert row.startswith(";;0")
    assert "." not in row
    assert len(row) <= len(";;0,12345")


@pytest.mark.slow
def test_rows_can_be_appended_by_the_shell(qcom, write):
    write("p.toml", GRID)
    path = write("runs.csv", "a;b;y\r\n1;x;5", "utf-16")
    with path.open("ab") as table:
        subprocess.run([*QCOM, "suggest", "p.toml", path, "-n", "2"], stdout=table, check=True)
    assert path.read_bytes().decode("utf-16").count("\r\n") == 4
    assert qcom("best", "--json").json["in_progress"] == 2


@pytest.mark.slow
def test_a_closed_pipe_gives_no_traceback(write):
    arguments = ["suggest", write("p.toml", GRID), write("runs.csv", "")]
    with subprocess.Popen([*QCOM, *arguments], stdout=-1, stderr=-1) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_help_imports_nothing_slow_and_its_example_is_a_problem(qcom, write):
    command = [sys.executable, "-X", "importtime", *QCOM[1:], "--help"]
    reply = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in reply.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {
        "scipy.linalg",
        "scipy.optimize",
        "matplotlib",
        "openpyxl",
        "loky",
        "pandas",
    }
    write("p.toml", reply.stdout.split("\n\n")[3])
    assert list(qcom("suggest").rows[0]) == ["rate", "depth", "kind", "accuracy", "memory"]


def test_without_the_extra_one_line_says_how_to_install_it(qcom, monkeypatch):
    monkeypatch.delitem(sys.modules, "qcom_adapters.cli.commands", raising=False)
    monkeypatch.setitem(sys.modules, "click", None)
    reply = qcom("suggest")
    assert reply.status == 1
    assert reply.err.endswith('pip install ".[cli]"')
    assert "\n" not in reply.err
