"""The variables of a problem, and the map between their values and the unit cube."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters._checks import float_array

# One generation of a million variables is already hundreds of megabytes.
MAX_VARIABLES = 1_000_000
# An open side ends here, in window widths, so that squares of coordinates stay finite.
_FAR = 1e100
# A range that is a whole number of steps but for rounding (0.3 / 0.1) keeps its last level.
_GRID_SLACK = 1e-9


class Variables:
    """Continuous, grid and choice variables, as arrays of one length.

    The search works on the *free* variables (``low < high``) in unit coordinates ``u``: 0 to 1
    spans a variable's range, or its first window where a side is open.

    Args:
        low, high: The ends of each range. An infinite end is an open side and needs ``window``.
        step: The spacing of a grid that starts at ``low``; 0 for a continuous variable.
        log: Which variables are searched on a logarithmic scale.
        choice: Which grids hold the indices of unordered categories.
        window: Finite (low, high) rows, where the search starts on open sides.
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
    ) -> None:
        self.low: Floats = np.array(low, dtype=float)
        self.high: Floats = np.array(high, dtype=float)
        self.size = n = _checked_count(len(self.low))
        self.step: Floats = np.zeros(n) if step is None else np.array(step, dtype=float)
        self.log: Mask = np.zeros(n, bool) if log is None else np.array(log, dtype=bool)
        self.choice: Mask = np.zeros(n, bool) if choice is None else np.array(choice, dtype=bool)
        self.window: Floats | None = None if window is None else np.array(window, dtype=float)
        self._check_ranges()
        self._lay_out()

    @classmethod
    def from_bounds(cls, bounds: Any, integrality: ArrayLike | None = None) -> Variables:
        """Read (low, high) pairs or a ``scipy.optimize.Bounds``."""
        fix = "pass one finite (low, high) pair per variable, such as [(-5, 5), (0, 1)]"
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        elif hasattr(bounds, "__next__"):
            bounds = list(bounds)
        if hasattr(bounds, "__len__") and getattr(bounds, "shape", None) != ():
            _checked_count(len(bounds))
        box = float_array("bounds", bounds, fix)
        if box.ndim != 2 or box.shape[1] != 2:
            raise ValueError(f"bounds={reprlib.repr(bounds)} has shape {box.shape}: {fix}.")
        variables = cls(box[:, 0], box[:, 1])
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
            raise ValueError(f"bounds[{i}]=({self.low[i]}, {self.high[i]}) {fault}.")

    def _check_ranges(self) -> None:
        low, high = self.low, self.high
        self._refuse(np.isnan(low) | np.isnan(high), "holds NaN: give two finite numbers")
        self._refuse(low > high, "is reversed: put the lower end first")
        if self.window is None:
            self._refuse(np.isinf(low) | np.isinf(high), "is infinite: give two finite numbers")
        self._refuse(self.log & (low <= 0), "is on a log scale: make both ends positive")

    def _lay_out(self) -> None:
        """Work out the free variables and their affine map, once."""
        low, high, step = self.low, self.high, self.step
        grid = step > 0
        spacing = np.where(grid, step, 1.0)
        anchor = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        with np.errstate(over="ignore"):
            last = anchor + spacing * np.floor((high - anchor) / spacing + _GRID_SLACK)
        top = np.where(grid, np.minimum(last, high), high)
        free = np.flatnonzero(low < top)

        # Half a step of margin gives a grid's end levels as large a share as the others.
        start = np.where(self.log, np.maximum(low - step / 2, low / 2), low - step / 2)
        end = top + step / 2
        if self.window is not None:
            start = np.where(np.isinf(low), self.window[:, 0], start)
            end = np.where(np.isinf(high), self.window[:, 1], end)
        start[self.log], end[self.log] = np.log(start[self.log]), np.log(end[self.log])
        with np.errstate(over="ignore", invalid="ignore"):
            width = end - start
        self._refuse(~np.isfinite(width), "is wider than a float can hold: narrow it")
        self._refuse((low < top) & (width <= 0), "leaves no room to search: widen it, or fix it")

        if not free.size:
            # With every variable fixed the search gets one to move, which decoding clips back.
            free, width = np.zeros(1, dtype=int), np.ones_like(width)

        self.free = free
        self.n_free = len(free)
        self.origin: Floats = start[free]
        self.width: Floats = width[free]
        self.lower: Floats = np.where(np.isinf(low[free]), -_FAR, 0.0)
        self.upper: Floats = np.where(np.isinf(high[free]), _FAR, 1.0)
        self.open: Mask = (self.lower < 0) | (self.upper > 1)
        self.discrete: Mask = grid[free]
        # Two categories have no order to get wrong, so they are searched as a grid.
        self.unordered: Mask = (self.choice & (high > 1))[free]
        self.any_open = bool(self.open.any())
        self.any_discrete = bool(self.discrete.any())
        self.any_unordered = bool(self.unordered.any())
        self.n_continuous = int((~self.discrete).sum())
        self._low, self._top = _shared(low[free]), _shared(top[free])
        self._origin, self._width = _shared(self.origin), _shared(self.width)
        self._lower, self._upper = _shared(self.lower), _shared(self.upper)
        self._logs = np.flatnonzero(self.log[free])
        self._grids = np.flatnonzero(self.discrete)
        self._anchor, self._spacing = anchor[free][self._grids], step[free][self._grids]

    def decode(self, u: Floats, *, clip: bool = True) -> Floats:
        """Return the variables' values for rows of unit coordinates."""
        x = u * self._width
        x += self._origin
        if self._logs.size:
            with np.errstate(over="ignore"):
                x[:, self._logs] = np.minimum(np.exp(x[:, self._logs]), np.finfo(float).max)
        if self._grids.size:
            levels = np.rint((x[:, self._grids] - self._anchor) / self._spacing)
            x[:, self._grids] = self._anchor + levels * self._spacing
        if clip:
            np.minimum(np.maximum(x, self._low, out=x), self._top, out=x)
        if self.n_free == self.size:
            return x
        full = np.tile(self.low, (len(x), 1))
        full[:, self.free] = x
        return full

    def encode(self, x: Floats) -> Floats:
        """Return the unit coordinates of rows of values. NaN stays NaN, and nothing is clipped."""
        if self.n_free < self.size or self._logs.size:
            x = x[:, self.free]
            x[:, self._logs] = np.log(np.maximum(x[:, self._logs], np.finfo(float).tiny))
        u = x - self._origin
        u /= self._width
        return u

    def clip(self, u: Floats) -> Floats:
        """Move unit coordinates inside the walls, in place, and return them."""
        return np.minimum(np.maximum(u, self._lower, out=u), self._upper, out=u)

    def room(self, u: Floats) -> Floats:
        """Return each unit coordinate's distance to its nearer wall."""
        return np.minimum(u - self._lower, self._upper - u)

    def snap(self, u: Floats) -> Floats:
        """Return the unit coordinates of the points that rows of ``u`` really stand for."""
        return self.encode(self.decode(u))

    def cell(self, u: Floats) -> Floats:
        """Return the unit distance from each coordinate to its next level; 0 if continuous."""
        x = self.decode(u)
        return self.encode(x + self.step) - self.encode(x)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that build an equal object, without those at their default."""
        optional = {"step": self.step, "log": self.log, "choice": self.choice}
        arguments = {name: array for name, array in optional.items() if array.any()}
        if self.window is not None and self.any_open:
            arguments["window"] = self.window
        return {"low": self.low, "high": self.high, **arguments}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Variables):
            return NotImplemented
        ours, theirs = self.arguments(), other.arguments()
        return ours.keys() == theirs.keys() and all(
            np.array_equal(ours[name], theirs[name], equal_nan=True) for name in ours
        )


def _shared(values: Floats) -> Floats:
    """A single number if all are equal, which NumPy applies to rows about twice as fast."""
    return np.array(values[0]) if (values == values[0]).all() else values


def _checked_count(n: int) -> int:
    if n == 0:
        raise ValueError("bounds=[] is empty: pass one (low, high) pair for each variable.")
    if n > MAX_VARIABLES:
        raise ValueError(
            f"bounds has {n:,} variables, and the limit is {MAX_VARIABLES:,}: "
            "search fewer variables, or tie groups of them together."
        )
    return n
