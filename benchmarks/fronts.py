"""Two and three objectives: ZDT and DTLZ problems with moved optima, beside pymoo's NSGA-II.

Each objective is scaled so that the true front spans 0 to 1, and the hypervolume up to 1.1 is given
as a share of the true front's. It is measured twice: for all points that were evaluated, and for
the front that is returned. That has up to 200 points for ours, and for NSGA-II its default
population of 100.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from benchmarks._front_problems import Array, FrontProblem
from benchmarks._optimizers import OURS
from benchmarks._report import pooled, pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import QCOMStrategy

OPTIMIZERS = (OURS, "nsga2")
RUNS = 5
BUDGETS = (3_000, 30_000)
REFERENCE = 1.1
REPORTED = [
    *(FrontProblem(name, 30, 2) for name in ("zdt1", "zdt2", "zdt3")),
    *(FrontProblem(name, 10, 2) for name in ("zdt4", "zdt6")),
    *(FrontProblem(name, 10, 3) for name in ("dtlz1", "dtlz3")),
    *(FrontProblem(name, 12, 3) for name in ("dtlz2", "dtlz4")),
    FrontProblem("dtlz7", 22, 3),
]
FOR_TUNING = [
    FrontProblem("zdt1", 15, 2),
    FrontProblem("zdt6", 20, 2),
    FrontProblem("dtlz1", 10, 2),
    FrontProblem("dtlz2", 30, 3),
    FrontProblem("dtlz4", 20, 2),
    FrontProblem("dtlz5", 16, 3),
    FrontProblem("dtlz7", 12, 2),
]


def cases(split: Split) -> list[tuple[FrontProblem, int]]:
    if split == "quick":
        return [(REPORTED[0], 200), (REPORTED[-1], 200)]
    problems = REPORTED if split == "report" else FOR_TUNING
    return [(problem, budget) for budget in BUDGETS for problem in problems]


def hypervolume(points: Array, reference: float) -> float:
    """The volume that the points dominate, up to `reference` in each objective."""
    import moocore

    return float(moocore.hypervolume(points, ref=np.full(points.shape[1], reference)))


@cache
def _true_front(problem: FrontProblem) -> Array:
    import moocore

    return moocore.filter_dominated(problem.true_front())


def ours(f: Callable[[Array], Array], problem: FrontProblem, budget: int, seed: int) -> Array:
    box = [(0, 1)] * problem.n
    strategy = QCOMStrategy(box, budget, seed=seed, n_objectives=problem.objectives)
    while not strategy.done:
        batch = strategy.ask()
        strategy.tell(batch.ids, f(batch.x))
    return strategy.result().pareto_fun


def nsga2(f: Callable[[Array], Array], problem: FrontProblem, budget: int, seed: int) -> Array:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.door.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x: Array, out: dict, *_: object, **__: object) -> None:
            out["F"] = f(x)

    wrapped = Wrapped(n_var=problem.n, n_obj=problem.objectives, xl=0.0, xu=1.0)
    return minimize(wrapped, NSGA2(), ("n_eval", budget), seed=seed).F


def measure(problem: FrontProblem, budget: int, optimizer: str, seed: int) -> Record:
    instance, true, seen = problem.instance(seed), _true_front(problem), []

    def f(x: Array) -> Array:
        seen.append(instance(x))
        return seen[-1]

    def volume(points: Array) -> float:
        return hypervolume((points - true.min(axis=0)) / np.ptp(true, axis=0), REFERENCE)

    returned = (ours if optimizer == OURS else nsga2)(f, problem, budget, seed)
    fronts = {"evaluated": np.concatenate(seen)[:budget], "returned": returned}
    return {name: volume(points) / volume(true) for name, points in fronts.items()}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(f"{problem.name}/{budget}", name, seed, partial(measure, problem, budget, name, seed))
        for problem, budget in cases(split)
        for name in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    names, parts = present(OPTIMIZERS, records), []
    for kind in ("evaluated", "returned"):
        rows, outcomes = [], []
        for problem, budget in cases(split):
            found = {name: [[]] for name in OPTIMIZERS}
            for record in (r for r in records if r["case"] == f"{problem.name}/{budget}"):
                found[record["optimizer"]][0].append(record[kind])
            cells = (pooled_and_error(found[name], 4) for name in names)
            rows.append([problem.function, problem.n, problem.objectives, f"{budget:,}", *cells])
            outcomes.append(np.sign(pooled(found[OURS]) - pooled(found["nsga2"])))
        counts = (outcomes.count(sign) for sign in (1, -1, 0))
        parts += [
            f"The points {kind}: mean ± standard error (runs). Higher is better.",
            table(["function", "N", "objectives", "evaluations", *names], rows),
            "Our mean is higher in {} cases and lower in {}. In {} both are 0.".format(*counts),
        ]
    return "\n\n".join(parts)


if __name__ == "__main__":
    Suite("fronts", __doc__, OPTIMIZERS, runs, report).main()
