"""The counting wrapper that gives every optimizer the same budget."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcom_adapters.problems import Problem

# COCO's final target. Smaller errors count as this, and a run that gets there may stop.
SOLVED = 1e-8
# Enough points for a convergence plot; evenly spaced, since annealing methods gain late.
CHECKPOINTS = 20


class Meter:
    """Evaluates a problem, and scores only points that are inside the box and the budget.

    A peer may overrun by part of a generation or step outside; it gets its values but no credit.
    With `strict`, which is how we run, either is an error. Where the optimum is unknown (NaN), the
    error is the value itself.
    """

    def __init__(self, problem: Problem, budget: int, *, strict: bool = False) -> None:
        self.bounds = problem.bounds
        self.budget = budget
        self.used = 0
        self.error = math.inf
        self._problem = problem
        self._strict = strict
        known = not math.isnan(problem.f_opt)
        self._zero, self._floor = (problem.f_opt, SOLVED) if known else (0.0, -math.inf)
        self._marks = np.ceil(np.arange(1, CHECKPOINTS + 1) * budget / CHECKPOINTS).astype(int)
        self._curve: list[float] = []

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the problem solved."""
        return self.used >= self.budget or self.error <= self._floor

    @property
    def curve(self) -> list[float]:
        """The best error after each twentieth of the budget."""
        return self._curve + [self.error] * (CHECKPOINTS - len(self._curve))

    def one(self, x: ArrayLike) -> float:
        """Evaluate one point."""
        return float(self(np.asarray(x)[None])[0])

    def __call__(self, points: ArrayLike) -> NDArray[np.float64]:
        """Evaluate rows of points."""
        rows = np.asarray(points, dtype=np.float64)
        inside = ((rows >= self.bounds[:, 0]) & (rows <= self.bounds[:, 1])).all(axis=1)
        left = self.budget - self.used
        if self._strict and not inside.all():
            raise RuntimeError(f"a candidate is outside the box: {rows[~inside][0]}")
        if self._strict and len(rows) > left:
            raise RuntimeError(f"{len(rows)} evaluations asked with {left} of {self.budget} left")
        values: NDArray[np.float64] = self._problem(rows)
        errors = np.where(inside, values - self._zero, np.inf)[:left]
        for mark in self._marks[len(self._curve) :]:
            if mark > self.used + len(errors):
                break
            self._curve.append(self._best(errors[: mark - self.used]))
        self.error = self._best(errors)
        self.used += len(errors)
        return values

    def _best(self, errors: NDArray[np.float64]) -> float:
        return max(float(np.fmin.reduce(errors, initial=self.error)), self._floor)
