import csv
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

PROBLEM = 'variables.x = { low = -1, high = 1 }\nobjectives.y = "minimize"\n'
# It starts a child, and a grandchild whose parent has gone. All note their process ids.
FAMILY = """
def note():
    with open("pids", "a") as file:
        file.write(f"{os.getpid()}\\n")

def start_family():
    for is_orphan in False, True:
        if not os.fork():
            if is_orphan and os.fork():
                os._exit(0)
            note()
            time.sleep(60)
            os._exit(0)
    note()
"""
needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="The program forks.")


def rows(delimiter=","):
    with open("runs.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def pids():
    return list(map(int, Path("pids").read_text().split())) if Path("pids").exists() else []


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_program_is_tuned_and_goes_on_after_excel_has_saved_the_table(qcom, write, script):
    write(
        "p.toml",
        """
        noisy = false
        variables.x = { low = 0, high = 4 }
        variables.n = { low = 1, high = 5, step = 1 }
        variables.mode = ["-a 'b' ; c", "007"]
        objectives.score = "maximize"
        constraints = { memory = { max = 3 }, "x + n" = { max = 6 } }
        """,
    )
    command = script("""
x, n = float(argv[0]), int(argv[1])
assert argv[2:] in (["-a 'b' ; c"], ["007"])
print(f"starting\\nscore={10 + n - (x - 1.5) ** 2}\\nmemory={n}\\nx=99")
if len(os.listdir("runs.csv.output")) > 30:
    print('{"late": 0.5}')
""")
    command += ["{x}", "{n}", "{mode}"]
    assert qcom("run", "--budget", 8, *command).status == 0
    first = [[*row.values(), "größer"] for row in rows()]
    saved = "\r\n".join(";".join(f'"{c}"' for c in r) for r in [[*rows()[0], "notes"], *first])
    write("runs.csv", saved := saved.replace(".", ","), "utf-8-sig")

    reply = qcom("run", "--budget", 28, "--workers", 2, *command)
    assert "Run 28 of 28 is done, best score=1" in reply.err
    assert "n = 3\n" in reply.out
    text = Path("runs.csv").read_bytes().decode("utf-8-sig")
    assert text.replace(";late", "").startswith(saved + "\r\n")
    table = rows(";")
    assert (len(table), table[-1]["late"]) == (28, "0,5")
    assert len({(row["x"], row["n"], row["mode"]) for row in table}) == 28
    for row in table:
        x, n, score = (float(row[name].replace(",", ".")) for name in ("x", "n", "score"))
        assert x + n <= 6 + 1e-9
        assert score == pytest.approx(10 + n - (x - 1.5) ** 2)
    assert qcom("best", "--json").json["estimate"]["score"] > 12.5

    again = qcom("run", "--budget", 20, *command)
    assert again.out == reply.out
    assert "has 28 runs already" in again.err
    assert len(rows(";")) == 28


@pytest.mark.slow
@needs_fork
def test_each_kind_of_failure_is_a_row_with_its_reason(qcom, write, script):
    write("p.toml", PROBLEM)
    command = script(f"""{FAMILY}
turn = len([name for name in os.listdir("runs.csv.output") if name.endswith(".out")])
print("y=nan" if turn == 3 else "z=1" if turn == 4 else "y=1", flush=True)
if turn == 2:
    sys.exit("=out of memory")
if turn == 5:
    os.kill(os.getpid(), 9)
if turn == 6:
    start_family()
    time.sleep(60)
if turn == 7:
    start_family()
    os.kill(os.getppid(), 9)
    time.sleep(60)
if turn == 8:
    time.sleep(0.5)
    stats = [f"/proc/{{pid}}/stat" for pid in open("pids").read().split()]
    assert all(not os.path.exists(s) or ") Z " in open(s).read() for s in stats)
""")
    assert qcom("run", "--budget", 8, "--timeout", 2, *command, "{x}").status == 0
    table = rows()
    assert [row["y"] for row in table] == ["1", *["failed"] * 6, "1"]
    reasons = [
        "exit status 1; last line: =out of memory",
        "printed 'nan' for y",
        "printed no line y=",
        "killed by signal 9",
        "timed out after 2 s",
        "the worker process was killed",
    ]
    for row, reason in zip(table[1:], reasons, strict=False):
        assert row["qcom_failure"].startswith(reason)
    output = Path(table[1]["qcom_output"])
    assert output.read_text() == "y=1\n"
    assert output.with_suffix(".err").read_text() == "=out of memory\n"
    assert len(pids()) == 6
    assert not any(map(is_alive, pids()))


def test_a_retry_has_the_same_settings_and_makes_one_row(qcom, write, script):
    write("p.toml", PROBLEM.replace('.y = "minimize"', ' = { y = "minimize", z = "maximize" }'))
    write("runs.csv", "x,y,z\n0.123,,\n")
    command = script("""
if not os.path.exists("tried" + argv[0]):
    open("tried" + argv[0], "w").close()
    sys.exit(1)
print(f"y={argv[0]} z={argv[0]}")
""")
    reply = qcom("run", "--budget", 4, "--retries", 1, *command, "{x}")
    assert "count as in progress" in reply.err
    assert "The front:" in reply.out
    assert [row["y"] for row in rows()] == ["", *(row["x"] for row in rows()[1:])]
    assert len(rows()) == 4
    assert len(list(Path("runs.csv.output").glob("*.out"))) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("budget", "count"), [pytest.param(2, 2, marks=pytest.mark.slow), (50, 10)]
)
def test_a_program_that_always_fails_stops_the_run(qcom, write, script, budget, count):
    write("p.toml", PROBLEM)
    reply = qcom("run", "--budget", budget, *script("import torchh"), "{x}")
    assert reply.status == 1
    assert "No module named 'torchh'" in reply.err.split("Error: The program has failed")[1]
    assert len(rows()) == count


@pytest.mark.slow
def test_quick_failures_do_not_stop_a_slow_run_that_works(qcom, write, script):
    write("p.toml", PROBLEM)
    command = script("""
os.mkdir("first")  # which fails in all other runs
while not os.path.exists("runs.csv.output/14.out"):
    time.sleep(0.05)
print("y=1")
""")
    assert qcom("run", "--budget", 14, "--workers", 2, *command, "{x}").status == 0
    assert sorted(row["y"] for row in rows()) == ["1", *["failed"] * 13]


@pytest.mark.slow
def test_a_restart_does_not_test_for_noise_anew(qcom, write, script):
    write("p.toml", PROBLEM)
    command = script("print(f'y={abs(float(argv[0]) - 1 / 3) ** 0.7}')")
    for budget in 12, 18, 24:
        qcom("run", "--budget", budget, *command, "{x}")
        assert len({row["x"] for row in rows()}) == budget - 1


@pytest.mark.slow
def test_a_program_that_stops_working_stops_the_run(qcom, write, script):
    write("p.toml", PROBLEM)
    command = script("""
assert len(os.listdir("runs.csv.output")) < 40, "disk full"
print(f"y={float(argv[0]) ** 2}")
""")
    reply = qcom("run", "--budget", 90, *command, "{x}")
    assert reply.status == 1
    assert "disk full" in reply.err.split("has stopped working")[1]
    assert len(rows()) < 45


@pytest.mark.slow
def test_edits_during_a_run_are_kept_and_lost_rows_are_reported(qcom, write, script):
    write("p.toml", PROBLEM)
    command = script("""
if os.path.exists("runs.csv.output/3.out") and not os.path.exists("runs.csv.output/4.out"):
    open("new", "w").write("notes;y;x\\nmine;5,5;0,5")
    os.replace("new", "runs.csv")
print("y=1.5")
""")
    reply = qcom("run", "--budget", 4, *command, "{x}")
    assert [(row["notes"], row["y"]) for row in rows(";")] == [("mine", "5,5"), *[("", "1,5")] * 2]
    assert "lacks 1 of its runs" in reply.err
    assert len(Path("runs.csv.output/rows.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize(
    ("table", "command", "words"),
    [
        ("runs.csv", [sys.executable, "{x}", "{rate}"], "{rate}, which is no variable"),
        ("runs.csv", [sys.executable, "{x:.3f}"], "{x:.3f}, which is no variable"),
        ("runs.csv", ["python train.py {x}"], "No shell is used"),
        ("runs.csv", ["./train.py", "{x}"], "after its interpreter"),
        ("runs.xlsx", [sys.executable, "{x}"], "as CSV"),
        ("no/runs.csv", [sys.executable, "{x}"], "does not exist"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(qcom, write, table, command, words):
    write("p.toml", PROBLEM)
    reply = qcom("run", "--budget", 3, "--", *command, table=table)
    assert reply.status == 1
    assert words in reply.err
    assert [path.name for path in Path().iterdir()] == ["p.toml"]


@needs_fork
@pytest.mark.slow
@pytest.mark.parametrize(("name", "workers"), [("SIGINT", 1), ("SIGTERM", 2), ("SIGKILL", 1)])
def test_a_signal_leaves_no_child_and_the_run_goes_on(qcom, write, script, name, workers):
    write("p.toml", PROBLEM)
    command = script(f"""{FAMILY}
if os.path.exists("runs.csv.output/4.out") and not os.path.exists("resumed"):
    start_family()
    time.sleep(60)
print(f"y={{float(argv[0]) ** 2}}")
""")
    arguments = ["--budget", "7", "--workers", str(workers), *command, "{x}"]
    with subprocess.Popen(
        [sys.executable, "-m", "qcom_adapters.cli", "run", "p.toml", "runs.csv", *arguments],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_until(lambda: len(pids()) == 3 * workers)
            finished = rows()
            assert "Another `qcom run`" in qcom("run", *arguments).err
            family = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
        finally:
            process.send_signal(getattr(signal, name))
        assert process.wait() != 0
        wait_until(lambda: not any(map(is_alive, family + pids())))
        assert b"Traceback" not in process.stderr.read()
    assert rows() == finished
    assert len(finished) >= 2

    Path("resumed").touch()
    assert qcom("run", *arguments).status == 0
    assert rows()[: len(finished)] == finished
    assert len(rows()) == len({row["x"] for row in rows() if row["y"] != "failed"}) == 7
