"""Use an installed copy of the package. It lies below the current folder.

The arguments name the checks to run.
"""

import importlib
import json
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import qcom_adapters

FOLDER = Path(qcom_adapters.__file__).resolve().parent
BOX = [(-5.0, 5.0)] * 4
BUDGET = 80
TARGET = 0.05
EXTRA_OF_MODULE = {"optuna": "optuna", "nevergrad": "nevergrad", "skopt": "skopt", "plots": "plot"}
QCOM = Path(sys.executable).with_name("qcom")
PROBLEM = """
[variables]
a = { low = -5, high = 5 }
b = { low = -5, high = 5 }
[objectives]
score = "maximize"
"""
SCRIPT = """
import sys
print(f"score={-sum((float(value) - 1.25) ** 2 for value in sys.argv[1:])}")
"""


def sphere(x: Iterable[float]) -> float:
    return float(sum((value - 1.25) ** 2 for value in x))


def core() -> None:
    assert (FOLDER / "py.typed").exists()
    assert qcom_adapters.minimize(sphere, BOX, budget=BUDGET, seed=0).fun < TARGET
    result = qcom_adapters.minimize(sphere, BOX, budget=10, workers=2)
    assert (result.nfev, result.nfail) == (10, 0)


def import_error(module: str) -> str:
    try:
        importlib.import_module(module)
    except ImportError as error:
        return str(error)
    raise AssertionError(f"{module} can be imported without its extra")


def no_extras() -> None:
    for module, extra in EXTRA_OF_MODULE.items():
        message = import_error(f"qcom_adapters.{module}")
        assert f'pip install ".[{extra}]"' in message, message
    refusal = subprocess.run([QCOM, "--help"], capture_output=True, text=True)
    (line,) = refusal.stderr.splitlines()
    assert refusal.returncode == 1
    assert 'pip install ".[cli]"' in line, line


def cli() -> None:
    Path("problem.toml").write_text(PROBLEM)
    Path("script.py").write_text(SCRIPT)
    Path("runs.csv").unlink(missing_ok=True)
    files, command = ["problem.toml", "runs.csv"], [sys.executable, "script.py", "{a}", "{b}"]
    subprocess.run([QCOM, "run", *files, "--budget", "25", "--", *command], check=True)
    best = json.loads(subprocess.check_output([QCOM, "best", *files, "--json"]))
    assert (best["runs"], best["failed"]) == (25, 0)
    assert sphere(best["recommended"].values()) < TARGET


def adapters() -> None:
    import nevergrad as ng
    import optuna

    from qcom_adapters.skopt import qcom_minimize

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=qcom_adapters.QCOMSampler(seed=0))
    study.optimize(lambda trial: sphere(trial.suggest_float(n, -5, 5) for n in "abcd"), BUDGET)
    assert study.best_value < TARGET

    array = ng.p.Array(shape=(4,), lower=-5, upper=5)
    array.random_state.seed(0)
    assert ng.optimizers.registry["MQCOM"](array, budget=BUDGET).minimize(sphere).loss < TARGET

    assert qcom_minimize(sphere, BOX, n_calls=BUDGET, random_state=0).fun < TARGET


if __name__ == "__main__":
    assert FOLDER.is_relative_to(Path.cwd()), f"{FOLDER} is not the installed copy"
    for name in sys.argv[1:]:
        {"core": core, "no-extras": no_extras, "cli": cli, "adapters": adapters}[name]()
        print(f"{name}: ok")
