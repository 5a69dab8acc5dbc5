"""Imports run one way, and the hosts use the core through its one door."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import qcom_adapters

ROOT = Path(qcom_adapters.__file__).parent
HOSTS = ["driver", "optuna", "nevergrad", "skopt", "cli"]
# The command line also calls these public functions.
FOR_CLI = [["driver", "minimize"], ["plots"]]
# Each part may import those on earlier lines, and itself.
LAYERS = [
    ["_arrays", "_extras"],
    ["_checks"],
    ["space"],
    ["storage"],
    ["core"],
    ["auto"],
    ["paper"],
    ["problems", "analysis"],
    ["plots"],
]
FOR_HOSTS = {"_arrays", "_extras", "_checks", "_allowed", "_pending", "space", "core"}
SEARCHES = ["guided", "local", "annealing", "population"]


def trees(part):
    files = sorted((ROOT / part).rglob("*.py")) or [ROOT / f"{part}.py"]
    return [ast.parse(file.read_text(encoding="utf-8")) for file in files]


def imports(part):
    """The dotted names, below the package, of all that a part imports from it."""
    names = []
    for node in (node for tree in trees(part) for node in ast.walk(tree)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return [name.split(".")[1:] for name in names if name.startswith("qcom_adapters.")]


def test_every_part_has_its_place():
    parts = {path.stem for path in ROOT.iterdir() if path.suffix == ".py" or path.is_dir()}
    placed = {part for layer in LAYERS for part in layer} | {*HOSTS, *FOR_HOSTS}
    assert parts - placed - {"__pycache__"} == {"__init__", "_nevergrad_hook"}


@pytest.mark.parametrize("level", range(len(LAYERS)), ids=lambda level: LAYERS[level][0])
def test_imports_run_one_way(level):
    below = {part for layer in LAYERS[:level] for part in layer}
    for part in LAYERS[level]:
        hosts = {"optuna"} if part == "plots" else set()  # imported when a plot is given a study
        assert {name[0] for name in imports(part)} <= below | {part} | hosts


@pytest.mark.parametrize("host", HOSTS)
def test_a_host_uses_the_door_and_nothing_behind_it(host):
    for part, *rest in imports(host):
        assert part in FOR_HOSTS | {host} or (host == "cli" and [part, *rest] in FOR_CLI)
        assert part != "core" or rest[0] in qcom_adapters.core.__all__
    strategy = qcom_adapters.QCOMStrategy([(0, 1)])
    private = {name for name in dir(strategy) if name[0] == "_" and name[1] != "_"}
    for node in (node for tree in trees(host) for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute) and node.attr in private:
            assert "strategy" not in ast.unparse(node.value).lower()


def test_importing_the_package_imports_no_host():
    code = "import sys, qcom_adapters; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "qcom_adapters.core" in loaded.split()
    assert not {"optuna", "nevergrad", "skopt", "sklearn", "matplotlib"} & set(loaded.split())
    assert not {"scipy.linalg", "scipy.special", "scipy.optimize"} & set(loaded.split())


@pytest.mark.parametrize("search", SEARCHES)
def test_a_search_knows_nothing_of_the_plan_or_of_another_search(search):
    used = {name[1] for name in imports(f"auto/{search}") if name[0] == "auto"}
    assert not used & {"plan", *SEARCHES} - {search}


def test_what_the_searches_share_knows_none_of_them():
    folders = {path.name for path in (ROOT / "auto").iterdir() if (path / "__init__.py").exists()}
    assert folders == {"plan", "noise", *SEARCHES}
    for file in (ROOT / "auto").glob("*.py"):
        assert not {name[1] for name in imports(f"auto/{file.stem}") if name[0] == "auto"} & folders
