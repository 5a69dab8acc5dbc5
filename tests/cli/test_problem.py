import math

import numpy as np
import pytest

from qcom_adapters import Categorical, Integer, Real
from qcom_adapters.cli.problem import read_problem

PROBLEM = """
[variables]
a = { low = 1e-5, high = 1, log = true }
ab = { low = 1, high = 12, step = 1 }
"feed rate" = { low = 0, high = 1, step = 0.25 }
kind = ["größer", 2, true]
[objectives]
score = "maximize"
time = "Minimise"
[constraints]
peak-memory = { max = 8 }
score = { min = 0.5, max = 0.9 }
"-a + 2.5 * ab - feed rate" = { equal = 3 }
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("old", "new"), [("\n", "\r\n"), ("\n", "\r"), (" = ", "\xa0= ")])
def test_a_problem_is_read_however_it_was_saved(write, encoding, old, new):
    problem = read_problem(write("p.toml", PROBLEM.replace(old, new), encoding))
    assert problem.variables == {
        "a": Real(1e-5, 1, log=True),
        "ab": Integer(1, 12),
        "feed rate": Real(0, 1, step=0.25),
        "kind": Categorical(["größer", 2, True]),
    }
    assert problem.results == ["score", "time", "peak-memory"]
    results = np.array([[1.0, 7, 6]])
    assert problem.values(results).tolist() == [[-1, 7]]
    assert problem.violations(results)[0] == pytest.approx([-2, -0.5, 0.1])
    (linear,) = problem.linear_constraints()
    assert (linear.A.tolist(), linear.lb, linear.ub) == ([[-1, 2.5, -1, 0]], 3, 3)


def test_an_infinite_end_is_an_open_side(write):
    problem = read_problem(write("p.toml", PROBLEM.replace("high = 12", "high = inf")))
    assert problem.variables["ab"] == Real(1, math.inf, step=1)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[constraints]", "[constriants]", "write 'constraints'"),
        ("log =", "logs =", "write 'log'"),
        ("max = 8", "maxi = 8", "write 'max'"),
        ("low = 1,", "", "'ab' lacks low"),
        ("low = 1,", 'low = "1",', "without quotes"),
        ("low = 1,", "low = 13,", "'ab', (13, 12), is reversed"),
        ("log = true", 'log = "no"', "true or false"),
        ("1e-5", "0", "make both ends positive"),
        ("2, true", "2, 2", "a category twice"),
        ("2, true", "[2]", "no text or number"),
        ('"maximize"', '"maximum"', '"minimize" or "maximize"'),
        ("time =", "a =", "both a variable and an objective"),
        ("time =", '"=time" =', "cannot head a column"),
        ("max = 8", "equal = 8", "a min and a max around it"),
        ("min = 0.5", "min = 1.5", "swap them"),
        ("- feed rate", "- fed rate", "write 'feed rate'"),
        ("peak-memory", '"ab / 2"', "is no sum of variables"),
        ("peak-memory", "AB", "write 'ab'"),
        ("- feed rate", "- kind", "list of categories"),
        ("equal = 3", "equal = 300", "the constraint '-a + 2.5 * ab - feed rate'"),
        ("[objectives]", "noisy = true\n[objectives]", "move it to the top"),
        ("[objectives]", "[objectives", "is not TOML"),
        ("[variables]", "version = 2\n[variables]", "upgrade"),
        pytest.param("[variables]", "#" * 10**6 + "\n[variables]", "limit is 1 MB", id="huge"),
    ],
)
def test_a_mistake_is_named(qcom, write, old, new, words):
    write("p.toml", PROBLEM.replace(old, new))
    reply = qcom("suggest")
    assert (reply.status, reply.out) == (1, "")
    assert words in reply.err
