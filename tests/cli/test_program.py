"""What goes to the program, and what comes back."""

import math
import sys

import pytest

from qcom_adapters.cli.run.command import Command
from qcom_adapters.cli.run.printed import number, read_printed

POINT = {"x": 0.1 * 3, "n": 4, "low": -1e-5, "on": True, "a b": '-v "{n}"; $HOME \\1'}


@pytest.mark.filterwarnings("ignore:The command lacks")
@pytest.mark.parametrize(
    ("argument", "filled"),
    [
        ("--x={x},{n}", "--x=0.3,4"),
        ("{low}", "-0.00001"),
        ("{on}", "true"),
        ("{a b}", POINT["a b"]),
        ('{"net": {"n": {n}}}', '{"net": {"n": 4}}'),
        ('{{"n": {n}}}', '{"n": 4}'),
        ("{{n}} {{print}}", "{n} {print}"),
        ("{print $1} {} a{3} ${HOME}", "{print $1} {} a{3} ${HOME}"),
    ],
)
def test_only_names_are_filled_in(argument, filled):
    assert Command([sys.executable, argument], POINT).filled(POINT) == [sys.executable, filled]


def test_a_variable_that_the_program_is_not_given_is_named():
    with pytest.warns(UserWarning, match="lacks {n},"):
        Command([sys.executable, "{x}"], ["x", "n"])


@pytest.mark.parametrize("value", ["NaN", "nan", "-nan", "inf", "-Infinity"])
def test_a_last_value_that_has_diverged_hides_the_earlier_ones(tmp_path, value):
    (path := tmp_path / "1.out").write_text(f'{{"loss": 2}}\n{{"loss": {value}}}\n')
    assert not math.isfinite(read_printed(path, ["loss"])["loss"])


@pytest.mark.parametrize(
    ("output", "numbers"),
    [
        (b"loss=0.5", {"loss": 0.5}),
        (b"loss=9\rloss=8\r\nloss = 1e-3\n", {"loss": 0.001}),
        (b"\xff\xfe\0junk\n\x1b[32mloss=2\x1b[0m\n", {"loss": 2}),
        (b"epoch=3 loss=2, val/acc=0.5;name=x\n", {"epoch": 3, "loss": 2, "val/acc": 0.5}),
        (b'loss=9\n{"loss": 2, "n": 3, "ok": true, "=A1": 1}\n{broken\n', {"loss": 2, "n": 3}),
        (b"loss=2\nthe baseline had loss=7 at lr=1\n", {"loss": 2}),
        (b"step 1: loss=3\r 99%|###| [loss=2]\nval_loss=5 at best.", {"loss": 2}),
        (b"Loss=1.5D-03\n", {"loss": 0.0015}),
        (b"loss=2\nLOSS=3\n", {"loss": 2}),
        (b"loss=2\nloss=None\n", {"loss": None}),
        (b"loss=2\nloss=\n", {"loss": None}),
        (
            b'{"loss": 2, "val": {"loss": 3, "top": {"k": 1}}}',
            {"loss": 2, "val.loss": 3, "val.top.k": 1},
        ),
        (
            b'loss=9\n{\r\n  "loss": 2,\r\n  "val": {\r\n    "loss": 3\r\n  }\r\n}\r\n',
            {"loss": 2, "val.loss": 3},
        ),
        (b'{\n  "cut": 1,\nn=1\n{\n  "loss": 2\n}\n}\n', {"n": 1, "loss": 2}),
        (b"{\n  loss = 2\n}\n", {"loss": 2}),
        (b"loss=0,93\n", {"loss": None}),
        pytest.param(b"x" * 2_000_000 + b"loss=7\nn=1\n", {"n": 1}, id="a huge line"),
        pytest.param(
            b"".join(b"n%d=a\n" % i for i in range(1100)) + b"loss=1", {"loss": 1}, id="n"
        ),
        pytest.param(b"x" * 500_000 + b" a= \nloss=1\n", {"loss": 1}, id="a long word"),
    ],
)
def test_the_last_printed_value_counts(tmp_path, output, numbers):
    (path := tmp_path / "1.out").write_bytes(output)
    assert {name: number(value) for name, value in read_printed(path, ["loss"]).items()} == numbers
