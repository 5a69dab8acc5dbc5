"""The manual's commands work on the files that it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"
# `qcom` and `python` are those of this interpreter, installed or not.
SHELL = 'set -e; python() { "$PYTHON" "$@"; }; qcom() { python -m qcom_adapters.cli "$@"; }\n'
TRAIN = """
import math, sys
rate, depth = float(sys.argv[2]), int(sys.argv[4])
print(f"accuracy={1 - (math.log10(rate) + 2) ** 2 / 20 - 1 / depth}\\nmemory={depth}")
"""


def follow(page, write, files):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL))
    for language, name in files.items():
        folder = write(name, blocks[language]).parent
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PYTHON": sys.executable, "PATH": path}
    command = ["bash", "-c", SHELL + blocks["sh"]]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.mark.slow
def test_the_command_line(write, tmp_path):
    write("train.py", TRAIN)
    assert follow("command-line.md", write, {"toml": "problem.toml"}).count("Runs: 30.") == 2
    assert (tmp_path / "progress.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_experiments_by_hand(write):
    output = follow("by-hand.md", write, {"toml": "coating.toml", "csv": "runs.csv"})
    assert "Runs: 6, 1 failed, 3 in progress." in output
