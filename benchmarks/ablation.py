"""Each search alone, beside the default that chooses among them.

A search is picked with `AutoSettings(search=...)`, and its rounds end in a polish. The guided
search is too slow for the large budgets, so it runs only on the small ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import rugged
from benchmarks._cases import Case, ioh_problem
from benchmarks._optimizers import OURS, qcom
from benchmarks._report import NOT_RUN, errors_by_run, number, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import AutoSettings
from qcom_adapters.problems import rastrigin

RUNS = 7
GUIDED_BUDGET = 200
VARIANTS = {
    OURS: AutoSettings(),
    "guided": AutoSettings(search="guided"),
    "descent": AutoSettings(n_points=1),
    "annealing": AutoSettings(search="annealing", polish=True),
    "cloud": AutoSettings(search="cloud", polish=True),
    "swarm": AutoSettings(search="swarm", polish=True),
    "no polish": AutoSettings(polish=False),
}
CASES = [
    Case("step ellipsoid", 5, 100, partial(ioh_problem, "BBOB", 7)),
    Case("turned ellipsoid", 10, 3000, partial(ioh_problem, "BBOB", 10)),
    Case("sharp ridge", 10, 10_000, partial(ioh_problem, "BBOB", 13)),
    Case("rastrigin", 100, 20_000, rastrigin),
    Case("schaffer_f7", 30, 30_000, rugged.MAKERS["schaffer_f7"]),
    Case("separable rastrigin", 20, 30_000, partial(ioh_problem, "BBOB", 4)),
]


def cases(split: Split) -> list[Case]:
    return [Case("rastrigin", 3, 60, rastrigin)] if split == "quick" else CASES


def measure(case: Case, variant: str, seed: int) -> Record:
    meter = case.meter(OURS, seed)
    qcom(meter, seed, VARIANTS[variant])
    return {"error": meter.error}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(case.name, variant, seed, partial(measure, case, variant, seed))
        for case in cases(split)
        for variant in VARIANTS
        if variant != "guided" or case.budget <= GUIDED_BUDGET
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)

    def cell(case: Case, variant: str) -> str:
        if not (found := list(errors[case.name, variant].values())):
            return NOT_RUN
        low, middle, high = map(number, np.quantile(found, [0.25, 0.5, 0.75]))
        return f"{middle} [{low}, {high}]"

    header = ["search", *(f"{c.function}, N = {c.n}, {c.budget:,}" for c in cases(split))]
    rows = ([variant, *(cell(case, variant) for case in cases(split))] for variant in VARIANTS)
    legend = f"Final error: median [quartiles] of {len(seeds(split, RUNS))} runs."
    return f"{legend}\n\n{table(header, rows)}"


if __name__ == "__main__":
    Suite("ablation", __doc__, list(VARIANTS), runs, report).main()
