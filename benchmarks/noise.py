"""Noisy functions: how good the answer is, and whether its standard error can be trusted.

There are six shapes that we tuned on and six others, with 2 to 10 variables. Each has a median of 1
over its box. Normal and skewed (exponential) noise has a deviation of 0.02 or 0.1. Proportional
noise is a log-normal factor with σ = 0.2, on a minimum of 0 or 0.1. Nobody is told that there is
noise. `qcom` is told the budget, and `qcom-open` is not, as in an Optuna study. Our answer is
`recommended_x`, that of TPE and GP their best trial, and that of pycma's CMA-ES its mean.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks._noisy_problems import HELD_OUT, NOISES, TUNED, NoisyProblem
from benchmarks._optimizers import CMA_STEP, OURS
from benchmarks._optuna import real, run_study
from benchmarks._report import NOT_RUN, number, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import QCOMStrategy

OPEN = "qcom-open"
OPTIMIZERS = (OURS, OPEN, "cma", "tpe", "gp")
BUDGETS = {"report": (40, 100, 1000), "tune": (40, 100, 1000), "quick": (20,)}
RUNS = 8


def _ours(problem: NoisyProblem, budget: int, seed: int, is_told: bool) -> Record:
    strategy = QCOMStrategy(problem.bounds, budget=budget if is_told else None, seed=seed)
    for _ in range(budget):
        batch = strategy.ask(1)
        strategy.tell(batch.ids, [problem(batch.x[0])])
    result = strategy.result()
    truth = problem.truth(result.recommended_x)
    with np.errstate(all="ignore"):
        miss = np.float64(result.recommended_fun - truth) / result.standard_error
        share = np.float64(result.standard_error) / problem.deviation(result.recommended_x)
    return {"error": truth - problem.minimum, "miss": float(miss), "share": float(share)}


def _cma_mean(problem: NoisyProblem, budget: int, seed: int) -> np.ndarray:
    import cma

    options = {"bounds": [-1, 1], "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.zeros(problem.n), 2 * CMA_STEP, options)
    for _ in range(budget // strategy.popsize):
        points = strategy.ask()
        strategy.tell(points, list(map(problem, points)))
    return strategy.result.xfavorite


def measure(shape: str, noise: str, budget: int, optimizer: str, seed: int) -> Record:
    problem = NoisyProblem(shape, noise, seed)
    if optimizer in (OURS, OPEN):
        return _ours(problem, budget, seed, optimizer == OURS)
    if optimizer == "cma":
        x = _cma_mean(problem, budget, seed)
    else:
        space = [real(f"x{i}", -1, 1) for i in range(problem.n)]
        study = run_study(optimizer, seed, space, lambda p: problem([*p.values()]), budget)
        x = [*study.best_params.values()]
    return {"error": problem.truth(x) - problem.minimum}


def _count(shape: str, budget: int, optimizer: str) -> int:
    """Optuna's samplers are slow, so they get fewer runs, and only on the held-out shapes."""
    if optimizer not in ("tpe", "gp"):
        return RUNS
    counts = {("tpe", 40): 4, ("tpe", 100): 4, ("gp", 40): 2, ("gp", 100): 1}
    return 0 if shape in TUNED else counts.get((optimizer, budget), 0)


def runs(split: Split) -> Iterator[Run]:
    shapes = {"report": TUNED | HELD_OUT, "tune": TUNED, "quick": ["bowl"]}[split]
    return (
        Run(f"{s}/{noise}/{budget}", o, seed, partial(measure, s, noise, budget, o, seed))
        for s in shapes
        for noise in NOISES
        for budget in BUDGETS[split]
        for o in OPTIMIZERS
        for seed in seeds(split, RUNS)[: _count(s, budget, o)]
    )


def _trust(records: list[Record]) -> list[str]:
    """A run with no estimate counts as a miss."""
    if not records:
        return [NOT_RUN] * 3
    misses, shares = np.array([(r["miss"], r["share"]) for r in records]).T
    covered, bias = np.mean(np.abs(misses) <= 2), np.nanmedian(misses)
    return [f"{100 * covered:.0f}", f"{bias:+.2f}", f"{np.nanmedian(shares):.2f}"]


def _quality(ours: list[Record], theirs: list[Record]) -> str:
    errors = {(r["case"], r["seed"]): r["error"] for r in ours}
    won = [errors[key] < r["error"] for r in theirs if (key := (r["case"], r["seed"])) in errors]
    if not theirs:
        return NOT_RUN
    median = number(float(np.median([r["error"] for r in theirs])))
    return median if theirs == ours or not won else f"{median}; {100 * np.mean(won):.0f}%"


def report(split: Split, records: list[Record]) -> str:
    names = present(OPTIMIZERS, records)
    trust, quality = [], []
    for half, shapes in (("tuned on", TUNED), ("held out", HELD_OUT)):
        for part in ("all", *NOISES, *BUDGETS[split]):
            found: dict[str, list[Record]] = {name: [] for name in OPTIMIZERS}
            for record in records:
                shape, *parts = record["case"].split("/")
                if shape in shapes and str(part) in ("all", *parts):
                    found[record["optimizer"]].append(record)
            if ours := found[OURS]:
                trust.append([half, part, len(ours), *_trust(ours), *_trust(found[OPEN])])
                quality.append([half, part, *(_quality(ours, found[name]) for name in names)])
    columns = [f"{who}: {what}" for who in (OURS, OPEN) for what in ("covered", "bias", "error")]
    return "\n\n".join(
        [
            "Covered: the runs, in %, whose truth is within `recommended_fun` ± 2 standard errors. "
            "Bias: the median of (estimate − truth) / standard error. "
            "Error: the median standard error, as a share of one evaluation's noise.",
            table(["shapes", "noise or budget", "runs", *columns], trust),
            "The answer's median true value above the minimum; the paired runs that `qcom` wins.",
            table(["shapes", "noise or budget", *names], quality),
        ]
    )


if __name__ == "__main__":
    Suite("noise", __doc__, OPTIMIZERS, runs, report).main()
