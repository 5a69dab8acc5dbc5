"""CPU time per trial of an in-memory Optuna study, beside RandomSampler, and what we store.

The objective is a sphere, which costs next to nothing. The two studies advance in alternating
blocks, so that a change in the machine's load reaches both.
"""

from __future__ import annotations

import argparse
import json
import time
from functools import partial

import numpy as np
import optuna

from benchmarks._report import table, verdict, write_table
from benchmarks.optuna_studies import PAGE
from qcom_adapters import QCOMSampler

# (parameters, trials)
CASES = ((10, 10_000), (100, 2_000))
QUICK_CASES = ((10, 100), (100, 20))
# The first and the last of these blocks show whether the time stays flat.
BLOCKS = 10
MAX_RATIO = 1.5
# "Flat" allows for this much timing noise between two blocks.
MAX_GROWTH = 1.2


def sphere(trial: optuna.Trial, size: int) -> float:
    return sum((trial.suggest_float(f"x{i}", -5, 5) - 1) ** 2 for i in range(size))


def measure(size: int, trials: int) -> tuple[list[float], list[float], float]:
    """Each block's seconds per trial, ours and random's, and our stored bytes per trial."""
    samplers = QCOMSampler(seed=0), optuna.samplers.RandomSampler(seed=0)
    studies = [optuna.create_study(sampler=sampler) for sampler in samplers]
    seconds: tuple[list[float], list[float]] = [], []
    for _ in range(BLOCKS):
        for study, times in zip(studies, seconds, strict=True):
            start = time.process_time()
            study.optimize(partial(sphere, size=size), n_trials=trials // BLOCKS)
            times.append((time.process_time() - start) / (trials // BLOCKS))
    stored = sum(len(json.dumps(t.system_attrs)) for t in studies[0].get_trials(deepcopy=False))
    return *seconds, stored / trials


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.optuna_speed", description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny studies, to see that it works")
    mode.add_argument("--write-docs", action="store_true", help="update docs/optuna.md")
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rows, ratios, growths = [], [], []
    for size, trials in QUICK_CASES if args.quick else CASES:
        ours, random, stored = measure(size, trials)
        ratios.append(float(np.mean(ours) / np.mean(random)))
        growths.append(ours[-1] / ours[0])
        times = (f"{t * 1e3:.2f}" for t in (np.mean(ours), ours[0], ours[-1], np.mean(random)))
        rows.append([size, trials, *times, f"{ratios[-1]:.2f}", f"{stored:.0f}"])
    header = ["parameters", "trials", "ours, ms", "first tenth", "last tenth", "random, ms"]
    text = "\n\n".join(
        [
            table([*header, "ours / random", "stored bytes per trial"], rows),
            verdict(f"at most {MAX_RATIO} times random's time", max(ratios) <= MAX_RATIO),
            verdict(
                f"flat, the last tenth within {MAX_GROWTH} times the first",
                max(growths) <= MAX_GROWTH,
            ),
        ]
    )
    print(text)
    if args.write_docs:
        write_table("optuna_speed", text, PAGE)


if __name__ == "__main__":
    main()
