"""Ours and the peers on a box. Each spends a meter's budget, with its library's defaults.

Libraries are imported where they are used, so that a suite needs only the peers that it runs.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from benchmarks._meter import Meter
from qcom_adapters import AutoSettings, minimize

OURS = "qcom"
# pycma advises a first step of about a quarter of the range.
CMA_STEP = 0.25
# The limit that pycma's `bounds` option puts on a step, as a share of the range.
CMA_MAX_STEP = 1 / 3
# The diagonal form gets the largest population that leaves it this many generations to converge.
CMA_GENERATIONS = 750
# Only the tiny budgets of `--quick` come down to this population.
CMA_FEWEST_POINTS = 10


def qcom(meter: Meter, seed: int, settings: AutoSettings | None = None) -> None:
    """Ours, told only the budget."""
    minimize(
        meter,
        meter.bounds,
        budget=meter.budget,
        seed=seed,
        settings=settings,
        vectorized=True,
        progress=False,
        callback=lambda _: meter.done,
    )


def cma_es(meter: Meter, seed: int, *, diagonal: bool, batch: int | None = None) -> None:
    """pycma with IPOP restarts: from the centre, then from random points with twice the size.

    Its `bounds` option maps points into the box one at a time, which takes up to two thirds of a
    run's time. We apply the same map of pycma's, and the same step limit, to a whole population.
    With `batch`, the population always has that size.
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
        if batch:
            options["popsize"] = batch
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


def minion(name: str, meter: Meter, seed: int, **options: float) -> None:
    """One of minionpy's optimizers."""
    import minionpy

    getattr(minionpy, name)(
        lambda points: meter(points).tolist(),
        [tuple(side) for side in meter.bounds.tolist()],
        maxevals=meter.budget,
        callback=lambda _: meter.done,
        seed=seed,
        options=options or None,
    ).optimize()


def biteopt(meter: Meter, seed: int) -> None:
    """fcmaes's build of BiteOpt."""
    from fcmaes import bitecpp

    bounds, rng = scipy.optimize.Bounds(*meter.bounds.T), np.random.default_rng(seed)
    while not meter.done:
        bitecpp.minimize(meter.one, bounds, max_evaluations=meter.budget - meter.used, rg=rng)


class _Done(Exception):
    """Ends SciPy's optimizers, whose `maxfun` is a soft limit."""


def _until_done(meter: Meter, x: np.ndarray) -> float:
    if meter.done:
        raise _Done
    return meter.one(x)


def dual_annealing(meter: Meter, seed: int) -> None:
    """SciPy's generalized annealing, with its own L-BFGS-B local search."""
    objective = partial(_until_done, meter)
    with contextlib.suppress(_Done):
        scipy.optimize.dual_annealing(objective, meter.bounds, maxiter=meter.budget, seed=seed)


def restarted_lbfgsb(meter: Meter, seed: int) -> None:
    """SciPy's L-BFGS-B on forward differences: from the centre, then from random points.

    Its default tolerances would stop it short of the last targets, so each start runs to a stall.
    """
    rng, start = np.random.default_rng(seed), meter.bounds.mean(axis=1)
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": meter.budget}
    with contextlib.suppress(_Done):
        while True:
            scipy.optimize.minimize(
                partial(_until_done, meter),
                start,
                method="L-BFGS-B",
                bounds=meter.bounds,
                options=options,
            )
            start = rng.uniform(*meter.bounds.T)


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
    "jso": partial(minion, "jSO", x_tol=-1.0),  # no early stop, so that it uses the whole budget
    "arrde": partial(minion, "ARRDE"),
    "bipop-acma": partial(minion, "BIPOP_aCMAES"),
    "biteopt": biteopt,
    "l-bfgs-b": restarted_lbfgsb,
    "dual-annealing": dual_annealing,
    "ng-twopointsde": partial(nevergrad, "TwoPointsDE"),
    "ng-pso": partial(nevergrad, "PSO"),
    "ng-spsa": partial(nevergrad, "SPSA"),
}
