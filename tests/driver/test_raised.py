"""Exceptions on their way home from a worker."""

import dataclasses
import json
import pickle
import subprocess
import threading

import pytest

from qcom_adapters.driver._raised import Raised


class TwoArguments(Exception):
    def __init__(self, step, residual):
        super().__init__(f"{step}: {residual}")
        self.step = step


class Reworded(Exception):
    def __init__(self, step):
        super().__init__(f"at step {step}")


class Locked(OSError):
    def __init__(self):
        super().__init__(2, "gone", "data.csv")
        self.lock = threading.Lock()

    def __str__(self):
        return f"locked: {self.lock.locked()}"


class Picky(ValueError):
    def __new__(cls, *, code):
        return super().__new__(cls)

    def __init__(self, *, code):
        super().__init__(f"code {code}")


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int


def carried(error):
    return pickle.loads(pickle.dumps(Raised(error))).error


@pytest.mark.parametrize(
    "error",
    [
        KeyError("loss"),
        FileNotFoundError(2, "No such file", "data.csv"),
        subprocess.CalledProcessError(returncode=3, cmd=["solver"]),
        json.JSONDecodeError("bad", "{", 1),
        SystemExit(3),
        TwoArguments(1, 2),
        Reworded(1),
        Frozen(4),
    ],
)
def test_an_exception_keeps_its_class_text_and_attributes(error):
    copy = carried(error)
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))
    assert str(error) in str(copy.__cause__)
    assert str(error) in str(Raised(error))


@pytest.mark.parametrize(
    ("error", "base"),
    [
        (Locked(), Locked),
        (ValueError("held", threading.Lock()), ValueError),
        (Picky(code=1), ValueError),
    ],
)
def test_one_that_cannot_be_copied_keeps_its_name_and_text(error, base):
    copy = carried(error)
    assert isinstance(copy, base)
    assert (type(copy).__name__, str(copy)) == (type(error).__name__, str(error))
