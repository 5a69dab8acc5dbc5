"""Fitting simulators to measurements, from their residuals.

The simulators get wide boxes on log scales, and every optimizer starts at the centre. The peers are
SciPy's `least_squares`, with its differences counted, and DFO-LS. Both restart from random points.
`qcom-sum` is ours when it is told only the sum of squares. In the noisy runs each simulated value
has noise of half a measurement's error. DFO-LS is told so, and `least_squares` takes wide
differences. Those runs are judged by the true χ² at the point that the optimizer returns.

Moré and Wild's 53 problems come from `optimagic`. They have no bounds, and their usual starts.
"""

from __future__ import annotations

import contextlib
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy import optimize

from benchmarks._optimizers import OURS
from benchmarks._report import NOT_RUN, number, present, table
from benchmarks._runner import Record, Run
from benchmarks._simulators import TUNED, UNSEEN, Calibration
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import QCOMStrategy, Real, minimize

ON_THE_SUM, SCIPY, DFOLS = "qcom-sum", "least_squares", "dfo-ls"
OPTIMIZERS = OURS, SCIPY, DFOLS, ON_THE_SUM
RUNS, NOISY_RUNS, SUM_RUNS = 8, 4, 1
FEW, MANY, QUICK_BUDGET = 60, 300, 20
# A fit is good within so much of the best χ².
WITHIN, NOISY_WITHIN, NOISE = 1.0, 5.0, 0.5
# Under noise, the differences of `least_squares` are this share of the box.
WIDE_DIFFERENCE = 0.02
# Moré and Wild's test: f − f* ≤ TAU · (f(x0) − f*), within so many times N + 1 evaluations.
TAU, GRADIENTS = 1e-5, (5, 10, 20)
COST_SIZES, COST_VARIABLES = (200, 10_000, 100_000), 10

Residuals = Callable[[np.ndarray], np.ndarray]


class Over(Exception):
    """The budget is spent, or the fit is good."""


class Counter:
    """Counts the calls, and ends the run at the first whose sum of squares meets the target."""

    def __init__(self, residuals: Residuals, budget: int, target: float = -math.inf) -> None:
        self._residuals, self.budget, self._target = residuals, budget, target
        self.used, self.lowest, self.best = 0, math.inf, None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.used == self.budget or self.needed:
            raise Over
        self.used += 1
        with np.errstate(all="ignore"):
            residuals = self._residuals(x)
            if residuals @ residuals < self.lowest:
                self.lowest, self.best = residuals @ residuals, x.copy()
        return residuals

    @property
    def needed(self) -> int | None:
        return self.used if self.lowest <= self._target else None


def ours(optimizer: str, count: Counter, space: list[Real], seed: int, x0=None) -> np.ndarray:
    def fun(point: dict[str, float]) -> np.ndarray | float:
        residuals = count(np.array(list(point.values())))
        return residuals if optimizer == OURS else residuals @ residuals

    named = {f"p{i}": dimension for i, dimension in enumerate(space)}
    x0 = None if x0 is None else dict(zip(named, x0, strict=True))
    options = {"residuals": True} if optimizer == OURS else {}
    result = minimize(fun, named, x0=x0, budget=count.budget, seed=seed, progress=False, **options)
    return np.array(list(result.recommended_x.values()))


def peer(optimizer: str, fun: Residuals, start: np.ndarray, in_cube: bool, noisy: bool) -> None:
    """One run from one start, with the library's defaults."""
    if optimizer == DFOLS:
        import dfols

        bounds = (0 * start, 0 * start + 1) if in_cube else None
        dfols.solve(fun, start, bounds=bounds, maxfun=10**4, objfun_has_noise=noisy)
    elif in_cube:  # from 1 to 2, since its differences are shares of x
        step = WIDE_DIFFERENCE if noisy else None
        optimize.least_squares(lambda v: fun(v - 1), start + 1, bounds=(1, 2), diff_step=step)
    else:
        optimize.least_squares(fun, start)


def calibrate(name: str, optimizer: str, seed: int, budget: int, noisy: bool) -> Record:
    case, rng = Calibration(name, seed), np.random.default_rng(seed)

    def simulate(x: np.ndarray) -> np.ndarray:
        residuals = case.residuals(x)
        return residuals + rng.normal(0, NOISE, len(residuals)) if noisy else residuals

    count, answer = Counter(simulate, budget, -math.inf if noisy else case.best + WITHIN), None
    np.random.seed(seed)  # noqa: NPY002  DFO-LS draws from it.
    with contextlib.suppress(Over):
        if optimizer in (OURS, ON_THE_SUM):
            space = [Real(*ends, log=True) for ends in zip(case.low, case.high, strict=True)]
            answer = ours(optimizer, count, space, seed)
        start = np.full(len(case.low), 0.5)
        while answer is None:
            peer(optimizer, lambda u: count(case.at(u)), start, True, noisy)
            start = rng.random(len(start))
    residuals = case.residuals(count.best if answer is None else answer)
    return {"needed": count.needed, "error": residuals @ residuals - case.best}


@cache
def more_wild() -> dict[str, dict]:
    """The 53 problems of the paper. `optimagic` adds one with 100 variables."""
    import optimagic

    problems = optimagic.get_benchmark_problems("more_wild")
    return {name: p for name, p in problems.items() if not name.endswith("medium")}


def more_wild_half(is_tuned: bool) -> list[str]:
    """Every other family of functions."""
    families = list(dict.fromkeys(name.split("_")[0] for name in more_wild()))
    return [name for name in more_wild() if families.index(name.split("_")[0]) % 2 != is_tuned]


def from_its_start(name: str, optimizer: str, seed: int) -> Record:
    problem = more_wild()[name]
    fun, x0 = problem["inputs"]["fun"], problem["inputs"]["params"].astype(float)
    first, lowest = fun(x0) @ fun(x0), problem["solution"]["value"]
    count = Counter(fun, GRADIENTS[-1] * (len(x0) + 1), lowest + TAU * (first - lowest))
    np.random.seed(seed)  # noqa: NPY002
    with contextlib.suppress(Over):
        if optimizer in (OURS, ON_THE_SUM):
            ours(optimizer, count, [Real(-math.inf, math.inf)] * len(x0), seed, x0)
        else:
            peer(optimizer, count, x0, False, False)
    return {"gradients": count.needed and count.needed / (len(x0) + 1)}


def own_cost(size: int, budget: int) -> Record:
    """Our CPU time in `ask` and `tell`, and in a second run the peak of memory."""
    t, rates = np.linspace(0, 1, size), np.arange(1, COST_VARIABLES + 1)
    waves, errors = np.sin(np.outer(t, 3 * rates)), np.random.default_rng(0).normal(0, 0.01, size)

    def run() -> float:
        strategy = QCOMStrategy([(-1, 2)] * COST_VARIABLES, budget, seed=0, residuals=True)
        start = time.process_time()
        while not strategy.done:
            batch = strategy.ask(1)
            paused = time.process_time()
            residuals = np.tanh(waves @ batch.x[0]) - np.tanh(waves @ (1 / rates)) + errors
            start += time.process_time() - paused
            strategy.tell(batch.ids, [residuals])
        return time.process_time() - start

    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"ms": 1000 * run() / budget, "megabytes": peak / 1e6}


def runs(split: Split) -> Iterator[Run]:
    budget = QUICK_BUDGET if split == "quick" else MANY
    for optimizer in OPTIMIZERS:
        for noisy, count in (False, RUNS), (True, NOISY_RUNS):
            for name in TUNED | UNSEEN if split == "report" else TUNED:
                for seed in seeds(split, SUM_RUNS if optimizer == ON_THE_SUM else count):
                    measure = partial(calibrate, name, optimizer, seed, budget, noisy)
                    yield Run(f"{'noisy' if noisy else 'exact'}/{name}", optimizer, seed, measure)
    for is_tuned in {"report": (True, False), "tune": (True,), "quick": ()}[split]:
        for name in more_wild_half(is_tuned):
            for optimizer in (OURS, SCIPY, DFOLS):
                (seed,), half = seeds(split, 1), "tuned" if is_tuned else "unseen"
                measure = partial(from_its_start, name, optimizer, seed)
                yield Run(f"{half}/{name}", optimizer, seed, measure)
    for size in COST_SIZES if split == "report" else COST_SIZES[:1]:
        yield Run(f"cost/{size}", OURS, 0, partial(own_cost, size, budget))


def share(passes: list[bool]) -> str:
    return f"{100 * np.mean(passes):.0f}% ({len(passes)})" if passes else NOT_RUN


def report(split: Split, records: list[Record]) -> str:
    def of(optimizer: str, kind: str, names=None) -> list[Record]:
        cases = ((r, *r["case"].split("/")) for r in records if r["optimizer"] == optimizer)
        return [r for r, own, name in cases if own == kind and (names is None or name in names)]

    def shares(optimizer: str, names) -> list[str]:
        needed = [r["needed"] or math.inf for r in of(optimizer, "exact", names)]
        noisy = [r["error"] < NOISY_WITHIN for r in of(optimizer, "noisy", names)]
        return [*(share([n <= most for n in needed]) for most in (FEW, MANY)), share(noisy)]

    optimizers = present(OPTIMIZERS, records)
    columns = ["optimizer", f"in {FEW}", f"in {MANY}", f"in {MANY}, noisy"]
    groups = {"all": TUNED | UNSEEN, "tuned on": TUNED, "unseen": UNSEEN}
    halves = [[group, o, *shares(o, names)] for group, names in groups.items() for o in optimizers]
    each = [[n, o, *shares(o, [n])] for n in groups["all"] for o in optimizers[:3]]
    classic = [
        [half, o, *(share([(r["gradients"] or math.inf) <= g for r in own]) for g in GRADIENTS)]
        for half in ("tuned", "unseen")
        for o in optimizers
        if (own := of(o, half))
    ]
    costs = sorted(
        [int(r["case"].split("/")[1]), number(r["ms"]), number(r["megabytes"])]
        for r in of(OURS, "cost")
    )
    return "\n\n".join(
        [
            f"The share of fits within {WITHIN:g} of the best χ², or under noise within "
            f"{NOISY_WITHIN:g} (runs).",
            table(["simulators", *columns], halves),
            table(["simulator", *columns], each),
            f"The share of Moré and Wild's problems that are solved to {TAU:g} (problems).",
            table(["half", "optimizer", *(f"in {g}·(N + 1)" for g in GRADIENTS)], classic),
            f"Our own cost with {COST_VARIABLES} variables.",
            table(["residuals", "ms per evaluation", "peak memory, MB"], costs),
        ]
    )


if __name__ == "__main__":
    Suite("calibration", __doc__, OPTIMIZERS, runs, report).main()
