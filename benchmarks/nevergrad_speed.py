"""Time per evaluation inside Nevergrad: MQCOM beside TwoPointsDE, on an Array and on Scalars.

It is the process time of `ask` and `tell` alone, Nevergrad's own bookkeeping included, as median
[lowest, highest] (runs).
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

import nevergrad as ng
import numpy as np

import qcom_adapters.nevergrad  # noqa: F401
from benchmarks._report import median_and_range, table, write_results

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
    rows = []
    for case, make, budget, full in CASES:
        timed = full // QUICK_DIVISOR if quick else full
        times: dict[str, list[float]] = {OURS: [], PEER: []}
        for seed in range(1 if quick else REPEATS):
            for name, runs in times.items():  # In turns, so that both meet the same load.
                runs.append(milliseconds(name, make(), budget, timed, seed))
        ratio = np.median(times[OURS]) / np.median(times[PEER])
        cells = map(median_and_range, times.values())
        rows.append([case, f"{budget:,}", f"{timed:,}", *cells, f"{ratio:.2f}"])
    header = ["parametrization", "budget", "timed", f"{OURS}, ms", f"{PEER}, ms", "ratio"]
    return table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    quick = parser.parse_args().quick
    text = report(quick)
    print(text)
    if not quick:
        write_results("nevergrad_speed", __doc__, text)


if __name__ == "__main__":
    main()
