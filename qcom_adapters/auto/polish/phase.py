"""The polish: bounded L-BFGS on finite differences, one ask/tell generation at a time.

It cycles through two stages, "differences" and "line", after one "check" of its starting point.
If that looks noisy, a "repeat" of one point makes sure.
Discrete variables stay as they are. With constraints, the direction is that of sequential
quadratic programming, and the line search minimizes an exact penalty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.auto.polish import quasi_newton
from qcom_adapters.core.phase import Phase, Run, Status
from qcom_adapters.core.results import HUGE, Results, widen
from qcom_adapters.core.settings import AutoSettings
from qcom_adapters.space import Variables
from qcom_adapters.space.moves import scatter

# Differences per generation. More would make a generation's memory quadratic in N.
_CHUNK = 128
# Remembered steps. Ill-conditioned problems need about N of them; this keeps memory linear in N.
_MEMORY = 100
# A difference that fails this often, on both sides, is taken as 0.
_MAX_FAILURES = 3
# A point that was asked this often without an answer is given up.
_MAX_ATTEMPTS = 12
# Trials of one line search: enough to fall back by ten orders of magnitude.
_MAX_TRIALS = 12
# The length of the first step, as a share of the box, before any curvature is known.
_FIRST_STEP = 0.05
# The check moves its point by a hair, which only noise can notice, and by a nudge, which only a
# plateau can hide.
_HAIR, _NUDGE = 1e-14, 1e-4
# Under noise both moves change f about as much. Without it they differ by far more than this.
_NOISE_RATIO = 100
# A change of f below this share of its size may be rounding.
_ROUNDING = 1e-13
# Linearized constraints are met with this margin, so that the limit is on the feasible side.
_MARGIN = 1e-11
# Steps tried in turn, as multiples of the first, when the line search fails. All but the first
# are central differences; the second resolves a steep valley, and the last gets past values that
# were rounded to single precision.
_LADDER = (1.0, 0.01, 10.0, 1e4)
# Surplus slots search around the point at these radii, or along the line at other lengths.
_SURPLUS_RADII = np.geomspace(0.3, 1e-3, 16)
# Points closer than this, as a share of the box, were not moved apart on purpose.
_SAME = 1e-9
# An update that gains less than this share of all that the polish has gained is a stall.
_STALL = 1e-14


def _no_floats() -> Floats:
    return np.empty(0)


def _moved(variables: Variables, told: Floats, u: Floats) -> Floats:
    """How far rows that were told lie from ``u``. A host may round a grid's levels its own way."""
    moved: Floats = np.nan_to_num(told - variables.snap(u))
    moved[variables.discrete & (np.abs(moved) < _SAME)] = 0.0
    return moved


@dataclass
class Polish(Phase):
    """A local descent from one point. Column 0 of its vectors is f; the rest are constraints."""

    u: Floats
    step: Floats  # of the forward differences, for each variable
    end: int | None = None  # the count of evaluations at which it gives way
    max_updates: int | None = None
    tolerance: float = 0.0  # on the gradient's norm, in the user's coordinates
    least_move: float = 0.0  # a shorter step counts as a stall
    rungs: int = len(_LADDER)
    expected: float | None = None  # f(u) as seen before; if given, the check tests f

    stage: str = "check"
    rung: int = 0
    updates: int = 0
    gained: float = 0.0
    held: Mask = field(default_factory=lambda: np.empty(0, bool))  # discrete or inactive variables
    here: Floats = field(default_factory=_no_floats)  # (1 + m,): the values at u
    sides: Floats = field(default_factory=_no_floats)  # (2, N, 1 + m): slopes up and down
    attempts: Floats = field(default_factory=_no_floats)  # (2, N): how often each was asked
    failures: Floats = field(default_factory=_no_floats)  # (2, N)
    steps: Floats = field(default_factory=_no_floats)
    changes: Floats = field(default_factory=_no_floats)
    last_u: Floats | None = None
    last_gradient: Floats = field(default_factory=_no_floats)  # of the Lagrangian, at last_u
    weights: Floats = field(default_factory=_no_floats)  # 1 and the multipliers
    penalties: Floats = field(default_factory=_no_floats)
    direction: Floats = field(default_factory=_no_floats)
    slope: float = 0.0
    length: float = 1.0
    trials: Floats = field(default_factory=_no_floats)  # rows of (length, f, constraints)

    # ---- candidates

    def avoids_repeats(self, block: int) -> bool:
        published = self.end is None
        return block > 0 or (not published and self.stage in ("differences", "line"))

    def size(self, run: Run) -> int:
        if self.stage == "differences":
            return len(self._wanted(run.variables)[0])
        return 2 if self.stage == "check" and self.expected is not None else 1

    def candidates(self, run: Run, block: int) -> Floats:
        variables = run.variables
        if self.stage == "line":
            return self._along(variables, self._lengths(run, block))
        if block > 0:
            around = np.tile(self.u, (len(_SURPLUS_RADII), 1))
            rows = scatter(variables, around, _SURPLUS_RADII, run.random(block))
            if block == 1 and self.stage == "differences" and self.attempts.max() > 1:
                # A difference that is long overdue holds up the step, so it is asked twice.
                again = self._differences(variables, 0.5)[: len(rows) // 2]
                rows[: len(again)] = again
            return rows
        if self.stage == "differences":
            return self._differences(variables, 0.0)
        if self.stage == "repeat":
            return self.u[None].copy()
        inward = np.where(self.u < 0.5, 1.0, -1.0) * ~variables.discrete
        # Unequal nudges, since equal ones would cancel in a sum; and new ones for each attempt.
        nudge = _NUDGE * run.random(0).uniform(0.5, 1.0, len(inward))
        hair = np.full_like(nudge, _HAIR * (1 + self.updates))
        checks: Floats = self.u + inward * np.array([hair, nudge])
        return checks[: self.size(run)]

    def _differences(self, variables: Variables, extra_attempts: float) -> Floats:
        """The rows of the wanted differences. Each attempt has its own step, to be a new point."""
        side, column = self._wanted(variables)
        attempts = self.attempts[side, column] + extra_attempts
        step = self._step(variables)[column] * (1 + attempts / 4)
        rows = np.tile(self.u, (len(column), 1))
        rows[np.arange(len(column)), column] += np.where(side == 0, step, -step)
        return rows

    def _step(self, variables: Variables) -> Floats:
        """The difference step, never so small that rounding swallows it."""
        rounding = np.spacing(np.abs(variables.origin) + np.abs(self.u) * variables.width)
        scale = np.maximum(np.abs(self.u), 1.0) * _LADDER[self.rung]
        step: Floats = np.maximum(self.step * scale, 4 * rounding / variables.width)
        return step

    def _wanted(self, variables: Variables) -> tuple[Ints, Ints]:
        """The side (0 up, 1 down) and the variable of the differences to ask now."""
        room = np.array([variables.upper - self.u, self.u - variables.lower])
        possible = (room >= self._step(variables)) & (self.failures < _MAX_FAILURES)
        known = ~np.isnan(self.sides[:, :, 0])
        wanted = possible & ~known & ~self.held
        if self.rung == 0:
            wanted &= ~known.any(axis=0)
            go_down = wanted[1] & (~wanted[0] | (self.attempts[1] < self.attempts[0]))
            wanted &= np.array([~go_down, go_down])
        side, column = np.nonzero(wanted)
        return side[:_CHUNK], column[:_CHUNK]

    def _lengths(self, run: Run, block: int) -> Floats:
        if block == 0:
            return np.array([self.length])
        return self.length * np.exp(run.random(block).normal(size=len(_SURPLUS_RADII)))

    def _along(self, variables: Variables, lengths: Floats) -> Floats:
        return variables.clip(self.u + lengths[:, None] * self.direction)

    # ---- results

    def advance(self, run: Run, results: Results, in_order: bool) -> bool:
        if self.end is not None and run.nfev >= self.end:
            return True
        values = np.column_stack([results.value, results.constraints])
        if self.stage in ("differences", "line"):
            if values.shape[1] > len(self.here):
                return True  # a new constraint has appeared
            values = widen(values, len(self.here))
        values[~(results.value < HUGE)] = np.nan
        with np.errstate(all="ignore"):
            if self.stage == "check":
                return self._take_check(run, results, values)
            if self.stage == "repeat":
                return self._take_repeat(run, results)
            if self.stage == "differences":
                return self._take_differences(run, results, values)
            return self._take_line(run, results, values)

    def _take_check(self, run: Run, results: Results, values: Floats) -> bool:
        distance = np.nan_to_num(np.abs(results.u - self.u)).max(axis=1)
        near = (distance < 2 * _NUDGE * np.abs(self.u).max(initial=1.0)) & ~np.isnan(values[:, 0])
        rows, nudged = (np.flatnonzero(near & (results.slot == slot)) for slot in (0, 1))
        if not rows.size and self.updates > 0:  # go on without the test
            rows, nudged = nudged, rows
        if not rows.size:
            self.updates += 1
            return self.updates >= _MAX_ATTEMPTS
        inactive = np.isnan(results.u[rows[0]])
        if self.expected is not None and nudged.size:
            here, there = values[rows[0]], values[nudged[0]]
            small, large = sorted([abs(here[0] - self.expected), abs(there[0] - here[0])])
            if small > max(large / _NOISE_RATIO, _ROUNDING * abs(here[0])):
                self.stage, self.expected, self.updates = "repeat", None, 0
                return False
            if np.array_equal(here, there):
                return True
        self.updates, self.held = 0, run.variables.discrete | inactive
        self.steps = self.changes = np.empty((0, len(self.u)))
        self.weights = np.eye(values.shape[1])[0]
        self.penalties = np.zeros(values.shape[1] - 1)
        self.u, self.here = np.where(inactive, self.u, results.u[rows[0]]), values[rows[0]]
        return self._begin_differences(run)

    def _take_repeat(self, run: Run, results: Results) -> bool:
        """A cusp, or a value from elsewhere, can look like noise. So ask one point twice."""
        moved = _moved(run.variables, results.u, self.u[None]).any(axis=1)
        for value in results.value[~moved & (results.value < HUGE)].tolist():
            if self.expected is None:
                self.expected = value
            elif abs(value - self.expected) > _ROUNDING * abs(value):
                run.noisy = isinstance(run.settings, AutoSettings) and run.settings.noisy is None
                return True
            else:
                self.stage, self.expected, self.updates = "check", None, 1
                return False
        self.updates += 1
        return self.updates >= _MAX_ATTEMPTS

    def _begin_differences(self, run: Run) -> bool:
        self.stage = "differences"
        self.sides = np.full((2, len(self.u), len(self.here)), np.nan)
        self.attempts, self.failures = np.zeros((2, len(self.u))), np.zeros((2, len(self.u)))
        return self.size(run) == 0

    def _take_differences(self, run: Run, results: Results, values: Floats) -> bool:
        self.attempts[self._wanted(run.variables)] += 1
        # A difference, on time or late, is a row that leaves u in one variable, by about a step.
        moved = _moved(run.variables, results.u, self.u[None])
        rows = np.flatnonzero(np.count_nonzero(moved, axis=1) == 1)
        column = np.abs(moved[rows]).argmax(axis=1) if rows.size else rows
        shift = moved[rows, column]
        near = np.abs(np.log(np.abs(shift) / self._step(run.variables)[column])) < 2
        rows, column, shift = rows[near], column[near], shift[near]
        side = (shift < 0).astype(int)
        if rows.size:
            self.sides[side, column] = (values[rows] - self.here) / shift[:, None]
        self.failures[side, column] += np.isnan(values[rows, 0])
        self.failures[self.attempts > _MAX_ATTEMPTS] = _MAX_FAILURES  # never answered
        return self.size(run) == 0 and self._begin_line(run)

    def _begin_line(self, run: Run) -> bool:
        variables = run.variables
        slopes = np.nansum(self.sides, axis=0) / np.maximum((~np.isnan(self.sides)).sum(axis=0), 1)
        gradient, jacobian = slopes[:, 0], slopes[:, 1:].T
        if np.linalg.norm(gradient / variables.width) < self.tolerance and not jacobian.size:
            return True
        lagrangian = slopes @ self.weights
        if self.last_u is not None:
            self.steps = np.vstack([self.steps, self.u - self.last_u])[-_MEMORY:]
            self.changes = np.vstack([self.changes, lagrangian - self.last_gradient])[-_MEMORY:]

        at_lower = self.u - variables.lower < self.step
        at_upper = variables.upper - self.u < self.step
        slack = self.here[1:] + _MARGIN * np.linalg.norm(jacobian, axis=1)
        free, push = ~self.held, -lagrangian
        if (slack > 0).any() and not self.weights[1:].any():
            push = np.zeros_like(push)  # no multipliers yet, so any wall may have to be left
        while True:
            free = free & ~((at_lower & (push < 0)) | (at_upper & (push > 0)))
            scale = _FIRST_STEP / (float(np.linalg.norm(gradient[free])) or 1.0)
            products = quasi_newton.inverse_hessian_times(
                slopes, self.steps, self.changes, free, scale
            )
            push, multipliers = quasi_newton.constrained_direction(products, jacobian, slack)
            if not ((at_lower & (push < 0)) | (at_upper & (push > 0))).any():
                break

        self.direction, self.weights = push, np.r_[1.0, multipliers]
        self.penalties = np.maximum(2 * multipliers, (self.penalties + 2 * multipliers) / 2)
        self.slope = float(gradient @ push - self.penalties @ np.maximum(self.here[1:], 0))
        self.last_u, self.last_gradient = self.u, slopes @ self.weights
        reach = np.abs(push / np.maximum(np.abs(self.u), 1.0)).max()
        if not (self.slope < 0 and self.least_move <= reach < np.inf):
            return self._climb_ladder(run)
        self.stage, self.length = "line", float(min(1.0, 0.5 / reach))
        self.trials = np.empty((0, 1 + len(self.here)))
        return False

    def _take_line(self, run: Run, results: Results, values: Floats) -> bool:
        variables = run.variables
        now = results.generation == run.generation
        if not now.any():
            return False
        slots, lengths = results.slot[now], [self._lengths(run, 0)]
        while sum(map(len, lengths)) <= slots.max():
            lengths.append(self._lengths(run, len(lengths)))
        asked = np.concatenate(lengths)[slots]
        # A slot that would have repeated a point was moved off the line, and counts as failed.
        off = np.abs(_moved(variables, results.u[now], self._along(variables, asked))) > _SAME
        new = np.column_stack([asked, values[now]])
        new[off.any(axis=1), 1:] = np.nan
        self.trials = np.vstack([self.trials, new])

        tried, gains = self.trials[:, 0], self._merit(self.trials[:, 1:]) - self._merit(self.here)
        gains[np.isnan(gains)] = np.inf
        length = quasi_newton.next_length(tried, gains, self.slope)
        if length is not None and len(tried) < _MAX_TRIALS:
            points = variables.decode(self._along(variables, np.r_[length, 0.0, tried]))
            if (points[0] != points[1:]).any(axis=1).all():
                self.length = length
                return False

        best = int(gains.argmin())
        if not -gains[best] > _STALL * self.gained:
            return self._climb_ladder(run)
        self.gained -= float(gains[best])
        self.u, self.here = self._along(variables, tried[[best]])[0], self.trials[best, 1:]
        self.updates += 1
        return self.updates == self.max_updates or self._begin_differences(run)

    def _merit(self, values: Floats) -> Floats:
        merit: Floats = values[..., 0] + np.maximum(values[..., 1:], 0) @ self.penalties
        return merit

    def _climb_ladder(self, run: Run) -> bool:
        """After a stall, measure the gradient more carefully, or end."""
        self.rung, self.last_u = self.rung + 1, None
        return self.rung >= self.rungs or self._begin_differences(run)

    def adopt(self, run: Run, u: Floats, value: float, violation: float) -> None:
        self.u, self.expected = u, None
        self.stage, self.rung, self.updates, self.last_u = "check", 0, 0, None

    def status(self, run: Run) -> Status:
        return Status("polish", math.nan, math.nan, math.nan)
