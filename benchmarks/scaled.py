"""Rugged functions whose 30 variables differ 30-fold in effect, at 45,000 evaluations.

Each is f(R·D·(x − x*)), with a rotation R and a diagonal D from 1/30 to 1 in random order. In the
turned form, a second rotation comes before D, so that the scales do not lie along the axes.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import ortho_group

from benchmarks._cases import Case, measure
from benchmarks._optimizers import OURS
from benchmarks._report import errors_by_run, median_and_range, present, share_won, table
from benchmarks._rugged_functions import FUNCTIONS, HALF_WIDTH, MAX_SHIFT, Array
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks.cec import PEERS
from qcom_adapters.problems import Problem

RUNS = 5
SPREAD = 30.0
FORMS = ("along the axes", "turned")


def rastrigin(z: Array) -> Array:
    return (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum(axis=1)


SHAPES = {
    "rastrigin": rastrigin,
    **{name: FUNCTIONS[name] for name in ("ackley", "schaffer_f7", "stepped_ellipsoid")},
}


def scaled_problem(name: str, form: str, n: int, seed: int) -> Problem:
    rng = np.random.default_rng([seed, n, *name.encode()])
    x_opt = rng.uniform(-MAX_SHIFT, MAX_SHIFT, n)
    scales = rng.permutation(np.geomspace(1 / SPREAD, 1, n))
    matrix = scales[:, None] * ortho_group.rvs(n, random_state=rng)
    if form == "turned":
        matrix = ortho_group.rvs(n, random_state=rng) @ matrix
    bounds = np.tile([-HALF_WIDTH, HALF_WIDTH], (n, 1))
    return Problem(name, bounds, x_opt, 0.0, lambda rows: SHAPES[name]((rows - x_opt) @ matrix))


def cases(split: Split, form: str) -> list[Case]:
    n, budget = (5, 200) if split == "quick" else (30, 45_000)
    return [Case(f"{s}, {form}", n, budget, partial(scaled_problem, s, form)) for s in SHAPES]


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(case.name, optimizer, seed, partial(measure, case, optimizer, seed))
        for form in FORMS
        for case in cases(split, form)
        for optimizer in (OURS, *PEERS)
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors, peers = errors_by_run(records), present(PEERS, records)

    def found(case: Case, optimizer: str) -> list[float]:
        return [*errors[case.name, optimizer].values()]

    def won(form: str, peer: str) -> str:
        return share_won([(found(case, OURS), found(case, peer)) for case in cases(split, form)])

    rows = (
        [case.function, *(median_and_range(found(case, o)) for o in (OURS, *peers))]
        for form in FORMS
        for case in cases(split, form)
    )
    return "\n\n".join(
        [
            "Pairs of runs that we win, in percent ± standard error. A tie counts as half.",
            table(["scales", *peers], ([form, *(won(form, p) for p in peers)] for form in FORMS)),
            "Final error: median [lowest, highest] (runs). A run stops at 1e-08.",
            table(["function", OURS, *peers], rows),
        ]
    )


if __name__ == "__main__":
    Suite("scaled", __doc__, (OURS, *PEERS), runs, report).main()
