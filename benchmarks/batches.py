"""256 evaluations in flight: BBOB at N = 10 with 25,600 evaluations, and Rastrigin with 16,000.

We are asked in batches, or through a rolling window in which the oldest result comes back before
each ask. CMA-ES has a population of 256 and works in batches, which is the easier of the two.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from functools import partial

from benchmarks._cases import IOH_GROUPS, Case, ioh_cases
from benchmarks._meter import Meter
from benchmarks._optimizers import OURS, cma_es
from benchmarks._report import errors_by_run, median_and_range, pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks.bbob import share
from qcom_adapters import QCOMStrategy
from qcom_adapters.problems import rastrigin

IN_FLIGHT = 256
N = 10
BBOB_RUNS, RASTRIGIN_RUNS = 5, 15


def in_batches(meter: Meter, seed: int) -> None:
    strategy = QCOMStrategy(meter.bounds, meter.budget, seed=seed)
    while not meter.done:
        batch = strategy.ask(min(IN_FLIGHT, meter.budget - meter.used))
        strategy.tell(batch.ids, meter(batch.x))


def in_a_window(meter: Meter, seed: int) -> None:
    strategy = QCOMStrategy(meter.bounds, meter.budget, seed=seed)
    window = deque()
    while not meter.done:
        while len(window) < min(IN_FLIGHT, meter.budget - meter.used):
            window.append(strategy.ask(1))
        oldest = window.popleft()
        strategy.tell(oldest.ids, meter(oldest.x))


OPTIMIZERS = {
    OURS: in_batches,
    f"{OURS}-window": in_a_window,
    "cma": partial(cma_es, diagonal=False, batch=IN_FLIGHT),
}


def measure(case: Case, optimizer: str, seed: int) -> Record:
    meter = Meter(case.problem(seed), case.budget, strict=optimizer.startswith(OURS))
    OPTIMIZERS[optimizer](meter, seed)
    return {"error": meter.error}


def runs(split: Split) -> Iterator[Run]:
    bbob, rugged = (2 * IN_FLIGHT,) * 2 if split == "quick" else (100 * IN_FLIGHT, 16_000)
    counts = dict.fromkeys(ioh_cases("BBOB", N, bbob), BBOB_RUNS)
    counts[Case("rastrigin", N, rugged, rastrigin)] = RASTRIGIN_RUNS
    return (
        Run(case.name, optimizer, seed, partial(measure, case, optimizer, seed))
        for case, count in counts.items()
        for optimizer in OPTIMIZERS
        for seed in seeds(split, count)
    )


def report(split: Split, records: list[Record]) -> str:
    errors, names = errors_by_run(records), present(OPTIMIZERS, records)

    def shares(group: range, optimizer: str) -> str:
        found = [[*map(share, errors[f"f{f}/{N}", optimizer].values())] for f in group]
        return pooled_and_error(found, 1)

    rows = [[name, *(shares(group, o) for o in names)] for name, group in IOH_GROUPS.items()]
    rugged = (median_and_range([*errors[f"rastrigin/{N}", o].values()]) for o in names)
    legend = (
        "BBOB: targets reached, in percent, as mean ± standard error (runs). "
        "Rastrigin: final error, as median [lowest, highest] (runs)."
    )
    return f"{legend}\n\n{table(['functions', *names], [*rows, ['Rastrigin', *rugged]])}"


if __name__ == "__main__":
    Suite("batches", __doc__, list(OPTIMIZERS), runs, report).main()
