"""CPU time per trial of an in-memory Optuna study, beside TPE and random search, and what we store.

The objective is a rippled bowl, which costs next to nothing. The studies advance in alternating
blocks, so that a change in the machine's load reaches all of them.
"""

from __future__ import annotations

import argparse
import json
import math
import time
from functools import partial

import numpy as np
import optuna

from benchmarks._optimizers import OURS
from benchmarks._optuna import new_study
from benchmarks._report import NOT_RUN, table, write_results

SAMPLERS = (OURS, "tpe", "random")
BLOCK = 10
# For each number of parameters, the stretches of trials that are timed.
EARLY = ((0, 100), (200, 300))
CASES = {
    3: EARLY,
    7: EARLY,
    14: (*EARLY, (1950, 2050), (9000, 10_000)),
    100: (*EARLY, (1950, 2050)),
}
QUICK_CASES = {3: ((0, 20),), 100: ((0, 10),)}
# TPE slows down as a study grows, so it stops here.
TPE_TRIALS = 300


def bowl(trial: optuna.Trial, size: int) -> float:
    x = (trial.suggest_float(f"x{i}", -5, 5) - 1 for i in range(size))
    return sum(value**2 - math.cos(5 * value) for value in x)


def measure(size: int, trials: int) -> tuple[dict[str, list[float]], list[int]]:
    """Each sampler's milliseconds per trial in each block, and the bytes in each of our trials."""
    studies = {name: new_study(name, 0) for name in SAMPLERS}
    times: dict[str, list[float]] = {name: [] for name in SAMPLERS}
    for done in range(0, trials, BLOCK):
        for name, study in studies.items():
            if name != "tpe" or done < TPE_TRIALS:
                start = time.process_time()
                study.optimize(partial(bowl, size=size), n_trials=BLOCK)
                times[name].append((time.process_time() - start) / BLOCK * 1e3)
    ours = studies[OURS].get_trials(deepcopy=False)
    return times, [len(json.dumps(trial.system_attrs)) for trial in ours]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.optuna_speed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny studies, to see that it works")
    quick = parser.parse_args().quick
    measure(2, 2 * BLOCK)  # imports and first calls are not timed
    rows = []
    for size, stretches in (QUICK_CASES if quick else CASES).items():
        times, stored = measure(size, stretches[-1][1])
        for first, last in stretches:
            blocks = (times[name][first // BLOCK : last // BLOCK] for name in SAMPLERS)
            cells = (f"{np.mean(block):.2f}" if block else NOT_RUN for block in blocks)
            rows.append([size, f"{first}–{last}", *cells, f"{np.mean(stored[first:last]):.0f}"])
    header = ["parameters", "trials", *(f"{name}, ms" for name in SAMPLERS), "our stored bytes"]
    text = table(header, rows)
    print(text)
    if not quick:
        write_results("optuna_speed", __doc__, text)


if __name__ == "__main__":
    main()
