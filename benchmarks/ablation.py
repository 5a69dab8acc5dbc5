"""What the annealing round loses without each of its parts.

A variant overrides one private constant or method of the search for the length of a run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import _cases, rugged
from benchmarks._cases import Case
from benchmarks._optimizers import OURS
from benchmarks._report import errors_by_run, number, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import minimize
from qcom_adapters.auto import annealing as search
from qcom_adapters.auto import slopes
from qcom_adapters.auto.directions import Directions
from qcom_adapters.problems import Problem, rastrigin, two_n_minima

RUNS = 12


def random_rows(self: Directions, first: int, count: int) -> Any:
    return np.random.default_rng(first).choice([-1.0, 1.0], (count, self._n))


def diverging(n: int, seed: int) -> Problem:
    """Rastrigin, of which a random 2% of the evaluations are 10 to 1e20 times too high."""
    inner, rng = rastrigin(n, seed), np.random.default_rng(seed)

    def of_rows(rows: Any) -> Any:
        factors = 10 ** rng.uniform(1, 20, len(rows))
        return inner(rows) * np.where(rng.random(len(rows)) < 0.02, factors, 1.0)

    return Problem("diverging", inner.bounds, inner.x_opt, inner.f_opt, of_rows)


def sphere(n: int, seed: int) -> Problem:
    x_opt = np.random.default_rng([seed, n]).uniform(-4, 4, n)
    bounds = np.tile([-5.0, 5.0], (n, 1))
    return Problem("sphere", bounds, x_opt, 0.0, lambda rows: ((rows - x_opt) ** 2).sum(axis=1))


NOISY = Case("noisy sphere", 5, 1500, sphere)
VARIANTS: dict[str, tuple[Any, str, Any] | None] = {
    OURS: None,
    "no wall rule": (search, "_WALL_REACH", 1.0),
    "no Newton limit": (search, "_NEWTON_STEPS", math.inf),
    "outliers kept": (slopes, "_OUTLIER", math.inf),
    "no coupling": (search, "_COUPLING", 0.0),
    "fixed cooling": (search, "_AGREEMENT", 0.0),
    "no late gain": (search, "_LATE_GAIN", 0.0),
    "random signs": (Directions, "rows", random_rows),
}
CASES = [
    Case("rastrigin", 100, 20_000, rastrigin),
    Case("diverging", 50, 25_000, diverging),
    Case("two_n_minima", 50, 50_000, two_n_minima),
    Case("schaffer_f7", 30, 30_000, rugged.MAKERS["schaffer_f7"]),
    Case("schwefel", 30, 30_000, rugged.MAKERS["schwefel"]),
    Case("weierstrass", 30, 15_000, rugged.MAKERS["weierstrass"]),
    NOISY,
]


def cases(split: Split) -> list[Case]:
    return [Case("rastrigin", 3, 1500, rastrigin)] if split == "quick" else CASES


def measure(case: Case, variant: str, seed: int) -> Record:
    change = VARIANTS[variant]
    with nullcontext() if change is None else patch.object(*change):
        return under_noise(case, seed) if case == NOISY else _cases.measure(case, OURS, seed)


def under_noise(case: Case, seed: int) -> Record:
    """The noise-free error at the recommended point, after a search under N(0, 1) noise."""
    problem, noise = case.problem(seed), np.random.default_rng(seed).normal
    result = minimize(
        lambda rows: problem(rows) + noise(size=len(rows)),
        problem.bounds,
        budget=case.budget,
        seed=seed,
        vectorized=True,
        progress=False,
    )
    return {"error": problem(result.recommended_x) - problem.f_opt}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(case.name, variant, seed, partial(measure, case, variant, seed))
        for case in cases(split)
        for variant in VARIANTS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)

    def cell(case: Case, variant: str) -> str:
        found = list(errors[case.name, variant].values()) or [math.nan]
        low, middle, high = map(number, np.quantile(found, [0.25, 0.5, 0.75]))
        return f"{middle} [{low}, {high}]"

    header = ["variant", *(f"{c.function}, N = {c.n}, {c.budget:,}" for c in cases(split))]
    rows = ([variant, *(cell(case, variant) for case in cases(split))] for variant in VARIANTS)
    legend = f"Final error: median [quartiles] of {len(seeds(split, RUNS))} runs."
    return f"{legend}\n\n{table(header, rows)}"


if __name__ == "__main__":
    Suite("ablation", __doc__, list(VARIANTS), runs, report).main()
