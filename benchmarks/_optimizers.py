"""Ours and the peers on a box. Each spends a meter's budget, with its library's defaults.

Libraries are imported where they are used, so that a suite needs only the peers that it runs.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks._meter import Meter

OURS = "qcom"
# pycma advises a first step of about a quarter of the range.
CMA_STEP = 0.25
# The limit that pycma's `bounds` option puts on a step, as a share of the range.
CMA_MAX_STEP = 1 / 3
# The diagonal form gets the largest population that leaves it this many generations to converge.
CMA_GENERATIONS = 750
# Only the tiny budgets of `--quick` come down to this population.
CMA_FEWEST_POINTS = 10


def qcom(meter: Meter, seed: int) -> None:
    """Our default, told only the budget."""
    from qcom_adapters import minimize

    minimize(
        meter,
        meter.bounds,
        budget=meter.budget,
        seed=seed,
        vectorized=True,
        progress=False,
        callback=lambda _: meter.done,
    )


def cma_es(meter: Meter, seed: int, *, diagonal: bool) -> None:
    """pycma with IPOP restarts: from the centre, then from random points with twice the size.

    Its `bounds` option maps points into the box one at a time, which takes up to two thirds of a
    run's time. We apply the same map of pycma's, and the same step limit, to a whole population.
    """
    import cma
    from cma.transformations import BoxConstraintsLinQuadTransformation as BoxMap

    low, high = meter.bounds.T
    sides = meter.bounds.tolist()
    rng = np.random.default_rng(seed)
    start = (low + high) / 2
    options = {"maxstd": (high - low) * CMA_MAX_STEP, "CMA_diagonal": diagonal, "verbose": -9}
    if diagonal:
        options["popsize"] = max(CMA_FEWEST_POINTS, meter.budget // CMA_GENERATIONS)
    while not meter.done:
        options["seed"] = int(rng.integers(1, 2**31))
        strategy = cma.CMAEvolutionStrategy(
            BoxMap(sides).inverse(start), CMA_STEP * np.max(high - low), dict(options)
        )
        into_box = BoxMap(sides * strategy.popsize)
        while not (meter.done or strategy.stop()):
            points = strategy.ask()
            rows = into_box(np.concatenate(points)).reshape(len(points), -1)
            strategy.tell(points, meter(rows).tolist())
        options["popsize"] = 2 * strategy.popsize
        start = rng.uniform(low, high)


def jso(meter: Meter, seed: int) -> None:
    """minionpy's jSO, with its early stop off so that it uses the whole budget."""
    import minionpy

    minionpy.jSO(
        lambda points: meter(points).tolist(),
        [tuple(side) for side in meter.bounds.tolist()],
        maxevals=meter.budget,
        callback=lambda _: meter.done,
        seed=seed,
        options={"x_tol": -1.0},
    ).optimize()


class _Done(Exception):
    """Ends `dual_annealing`, whose `maxfun` is a soft limit."""


def dual_annealing(meter: Meter, seed: int) -> None:
    """SciPy's generalized annealing, with its own L-BFGS-B local search."""
    import scipy.optimize

    def objective(x: np.ndarray) -> float:
        if meter.done:
            raise _Done
        return meter.one(x)

    with contextlib.suppress(_Done):
        scipy.optimize.dual_annealing(objective, meter.bounds, maxiter=meter.budget, seed=seed)


def nevergrad(name: str, meter: Meter, seed: int) -> None:
    """One of Nevergrad's registered optimizers, on a bounded array."""
    import nevergrad as ng

    low, high = meter.bounds.T
    array = ng.p.Array(shape=low.shape, lower=low, upper=high)
    array.random_state = np.random.RandomState(seed)
    optimizer = ng.optimizers.registry[name](array, budget=meter.budget)
    while not meter.done:
        candidate = optimizer.ask()
        optimizer.tell(candidate, meter.one(candidate.value))


OPTIMIZERS: dict[str, Callable[[Meter, int], None]] = {
    OURS: qcom,
    "cma-ipop": partial(cma_es, diagonal=False),
    "cma-diagonal": partial(cma_es, diagonal=True),
    "jso": jso,
    "dual-annealing": dual_annealing,
    "ng-twopointsde": partial(nevergrad, "TwoPointsDE"),
    "ng-pso": partial(nevergrad, "PSO"),
    "ng-spsa": partial(nevergrad, "SPSA"),
}
