"""Many workers: results that come back late, out of order, failed or never; and real threads.

The cluster is simulated on a clock of its own, so that part does not depend on the machine.
"""

from __future__ import annotations

import heapq
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks._cases import Case, ioh_cases
from benchmarks._optimizers import OURS
from benchmarks._report import NOT_RUN, errors_by_run, median_and_range, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import QCOMStrategy, minimize
from qcom_adapters.problems import rastrigin

RANDOM = "random"
# Run times are log-normal with this σ: the slowest tenth takes 13 times the fastest tenth.
RUN_TIME_SIGMA = 1.0
SBOX_RUNS, THREAD_RUNS = 5, 3
THREADS, SLEEP = 16, 0.02


class Cluster(NamedTuple):
    in_flight: int
    failing: float
    lost: float

    @property
    def name(self) -> str:
        return f"{self.in_flight} in flight, {self.failing:.0%} failing, {self.lost:.0%} lost"


SEQUENTIAL, SMALL, LARGE = Cluster(1, 0, 0), Cluster(8, 0.05, 0.01), Cluster(32, 0.05, 0.01)
# The sequential runs are only there for scale.
RASTRIGIN_RUNS = {SEQUENTIAL: 3, LARGE: 10}


def simulate(case: Case, cluster: Cluster, optimizer: str, seed: int) -> Record:
    """Start the budget's evaluations, failed and lost ones included, as workers become free."""
    problem, rng = case.problem(seed), np.random.default_rng([seed, 1])
    durations = rng.lognormal(0, RUN_TIME_SIGMA, case.budget)
    fates = rng.random(case.budget)
    lost, failed = fates < cluster.lost, fates > 1 - cluster.failing
    if optimizer == RANDOM:
        points = rng.uniform(*problem.bounds.T, (case.budget, case.n))
        return {"error": float(problem(points[~lost & ~failed]).min() - problem.f_opt)}

    strategy = QCOMStrategy(problem.bounds, case.budget, seed=seed)
    running: list[tuple[float, int, float]] = []  # (end, id, value)
    seen, now = set(), 0.0
    for started in range(case.budget + cluster.in_flight):
        if started >= cluster.in_flight:
            now, key, value = heapq.heappop(running)
            if not lost[key]:
                strategy.tell(key, value)
        if started < case.budget:
            batch = strategy.ask(1)
            seen.add(hash(batch.x.tobytes()))
            value = math.nan if failed[started] else problem(batch.x[0])
            heapq.heappush(running, (now + durations[started], int(batch.ids[0]), value))
    return {"error": strategy.result().fun - problem.f_opt, "repeats": 1 - len(seen) / case.budget}


def sleepy(x: Any) -> float:
    time.sleep(SLEEP)
    return float(x @ x)


def throughput(per_worker: int, seed: int) -> Record:
    """Evaluations per second of wall time, in the caller's thread and then on the pool."""

    def rate(workers: Any, budget: int) -> float:
        start = time.perf_counter()
        minimize(sleepy, [(-1, 2)] * 10, budget=budget, seed=seed, workers=workers, progress=False)
        return budget / (time.perf_counter() - start)

    with ThreadPoolExecutor(THREADS) as pool:
        return {"one": rate(1, per_worker), "many": rate(pool, THREADS * per_worker)}


def rastrigin_case(split: Split) -> Case:
    return Case("rastrigin", 30, 600 if split == "quick" else 60_000, rastrigin)


def sbox_cases(split: Split) -> list[Case]:
    return ioh_cases("SBOX", 5, 20 if split == "quick" else 200)


def runs(split: Split) -> Iterator[Run]:
    plan = [(rastrigin_case(split), c, OURS, count) for c, count in RASTRIGIN_RUNS.items()]
    for case in sbox_cases(split):
        plan += [(case, c, name, SBOX_RUNS) for c in (SEQUENTIAL, SMALL) for name in (OURS, RANDOM)]
    for case, cluster, name, count in plan:
        for seed in seeds(split, count):
            measure = partial(simulate, case, cluster, name, seed)
            yield Run(f"{case.name}/{cluster.in_flight}", name, seed, measure)
    for seed in seeds(split, THREAD_RUNS):
        yield Run("threads", OURS, seed, partial(throughput, 5 if split == "quick" else 100, seed))


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(record for record in records if "error" in record)

    def repeats(cases: list[Case], cluster: Cluster) -> str:
        names = {f"{case.name}/{cluster.in_flight}" for case in cases}
        shares = [r["repeats"] for r in records if r["case"] in names and r["optimizer"] == OURS]
        return f"{np.mean(shares):.2%}" if shares else NOT_RUN

    def wins(cluster: Cluster) -> float:
        keys = (f"{case.name}/{cluster.in_flight}" for case in sbox)
        won = [
            errors[key, OURS][seed] < errors[key, RANDOM][seed]
            for key in keys
            for seed in errors[key, OURS].keys() & errors[key, RANDOM].keys()
        ]
        return float(np.mean(won)) if won else math.nan

    big, sbox = rastrigin_case(split), sbox_cases(split)
    final = {c: [*errors[f"{big.name}/{c.in_flight}", OURS].values()] for c in (SEQUENTIAL, LARGE)}
    gains = [r["many"] / r["one"] for r in records if r["case"] == "threads"]
    return "\n\n".join(
        [
            f"Rotated Rastrigin, N = {big.n}, {big.budget:,} evaluations started. "
            "Final error: median [lowest, highest] (runs).",
            table(
                ["workers", "error", "repeated points"],
                ([c.name, median_and_range(e), repeats([big], c)] for c, e in final.items()),
            ),
            f"SBOX-COST, N = {sbox[0].n}, {sbox[0].budget} evaluations started, on "
            f"{len(seeds(split, SBOX_RUNS))} instance(s) of each of its {len(sbox)} functions.",
            table(
                ["workers", "ahead of random search", "repeated points"],
                ([c.name, f"{wins(c):.0%}", repeats(sbox, c)] for c in (SEQUENTIAL, SMALL)),
            ),
            f"`minimize` on {THREADS} real threads, with an objective that sleeps {SLEEP} s, has "
            f"{median_and_range(gains)} times the throughput of one.",
        ]
    )


if __name__ == "__main__":
    Suite("parallel", __doc__, (OURS, RANDOM), runs, report).main()
