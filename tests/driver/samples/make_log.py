"""Writes a sample of the log, with a line for each way in which an evaluation can end.

Run it once for each new version of the format: python make_log.py log_v1.jsonl
"""

import math
import os
import sys
import time

from qcom_adapters import Categorical, Integer, minimize


def fun(x, calls):
    with open(calls, "a") as file:
        number = file.tell()
        file.write(".")
    endings = [
        lambda: 1.5,
        lambda: math.nan,
        lambda: 1 / 0,
        lambda: time.sleep(9),
        lambda: os._exit(1),
    ]
    return endings[number]()


if __name__ == "__main__":
    calls = f"{sys.argv[1]}.calls"
    minimize(
        fun,
        {"rate": (0, 1), "depth": Integer(1, 9), "kind": Categorical([(8, 8), math.tanh])},
        args=(calls,),
        constraints={"type": "ineq", "fun": lambda x: 0.5 - x["rate"]},
        catch=ZeroDivisionError,
        budget=5,
        seed=0,
        timeout=1,
        log=sys.argv[1],
    )
    os.remove(calls)
