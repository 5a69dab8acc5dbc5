"""The optimizer's own time and memory, beside the fastest peers, all measured in one run.

Times are CPU time with the objective's taken out. Run it on an idle machine: other load slows
Python's part more than compiled code.
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy.optimize import Bounds

from benchmarks._optimizers import CMA_STEP, OURS
from benchmarks._report import median_and_range, number, table, write_results
from benchmarks._runner import Record, Run, run_all
from qcom_adapters import QCOMStrategy, minimize
from qcom_adapters.problems import Problem, levy5, rastrigin, rosenbrock

# The paper's budget per variable. Every run is planned for it, so that it searches as usual.
PER_VARIABLE = 1500
N = 100
MINIMIZE, CRFMNES, SEPCMA = "qcom through minimize", "fcmaes CR-FM-NES", "cmaes SepCMA"
# A rugged function that takes the whole budget, one that is solved early, and a curved valley.
FUNCTIONS = (rastrigin, levy5, rosenbrock)


class Sizes(NamedTuple):
    repeats: int
    whole_run: int
    scaling: int
    variables: tuple[int, ...]
    memory: tuple[int, int]


FULL = Sizes(3, 150_000, 6_000, (100, 1_000, 10_000), (150_000, 1_500_000))
QUICK = Sizes(1, 600, 150, (100, 1_000), (300, 1_500))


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
    races: list[tuple[str, str, Loop]] = [
        ("by generation", OURS, qcom),
        ("by generation", MINIMIZE, qcom_minimize),
        ("by generation", CRFMNES, crfmnes),
        ("one at a time", OURS, partial(qcom, n=1)),
        ("one at a time", SEPCMA, sepcma),
    ]
    for seed in range(sizes.repeats):
        for make in FUNCTIONS:
            for asked, name, loop in races:
                work = partial(microseconds, loop, make, N, sizes.whole_run, seed)
                yield Run(f"{asked}/{make.__name__}", name, seed, work)
        for n in sizes.variables:
            yield Run(
                str(n), OURS, seed, partial(microseconds, qcom, levy5, n, sizes.scaling, seed)
            )


def report(sizes: Sizes, records: list[Record]) -> str:
    figures: dict[tuple[str, str], list[float]] = defaultdict(list)
    for record in records:
        figures[record["case"], record["optimizer"]].append(record["figure"])
    middle = {key: median(values) for key, values in figures.items()}

    def race(asked: str, peer: str, *ours: str) -> str:
        rows = []
        for make in FUNCTIONS:
            case = f"{asked}/{make.__name__}"
            cells = (median_and_range(figures[case, name]) for name in (*ours, peer))
            rows.append([make.__name__, *cells, f"{middle[case, OURS] / middle[case, peer]:.2f}"])
        return table([asked, *ours, peer, "qcom / peer"], rows)

    scaling = (
        [f"{n:,}", median_and_range(figures[str(n), OURS]), number(1e3 * middle[str(n), OURS] / n)]
        for n in sizes.variables
    )
    memory = ([f"{n:,}", f"{middle[f'memory/{n}', OURS] / 1e6:.1f}"] for n in sizes.memory)
    return "\n\n".join(
        [
            f"Optimizer time per evaluation in µs, over whole runs of {sizes.whole_run:,} "
            f"evaluations with N = {N}: median [lowest, highest] (runs).",
            race("by generation", CRFMNES, OURS, MINIMIZE),
            race("one at a time", SEPCMA, OURS),
            f"Ours by generation, over the first {sizes.scaling:,} evaluations on Levy's function:",
            table(["N", "µs", "ns per variable"], scaling),
            f"Peak resident memory of a new process that runs `minimize` with N = {N}:",
            table(["evaluations", "MB"], memory),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny runs, to see that it works")
    args = parser.parse_args()
    sizes = QUICK if args.quick else FULL
    records = run_all(runs(sizes))
    for count in sizes.memory:  # each call starts a new process
        records += run_all([Run(f"memory/{count}", OURS, 0, partial(peak_bytes, count))])
    text = report(sizes, records)
    print(text)
    if not args.quick:
        write_results("speed", __doc__, text)


if __name__ == "__main__":
    main()
