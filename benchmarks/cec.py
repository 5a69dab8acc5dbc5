"""CEC 2011's real-world problems, from minionpy, at 30,000 evaluations.

Problems 3, 4 and 20 are left out. The default was tuned on the odd ones, with other seeds; the even
ones were held out. A pair is one of our runs and one of a peer's on the same problem.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks._cases import Case, measure
from benchmarks._optimizers import OURS
from benchmarks._report import NOT_RUN, errors_by_run, present, share_won, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters.problems import Problem

PEERS = ("jso", "bipop-acma", "biteopt")
BUDGET = 30_000
RUNS, PEER_RUNS = 10, 5
NAMES = {
    1: "FM sound",
    2: "Lennard-Jones cluster",
    5: "Tersoff Si(B)",
    6: "Tersoff Si(C)",
    7: "radar code",
    8: "network expansion",
    9: "transmission pricing",
    10: "circular antenna",
    **dict.fromkeys((11, 12), "dynamic dispatch"),
    **dict.fromkeys(range(13, 18), "static dispatch"),
    **dict.fromkeys((18, 19), "hydrothermal schedule"),
    21: "Messenger trajectory",
    22: "Cassini 2 trajectory",
}
TUNED = [number for number in NAMES if number % 2]
HELD_OUT = [number for number in NAMES if not number % 2]


def problem(number: int, n: int = 0, seed: int = 0) -> Problem:
    """Each has one instance, of a fixed size, whose optimum is unknown."""
    from minionpy import CEC2011Functions

    inner = CEC2011Functions(number)
    unknown = np.full(inner.dimension, math.nan)
    return Problem(NAMES[number], np.array(inner.bounds), unknown, math.nan, inner.evaluate)


def cases(split: Split = "report") -> dict[int, Case]:
    numbers = {"report": NAMES, "tune": TUNED, "quick": (8, 13)}[split]
    budget = 300 if split == "quick" else BUDGET
    return {k: Case(f"p{k}", len(problem(k).bounds), budget, partial(problem, k)) for k in numbers}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(case.name, optimizer, seed, partial(measure, case, optimizer, seed, curve=True))
        for case in cases(split).values()
        for optimizer in (OURS, *PEERS)
        for seed in seeds(split, RUNS if optimizer == OURS else PEER_RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors, chosen = errors_by_run(records), cases(split)
    peers = present(PEERS, records)

    def values(number: int, optimizer: str) -> list[float]:
        return [*errors[chosen[number].name, optimizer].values()]

    def won(numbers: list[int]) -> list[str]:
        return [share_won([(values(k, OURS), values(k, p)) for k in numbers]) for p in peers]

    def median(found: list[float]) -> str:
        return f"{statistics.median(found):.7g} ({len(found)})" if found else NOT_RUN

    halves = {"all": NAMES, "tuned on (odd)": TUNED, "held out (even)": HELD_OUT}
    groups = {name: [k for k in half if k in chosen] for name, half in halves.items()}
    rows = (
        [f"{k}, {NAMES[k]}", case.n, *(median(values(k, o)) for o in (OURS, *peers)), *won([k])]
        for k, case in chosen.items()
    )
    return "\n\n".join(
        [
            "Pairs of runs that we win, in percent ± standard error. A tie counts as half.",
            table(["problems", *peers], ([g, *won(ks)] for g, ks in groups.items() if ks)),
            "Final value: median (runs), lower is better. Then the pairs won on that problem.",
            table(["problem", "N", OURS, *peers, *(f"won, {p}" for p in peers)], rows),
        ]
    )


if __name__ == "__main__":
    Suite("cec", __doc__, (OURS, *PEERS), runs, report).main()
