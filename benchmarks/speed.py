"""The optimizer's own time and memory, beside the fastest peers, all measured in one run.

Times are CPU time with the objective's taken out, so other load on the machine matters little.
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy.optimize import Bounds

from benchmarks._optimizers import CMA_STEP, OURS
from benchmarks._report import median_and_range, number, table, verdict, write_table
from benchmarks._runner import Record, Run, run_all
from qcom_adapters import QCOMStrategy, minimize
from qcom_adapters.problems import Problem, levy5, rastrigin

# The paper's budget per variable. Every run is planned for it, so that it searches as usual.
PER_VARIABLE = 1500
N = 100
MINIMIZE, CRFMNES, SEPCMA = "qcom through minimize", "fcmaes CR-FM-NES", "cmaes SepCMA"
# "Linear" lets the time per variable grow by this factor from one N to the next, for caches.
LEEWAY = 1.5
# "Flat" is under these bytes per evaluation: keeping a single float of each would take 8.
FLAT = 2


class Sizes(NamedTuple):
    repeats: int
    by_generation: int
    one_at_a_time: int
    scaling: int
    variables: tuple[int, ...]
    memory: tuple[int, int]


FULL = Sizes(7, 150_000, 15_000, 6_000, (100, 1_000, 10_000), (150_000, 1_500_000))
QUICK = Sizes(1, 1_500, 300, 150, (100, 1_000), (300, 1_500))


class Stopwatch:
    """An objective that keeps count of its own evaluations and CPU time."""

    def __init__(self, problem: Problem) -> None:
        self.bounds = problem.bounds
        self.count = 0
        self.seconds = 0.0
        self._problem = problem

    def __call__(self, x: Any) -> Any:
        start = time.process_time()
        values = self._problem(x)
        self.count += len(x) if x.ndim == 2 else 1
        self.seconds += time.process_time() - start
        return values


Loop = Callable[[Stopwatch, int, int], None]


def qcom(f: Stopwatch, evaluations: int, seed: int, *, n: int | None = None) -> None:
    strategy = QCOMStrategy(f.bounds, max(evaluations, PER_VARIABLE * len(f.bounds)), seed=seed)
    while f.count < evaluations:
        batch = strategy.ask(n)
        strategy.tell(batch.ids, f(batch.x))


def qcom_minimize(f: Stopwatch, evaluations: int, seed: int) -> None:
    minimize(f, f.bounds, budget=evaluations, seed=seed, vectorized=True, progress=False)


def crfmnes(f: Stopwatch, evaluations: int, seed: int) -> None:
    """The native ask/tell form, with its default population of 32."""
    from fcmaes.crfmnescpp import CRFMNES_C

    rng = np.random.default_rng(seed)
    optimizer = CRFMNES_C(len(f.bounds), Bounds(*f.bounds.T), f.bounds.mean(axis=1), rg=rng)
    while f.count < evaluations:
        optimizer.tell(f(optimizer.ask()))


def sepcma(f: Stopwatch, evaluations: int, seed: int) -> None:
    """Without `bounds`, which is its fastest: with them it draws again until a point is inside."""
    from cmaes import SepCMA

    step = CMA_STEP * float(np.ptp(f.bounds))
    optimizer = SepCMA(f.bounds.mean(axis=1), step, seed=seed)
    while f.count < evaluations:
        points = (optimizer.ask() for _ in range(optimizer.population_size))
        optimizer.tell([(x, f(x)) for x in points])


def microseconds(
    loop: Loop, make: Callable[[int, int], Problem], n: int, evaluations: int, seed: int
) -> Record:
    """The optimizer's time per evaluation."""
    loop(Stopwatch(make(n, seed)), 1, seed)  # imports and first calls
    f = Stopwatch(make(n, seed))
    start = time.process_time()
    loop(f, evaluations, seed)
    return {"figure": 1e6 * (time.process_time() - start - f.seconds) / f.count}


def peak_bytes(evaluations: int) -> Record:
    """The process's peak resident memory during a whole run of `minimize`."""
    problem, process, peak = levy5(N, 0), psutil.Process(), 0

    def f(x: Any) -> Any:
        nonlocal peak
        peak = max(peak, process.memory_info().rss)
        return problem(x)

    minimize(f, problem.bounds, budget=evaluations, seed=0, vectorized=True, progress=False)
    return {"figure": peak}


def runs(sizes: Sizes) -> Iterator[Run]:
    races: list[tuple[str, str, Loop, int]] = [
        ("by generation", OURS, qcom, sizes.by_generation),
        ("by generation", MINIMIZE, qcom_minimize, sizes.by_generation),
        ("by generation", CRFMNES, crfmnes, sizes.by_generation),
        ("one at a time", OURS, partial(qcom, n=1), sizes.one_at_a_time),
        ("one at a time", SEPCMA, sepcma, sizes.one_at_a_time),
    ]
    for seed in range(sizes.repeats):
        for case, name, loop, count in races:
            yield Run(case, name, seed, partial(microseconds, loop, rastrigin, N, count, seed))
        for n in sizes.variables:
            yield Run(
                str(n), OURS, seed, partial(microseconds, qcom, levy5, n, sizes.scaling, seed)
            )


def report(sizes: Sizes, records: list[Record]) -> str:
    figures: dict[tuple[str, str], list[float]] = defaultdict(list)
    for record in records:
        figures[record["case"], record["optimizer"]].append(record["figure"])
    middle = {key: median(values) for key, values in figures.items()}
    races = [key for key in figures if key[0] in ("by generation", "one at a time")]
    batch = middle["by generation", OURS] / middle["by generation", CRFMNES]
    single = middle["one at a time", OURS] / middle["one at a time", SEPCMA]
    each = {n: middle[str(n), OURS] / n for n in sizes.variables}
    growth = max(larger / smaller for smaller, larger in pairwise(each.values()))
    short, long = (middle[f"memory/{count}", OURS] for count in sizes.memory)
    kept = (long - short) / (sizes.memory[1] - sizes.memory[0])
    return "\n\n".join(
        [
            f"Optimizer time per evaluation in µs, on Rastrigin with N = {N}: "
            f"median [lowest, highest] (runs). A run has {sizes.by_generation:,} evaluations by "
            f"generation, or {sizes.one_at_a_time:,} one at a time.",
            table(
                ["asked", "optimizer", "µs"],
                ([*key, median_and_range(figures[key])] for key in races),
            ),
            verdict(f"by generation, at most 1.5 times {CRFMNES} (is {batch:.2f})", batch <= 1.5),
            verdict(f"one at a time, at most 1 times {SEPCMA} (is {single:.2f})", single <= 1),
            f"Ours by generation, over the first {sizes.scaling:,} evaluations on Levy's function:",
            table(
                ["N", "µs", "ns per variable"],
                (
                    [f"{n:,}", median_and_range(figures[str(n), OURS]), number(1000 * each[n])]
                    for n in sizes.variables
                ),
            ),
            verdict(f"linear in N, within a factor of {LEEWAY}", growth <= LEEWAY),
            f"Peak resident memory of a new process that runs `minimize` with N = {N}:",
            table(
                ["evaluations", "MB"],
                ([f"{n:,}", f"{middle[f'memory/{n}', OURS] / 1e6:.1f}"] for n in sizes.memory),
            ),
            verdict(f"flat, under {FLAT} bytes per evaluation (is {kept:.2f})", kept < FLAT),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny runs, to see that it works")
    mode.add_argument("--write-docs", action="store_true", help="update docs/benchmarks.md")
    args = parser.parse_args()
    sizes = QUICK if args.quick else FULL
    records = run_all(runs(sizes))
    for count in sizes.memory:  # each call starts a new process
        records += run_all([Run(f"memory/{count}", OURS, 0, partial(peak_bytes, count))])
    text = report(sizes, records)
    print(text)
    if args.write_docs:
        write_table("speed", text)


if __name__ == "__main__":
    main()
