"""The variables of a problem, and the map between their values and the unit cube."""

from __future__ import annotations

import itertools
import math
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats, Mask, any_in_row
from qcom_adapters._checks import float_array
from qcom_adapters.space.linear import Box, Polytope
from qcom_adapters.space.pairs import read_pairs

# One generation of a million variables is already hundreds of megabytes.
MAX_VARIABLES = 1_000_000
# An open side ends here, in window widths, so that squares of coordinates stay finite.
_FAR = 1e100
# A range that is a whole number of steps but for rounding (0.3 / 0.1) keeps its last level.
_GRID_SLACK = 1e-9
# A value from elsewhere counts as a level of a grid if it is within this share of a step.
_ON_GRID = 1e-6
# A point from elsewhere still teaches the search if it lies this share of a range outside it.
_NEAR = 0.25
# An open side's first window reaches this many times the start's size, or 1, to each side. On a
# log scale it reaches this factor.
_WINDOW_REACH, _LOG_WINDOW_REACH = 3.0, 100.0
# A finite side this many windows away is meant as "none". Searched as a wall, it would make the
# polish's smallest step as wide as the window.
_DISTANT = 1e8
# That goes for two sides together. One alone may be a real limit, unless it is at least this
# large; and where no start gives a scale, two must be, and one alone larger still.
_HUGE_SIDE, _VAST_SIDE = 1e15, 1e30
# A grid with more levels than this below 0 is counted from near 0, where floats are dense.
_EXACT_LEVELS = 1e15


class Variables:
    """Continuous, grid and choice variables, as arrays of one length.

    The search works on the *free* variables (``low < high``) in unit coordinates ``u``: 0 to 1
    spans a variable's range, or its first window where a side is open.

    Args:
        low, high: The ends of each range. An infinite or very distant end is an open side.
        step: The spacing of a grid that starts at ``low``; 0 for a continuous variable.
        log: Which variables are searched on a logarithmic scale.
        choice: Which grids hold the indices of unordered categories.
        window: (low, high) rows, where the search starts on open sides. NaN leaves that to us.
        matrix, limits: Linear constraints: ``matrix @ x`` lies within the (low, high) rows of
            ``limits``. ``decode`` gives no other points, and ``linear`` holds them, or is None.
        searched: (low, high) rows within the ranges, which ``u`` then spans in their place: the
            part that linear constraints leave. NaN stands for the whole range.
        names: What errors call the variables.
    """

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        *,
        step: ArrayLike | None = None,
        log: ArrayLike | None = None,
        choice: ArrayLike | None = None,
        window: ArrayLike | None = None,
        matrix: Floats | None = None,
        limits: Floats | None = None,
        searched: Floats | None = None,
        names: Sequence[Any] | None = None,
    ) -> None:
        self._names = names
        self.low: Floats = np.array(low, dtype=float)
        self.high: Floats = np.array(high, dtype=float)
        self.size = n = checked_count(len(self.low))
        self.step: Floats = np.zeros(n) if step is None else np.array(step, dtype=float)
        self.log: Mask = np.zeros(n, bool) if log is None else np.array(log, dtype=bool)
        self.choice: Mask = np.zeros(n, bool) if choice is None else np.array(choice, dtype=bool)
        self.window: Floats = np.array(np.full((n, 2), np.nan) if window is None else window, float)
        self._searched: Floats = np.full((n, 2), np.nan) if searched is None else searched
        self._check_ranges()
        self._lay_out()
        self.linear = None if matrix is None else self._polytope(matrix, np.asarray(limits))

    def _polytope(self, matrix: Floats, limits: Floats) -> Polytope:
        first, centre, last = self.unrounded(np.outer([0.0, 0.5, 1.0], np.ones(self.n_free)))
        box = Box(self.low, self.top, self.step, self.anchor, self.log, centre, last - first)
        return Polytope(box, matrix, limits)

    @classmethod
    def from_bounds(cls, bounds: Any, integrality: ArrayLike | None = None) -> Variables:
        """Read (low, high) pairs or a ``scipy.optimize.Bounds``."""
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        elif hasattr(bounds, "__next__"):
            bounds = list(itertools.islice(bounds, MAX_VARIABLES + 1))
        if hasattr(bounds, "__len__") and getattr(bounds, "shape", None) != ():
            checked_count(len(bounds))
        box = read_pairs(bounds)
        variables = cls(box[:, 0], box[:, 1])
        open_sides = "is infinite: give two finite numbers, or use a dict of Real(low, high)"
        variables._refuse(np.isinf(box[:, 0]) | np.isinf(box[:, 1]), open_sides)
        return variables if integrality is None else variables._with_integers(integrality)

    def _with_integers(self, integrality: ArrayLike) -> Variables:
        fix = f"pass one True or False for each of the {self.size} variables"
        marks = float_array("integrality", integrality, fix)
        if marks.shape not in ((), (self.size,)) or not np.isin(marks, (0, 1)).all():
            raise ValueError(f"integrality={reprlib.repr(integrality)} is not usable: {fix}.")
        whole = np.broadcast_to(marks == 1, self.size)
        low = np.where(whole, np.ceil(self.low), self.low)
        high = np.where(whole, np.floor(self.high), self.high)
        self._refuse(low > high, "holds no integer: widen it, or change integrality")
        return Variables(low, high, step=whole)

    def _refuse(self, faulty: Mask, fault: str) -> None:
        if faulty.any():
            i = int(faulty.argmax())
            ends = f"({self.low[i]}, {self.high[i]})"
            name = f"bounds[{i}]={ends}"
            if self._names is not None:
                name = f"Dimension {self._names[i]!r}, {ends},"
            if not np.isnan(self.window[i]).any():
                name += f" with the window {tuple(self.window[i].tolist())},"
            raise ValueError(f"{name} {fault}.")

    def _check_ranges(self) -> None:
        low, high = self.low, self.high
        arrays = (low, high, self.step, self.log, self.choice, *self.window.T, *self._searched.T)
        if len(arrays) != 9 or any(array.shape != (self.size,) for array in arrays):
            raise ValueError("The variables' arrays differ in shape: give one entry per variable.")
        self._refuse(
            ~((self.step >= 0) & np.isfinite(self.step)), "has a step that is not positive"
        )
        self._refuse(np.isnan(low) | np.isnan(high), "holds NaN: give two finite numbers")
        self._refuse(low > high, "is reversed: put the lower end first")
        self._refuse((low == np.inf) | (high == -np.inf), "is infinite: give two finite numbers")
        self._refuse(self.log & (low <= 0), "is on a log scale: make both ends positive")
        first, last = self._searched.T
        self._refuse((first < low) | (last > high), "does not hold the part that is searched")

    def around(self, x0: Floats | None) -> Variables:
        """Return these variables with windows at ``x0`` where a side is open or meant as none."""
        x0 = np.full(self.size, np.nan) if x0 is None else x0
        start = np.where(np.isnan(x0), np.clip(0.0, self.low, self.high), x0)
        sizes, window = np.array([-self.low, self.high]), self._window_at(start)
        is_huge, is_distant = sizes >= _HUGE_SIDE, self._open_sides(window).T
        with_scale = is_distant.all(axis=0) | is_huge.any(axis=0)
        without = is_huge.all(axis=0) | (sizes >= _VAST_SIDE).any(axis=0)
        wanted = np.where(np.abs(x0) > 0, with_scale, without)
        window = np.where(np.isnan(self.window) & wanted[:, None], window, self.window)
        if not self._open_sides(window).any():
            return self
        return Variables(**{**self.arguments(), "window": window, "names": self._names})

    def _window_at(self, start: Floats) -> Floats:
        reach = _WINDOW_REACH * np.maximum(np.maximum(np.abs(start), self.step), 1.0)
        with np.errstate(over="ignore"):
            logs = np.column_stack([start / _LOG_WINDOW_REACH, start * _LOG_WINDOW_REACH])
            return np.where(
                self.log[:, None], logs, np.column_stack([start - reach, start + reach])
            )

    def _open_sides(self, window: Floats) -> Mask:
        """For each variable, whether its lower side is open, and whether its upper side is."""
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = np.column_stack([window[:, 0] - self.low, self.high - window[:, 1]])
            is_distant = gaps > _DISTANT * (window[:, 1:] - window[:, :1])
        is_open: Mask = np.isinf(gaps) | (is_distant & ~self.log[:, None])
        return is_open

    def _lay_out(self) -> None:
        """Work out the free variables and their affine map, once."""
        low, high, step = self.low, self.high, self.step
        grid = step > 0
        spacing = np.where(grid, step, 1.0)
        anchor = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        anchor = np.where(-anchor / _EXACT_LEVELS > spacing, np.fmod(anchor, spacing), anchor)
        #: One level of each grid, from which the others are counted.
        self.anchor: Floats = anchor
        with np.errstate(over="ignore"):
            last = anchor + spacing * np.floor((high - anchor) / spacing + _GRID_SLACK)
        #: The highest value of each variable, which on a grid may lie below ``high``.
        self.top = top = np.where(grid, np.minimum(last, high), high)
        free = np.flatnonzero(low < top)

        # Half a step of margin gives a grid's end levels as large a share as the others.
        first, last = np.where(np.isnan(self._searched.T), [low, top], self._searched.T)
        start = np.where(self.log, np.maximum(first - step / 2, first / 2), first - step / 2)
        end = last + step / 2
        with np.errstate(over="ignore"):
            needs_window = np.isnan(self.window) & np.isinf(high - low)[:, None]
        window = np.where(needs_window, self._window_at(np.clip(0.0, low, high)), self.window)
        is_open = self._open_sides(window)
        start = np.where(is_open[:, 0], window[:, 0], start)
        end = np.where(is_open[:, 1], window[:, 1], end)
        start[self.log], end[self.log] = np.log(start[self.log]), np.log(end[self.log])
        with np.errstate(over="ignore", invalid="ignore"):
            width = end - start
        self._refuse(~np.isfinite(width), "is wider than a float can hold: narrow it")
        is_empty = (low < top) & (width <= 0)
        self._refuse(is_empty & is_open.any(axis=1), "has no room: move the window into the range")
        self._refuse(is_empty, "leaves no room to search: widen it, or fix it")

        if not free.size:
            # With every variable fixed the search gets one to move, which decoding clips back.
            free, width = np.zeros(1, dtype=int), np.ones_like(width)

        self.free = free
        self.n_free = len(free)
        self.origin: Floats = start[free]
        self.width: Floats = width[free]
        with np.errstate(over="ignore"):
            walls = (np.array([low[free], high[free]]) - self.origin) / self.width
        self.lower: Floats = np.where(is_open[free, 0], np.maximum(walls[0], -_FAR), 0.0)
        self.upper: Floats = np.where(is_open[free, 1], np.minimum(walls[1], _FAR), 1.0)
        self.open: Mask = (self.lower < 0) | (self.upper > 1)
        self.discrete: Mask = grid[free]
        # Two categories have no order to get wrong, so they are searched as a grid.
        self.unordered: Mask = (self.choice & (high > 1))[free]
        self.any_open = bool(self.open.any())
        self.any_discrete = bool(self.discrete.any())
        self.any_unordered = bool(self.unordered.any())
        self.n_continuous = int((~self.discrete).sum())
        self._low, self._top = _shared(low[free]), _shared(top[free])
        self._box = _shared(low), _shared(high)
        self._all_grids, self._all_anchors = np.flatnonzero(grid), anchor[grid]
        self._origin, self._width = _shared(self.origin), _shared(self.width)
        self._lower, self._upper = _shared(self.lower), _shared(self.upper)
        self._logs = np.flatnonzero(self.log[free])
        self._grids = np.flatnonzero(self.discrete)
        self._anchor, self._spacing = anchor[free][self._grids], step[free][self._grids]

    def decode(self, u: Floats, *, clip: bool = True, exact: bool = True) -> Floats:
        """Return the variables' values for rows of unit coordinates.

        A row that breaks a linear constraint gives an allowed point nearby. ``exact`` is as for
        ``Polytope.repair``.
        """
        if self.linear is None:
            return self._values(self._scaled(u), clip)
        return self._values(self.linear.repair(self.unrounded(u), exact)[:, self.free], clip)

    def nearest(self, x: Floats) -> Floats:
        """Return the point of the space that is nearest to each row of values, which has no NaN.

        A row that is such a point keeps every digit of its continuous values.
        """
        inside = x.clip(self.low, self.top)
        if self.linear is not None:
            moves = ~(self.linear.allows(inside) & self.on_grid(inside))
            inside[moves] = self.linear.repair(inside[moves])
        return self._values(inside[:, self.free], clip=True)

    def completed(self, x: Floats, stand_in: Floats) -> Floats:
        """Return the rows of values with a value in range for each NaN. The others stay.

        It is that of the point ``stand_in``, or as near to it as the linear constraints allow,
        such as the rest of a sum. Check the row with ``allows``, for there may be no such value.
        """
        is_blank = np.isnan(x)
        rows = np.where(is_blank, stand_in, x)
        if self.linear is not None:
            for i in np.flatnonzero(any_in_row(is_blank) & ~self.linear.allows(rows)):
                rows[i] = self.linear.holding(rows[i], ~is_blank[i]).closest(rows[i])
        return rows

    def unrounded(self, u: Floats) -> Floats:
        """Return values in the box, with no regard for grids or linear constraints."""
        return self._with_fixed(self._scaled(u).clip(self._low, self._top))

    def _scaled(self, u: Floats) -> Floats:
        x = u * self._width
        x += self._origin
        if self._logs.size:
            with np.errstate(over="ignore"):
                x[:, self._logs] = np.minimum(np.exp(x[:, self._logs]), np.finfo(float).max)
        return x

    def _values(self, x: Floats, clip: bool) -> Floats:
        """Round and clip the free variables' values in place, and add the fixed ones."""
        if self._grids.size:
            levels = np.rint((x[:, self._grids] - self._anchor) / self._spacing)
            x[:, self._grids] = self._anchor + levels * self._spacing
        if clip:
            np.minimum(np.maximum(x, self._low, out=x), self._top, out=x)
        return self._with_fixed(x)

    def _with_fixed(self, x: Floats) -> Floats:
        if self.n_free == self.size:
            return x
        full = np.tile(self.low, (len(x), 1))
        full[:, self.free] = x
        return full

    def encode(self, x: Floats) -> Floats:
        """Return the unit coordinates of rows of values. NaN stays NaN, and walls do not count."""
        if self.n_free < self.size or self._logs.size:
            x = x[:, self.free]
            x[:, self._logs] = np.log(np.maximum(x[:, self._logs], np.finfo(float).tiny))
        with np.errstate(over="ignore"):  # a point from elsewhere may lie anywhere
            u = x - self._origin
            u /= self._width
        return u.clip(-_FAR, _FAR) if self.any_open else u

    def clip(self, u: Floats) -> Floats:
        """Move unit coordinates inside the walls, in place, and return them."""
        return np.minimum(np.maximum(u, self._lower, out=u), self._upper, out=u)

    def room(self, u: Floats) -> Floats:
        """Return each unit coordinate's distance to its nearer wall."""
        return np.minimum(u - self._lower, self._upper - u)

    def snap(self, u: Floats) -> Floats:
        """Return the unit coordinates of the points that rows of ``u`` really stand for.

        It is cheap for hundreds of rows. The few whose integers are hard to fit to linear
        constraints stay a little off; ``decode`` would move them further.
        """
        return self.encode(self.decode(u, exact=False))

    def cell(self, u: Floats) -> Floats:
        """Return the unit distance from each coordinate to its next level; 0 if continuous."""
        x = self._values(self._scaled(u), clip=True)
        return self.encode(x + self.step) - self.encode(x)

    def contains(self, x: Floats) -> Mask:
        """Return which rows of values lie in the box. NaN does."""
        return ~any_in_row((x < self._box[0]) | (x > self._box[1]))

    def is_near(self, x: Floats) -> Mask:
        """Return which rows of values lie in the box, or near enough to say something about it."""
        if (inside := self.contains(x)).all():
            return inside
        is_other_problem = (self.low == self.high) & ((x < self.low) | (x > self.high))
        return inside | ~(
            any_in_row(self.room(self.encode(x)) < -_NEAR) | any_in_row(is_other_problem)
        )

    def _levels(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return (x[:, self._all_grids] - self._all_anchors) / self.step[self._all_grids]

    def on_grid(self, x: Floats) -> Mask:
        """Return which rows of values have every grid variable on a level. NaN has."""
        return ~any_in_row(self.off_grid(x))

    def off_grid(self, x: Floats) -> Mask:
        """Return which values lie between the levels of their grid."""
        levels, between = self._levels(x).clip(-_FAR, _FAR), np.zeros(x.shape, bool)
        between[:, self._all_grids] = np.abs(levels - np.rint(levels)) > _ON_GRID
        return between

    def allows(self, x: Floats) -> Mask:
        """Return which rows of values meet the linear constraints."""
        return np.ones(len(x), bool) if self.linear is None else self.linear.allows(x)

    def canonical(self, x: Floats) -> Floats:
        """Return rows whose bits are equal if the points are. Hosts round grids differently."""
        rows = x + 0.0  # turns -0.0 into 0.0
        if self._all_grids.size:
            rows[:, self._all_grids] = np.rint(self._levels(x)) + 0.0
        return rows

    def _level_counts(self) -> Floats:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return np.where(
                self.low < self.top, np.rint((self.top - self.low) / self.step) + 1, 1.0
            )

    def n_points(self, among: Mask | slice = slice(None)) -> float:
        """Return how many different points these variables can make; inf if one is continuous."""
        return float(math.prod(self._level_counts()[among].tolist()))

    def grid_through(self, x: Floats, among: Mask) -> Floats:
        """Return every point that differs from ``x`` only in these discrete variables."""
        counts = np.where(among, self._level_counts(), 1).astype(int)
        rows = np.tile(x, (math.prod(counts.tolist()), 1))
        columns = np.flatnonzero(counts > 1)
        levels = np.indices(counts[columns].tolist()).reshape(len(columns), len(rows)).T
        rows[:, columns] = np.minimum(
            self.low[columns] + levels * self.step[columns], self.top[columns]
        )
        return rows

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that build an equal object, without those at their default."""
        optional = {"step": self.step, "log": self.log, "choice": self.choice}
        arguments = {name: array for name, array in optional.items() if array.any()}
        if self.any_open:
            arguments["window"] = self.window
        if not np.isnan(self._searched).all():
            arguments["searched"] = self._searched
        if self.linear is not None:
            arguments.update(matrix=self.linear.matrix, limits=self.linear.limits)
        return {"low": self.low, "high": self.high, **arguments}

    def difference(self, other: Variables) -> str | None:
        """Describe the first way in which these differ from others, if any. Windows may differ."""
        if self.size != other.size:
            return f"bounds for {self.size} variables, not {other.size}"
        for i in np.flatnonzero((self.step != other.step) | (self.choice != other.choice)):
            return f"integrality[{i}]={self.step[i] > 0}, not {other.step[i] > 0}"
        for i in np.flatnonzero(
            (self.low != other.low) | (self.high != other.high) | (self.log != other.log)
        ):
            ours, theirs = (f"({v.low[i]}, {v.high[i]})" for v in (self, other))
            return f"bounds[{i}]={ours}, not {theirs}"
        return None


def _shared(values: Floats) -> Floats:
    """A single number if all are equal, which NumPy applies to rows about twice as fast."""
    return np.array(values[0]) if (values == values[0]).all() else values


def checked_count(n: int) -> int:
    """Return a number of variables, if that many can be searched."""
    if n == 0:
        raise ValueError("bounds=[] is empty: pass one (low, high) pair for each variable.")
    if n > MAX_VARIABLES:
        raise ValueError(
            f"bounds has {n:,} variables, and the limit is {MAX_VARIABLES:,}: "
            "search fewer variables, or tie groups of them together."
        )
    return n
