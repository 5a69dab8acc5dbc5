"""Linear constraints that are known beforehand: shares, orderings, budgets and integers.

The peer is SciPy: SLSQP from a random start with its differences counted, and for integers
differential evolution. A point breaks a constraint if it misses by 1e-9, as SLSQP's differences do.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize
from scipy.optimize import LinearConstraint

from benchmarks._optimizers import OURS
from benchmarks._report import median_and_range, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import minimize

PEER = "scipy"
RUNS, QUICK_BUDGET = 8, 30
SLACK, SOLVED = 1e-9, 1e-6


@dataclass
class Case:
    fun: Callable[[np.ndarray], float]
    optimum: float
    box: list[tuple[float, float]]
    rule: LinearConstraint
    budget: int
    whole: bool = False


def distance_to(centre: object, weights: object = 1) -> Callable[[np.ndarray], float]:
    return lambda x: float(np.sum(weights * (x - centre) ** 2))


def shares(n: int, fun: Callable[[np.ndarray], float], optimum: float, budget: int) -> Case:
    return Case(fun, optimum, [(0, 1)] * n, LinearConstraint(np.ones(n), 1, 1), budget)


# Of these 40 shares, the best mixture leaves out half.
SPARSE, RISKS = np.r_[np.linspace(0.02, 0.08, 20), np.full(20, -0.05)], np.tile([1, 3, 10, 30], 10)
CASES = {
    "20 shares, linear costs": shares(20, lambda x: np.linspace(1, 2, 20) @ x, 1.0, 4000),
    "4 shares": shares(4, distance_to([0.1, 0.2, 0.3, 0.4]), 0.0, 60),
    "40 shares, half unused": shares(40, distance_to(SPARSE, RISKS), 0.55, 3000),
    "6 integers, two sums": Case(
        distance_to([2, 9, 4, 7, 3, 5]),
        0.0,
        [(0, 20)] * 6,
        LinearConstraint([np.ones(6), np.arange(1, 7)], [30, 105], [30, 105]),
        100,
        whole=True,
    ),
    "6 in rising order": Case(
        distance_to([0.1, 0.3, 0.2, 0.6, 0.9, 0.7]),
        0.025,
        [(0, 1)] * 6,
        LinearConstraint(np.eye(6)[:-1] - np.eye(6)[1:], ub=0),
        200,
    ),
    "8 amounts, a budget": Case(
        lambda x: -np.arange(1, 9) @ np.sqrt(x),
        -np.sqrt(204 * 100),
        [(0, 100)] * 8,
        LinearConstraint(np.ones(8), ub=100),
        300,
    ),
}


class Spent(Exception):
    """The peer has used its budget."""


def measure(name: str, optimizer: str, seed: int, quick: bool) -> Record:
    case, points, values = CASES[name], [], []
    budget, rule = QUICK_BUDGET if quick else case.budget, case.rule

    def fun(x: np.ndarray) -> float:
        if len(values) == budget:
            raise Spent
        points.append(x.copy())
        values.append(case.fun(x))
        return values[-1]

    options = {"bounds": case.box, "constraints": rule}
    with contextlib.suppress(Spent):
        if optimizer == OURS:
            minimize(fun, budget=budget, integrality=case.whole, seed=seed, **options)
        elif case.whole:
            whole = [True] * len(case.box)
            optimize.differential_evolution(fun, integrality=whole, seed=seed, tol=0, **options)
        else:
            start = np.random.default_rng(seed).uniform(*np.transpose(case.box))
            optimize.minimize(fun, start, method="SLSQP", tol=1e-14, **options)
    sums = np.reshape(points, (-1, len(case.box))) @ rule.A.T
    met = ((rule.lb - SLACK <= sums) & (sums <= rule.ub + SLACK)).all(axis=1)
    error = max(np.min(np.array(values)[met]) - case.optimum, 0.0) if met.any() else None
    return {"error": error, "evaluations": len(met), "broken": int((~met).sum())}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(name, optimizer, seed, partial(measure, name, optimizer, seed, split == "quick"))
        for name in CASES
        for optimizer in (OURS, PEER)
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    rows = []
    for name, case in CASES.items():
        for optimizer in (OURS, PEER):
            if own := [r for r in records if (r["case"], r["optimizer"]) == (name, optimizer)]:
                errors = [r["error"] for r in own if r["error"] is not None]
                broken, total = (sum(r[key] for r in own) for key in ("broken", "evaluations"))
                counts = len(errors), sum(error < SOLVED for error in errors)
                shown = median_and_range(errors) if errors else "none feasible"
                tallies = [f"{count} of {len(own)}" for count in counts]
                rows.append([name, case.budget, optimizer, shown, *tallies, f"{broken} of {total}"])
    header = ["problem", "budget", "optimizer", "error", "feasible", "solved", "points that break"]
    legend = f"The error is a median [lowest, highest] (runs). Solved means under {SOLVED:g}."
    return f"{legend}\n\n{table(header, rows)}"


if __name__ == "__main__":
    Suite("linear", __doc__, (OURS, PEER), runs, report).main()
