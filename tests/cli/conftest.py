import csv
import io
import json
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from qcom_adapters.cli import main


class Reply(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def qcom(tmp_path, monkeypatch, capsys):
    """Calls `qcom VERB p.toml TABLE ...` in an empty folder. Any traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def call(verb, *arguments, table="runs.csv"):
        with pytest.raises(SystemExit) as end:
            main([verb, "p.toml", table, *map(str, arguments)])
        out, err = capsys.readouterr()
        code = end.value.code
        return Reply(1, out, err + code) if isinstance(code, str) else Reply(code, out, err)

    return call


@pytest.fixture
def write(tmp_path):
    def write(name, content, encoding="utf-8"):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return Path(tmp_path, name)

    return write


@pytest.fixture
def script(write):
    """Saves a program whose arguments are in `argv`, and returns the command that starts it."""

    def script(code):
        write("program.py", f"import os, sys, time\nargv = sys.argv[1:]\n{code}\n")
        return ["--", sys.executable, "-S", "program.py"]

    return script
