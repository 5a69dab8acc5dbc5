"""Time per evaluation inside Nevergrad: MQCOM beside TwoPointsDE, on an Array and on Scalars.

The time is that of `ask` and `tell` alone, Nevergrad's own bookkeeping included.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

import nevergrad as ng
import numpy as np

import qcom_adapters.nevergrad  # noqa: F401
from benchmarks._report import DOCS_PAGE, median_and_range, table, verdict, write_table

OURS, PEER = "MQCOM", "TwoPointsDE"
N = 100
REPEATS = 7
# --quick divides the timed evaluations by this, and runs once.
QUICK_DIVISOR = 30


def array() -> ng.p.Parameter:
    return ng.p.Array(shape=(N,), lower=-5.0, upper=5.0)


def scalars() -> ng.p.Parameter:
    return ng.p.Tuple(*(ng.p.Scalar(lower=-5.0, upper=5.0) for _ in range(N)))


# Name, parametrization, budget, and how many evaluations are timed. The budget decides how many
# points MQCOM moves at once. Nevergrad itself is some 100 times slower on Scalars.
CASES: list[tuple[str, Callable[[], ng.p.Parameter], int, int]] = [
    (f"Array of {N}", array, 3000, 3000),
    (f"Array of {N}", array, 150_000, 3000),
    (f"{N} Scalars", scalars, 3000, 60),
]


def milliseconds(
    name: str, parametrization: ng.p.Parameter, budget: int, timed: int, seed: int
) -> float:
    """Process time per evaluation, from the start of a run on a shifted Rastrigin function."""
    shift = np.random.default_rng(seed).uniform(-4, 4, N)
    parametrization.random_state = np.random.RandomState(seed)
    optimizer = ng.optimizers.registry[name](parametrization, budget=budget)
    spent = 0.0
    for _ in range(timed):
        start = time.process_time()
        candidate = optimizer.ask()
        spent += time.process_time() - start
        z = np.asarray(candidate.value) - shift
        loss = float(np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z)))
        start = time.process_time()
        optimizer.tell(candidate, loss)
        spent += time.process_time() - start
    return 1000 * spent / timed


def report(quick: bool) -> str:
    rows, ratios = [], []
    for case, make, budget, full in CASES:
        timed = full // QUICK_DIVISOR if quick else full
        times: dict[str, list[float]] = {OURS: [], PEER: []}
        for seed in range(1 if quick else REPEATS):
            for name, runs in times.items():  # In turns, so that both meet the same load.
                runs.append(milliseconds(name, make(), budget, timed, seed))
        ratios.append(float(np.median(times[OURS]) / np.median(times[PEER])))
        cells = map(median_and_range, times.values())
        rows.append([case, f"{budget:,}", f"{timed:,}", *cells, f"{ratios[-1]:.2f}"])
    header = ["parametrization", "budget", "timed", f"{OURS}, ms", f"{PEER}, ms", "ratio"]
    target = verdict(f"no more time per evaluation than {PEER}", max(ratios) <= 1, *ratios)
    return f"{table(header, rows)}\n\n{target}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    mode.add_argument("--write-docs", action="store_true", help="update docs/nevergrad.md")
    arguments = parser.parse_args()
    text = report(arguments.quick)
    print(text)
    if arguments.write_docs:
        write_table("nevergrad_speed", text, DOCS_PAGE.with_name("nevergrad.md"))


if __name__ == "__main__":
    main()
