"""The two kinds of leaf in a parametrization: arrays of numbers, and choices.

Each gives its part of the core's `Variables` and of x0, and reads and writes its coordinates.
"""

from __future__ import annotations

import numpy as np
from nevergrad.parametrization import _datalayers as layers
from nevergrad.parametrization import parameter as p
from nevergrad.parametrization.choice import BaseChoice
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats

# Nevergrad puts bounds three sigmas from the middle, so an open side's first window does too.
_WINDOW_SIGMAS = 3.0
# Relative to the initial value: a narrower window would hold too few floats to search.
_NARROWEST_WINDOW = 1e-9
# Relative distance kept from a bound that is mapped on. Arctan and tanh reach theirs only at
# infinity, and an exponent's rounding would carry the value just past it.
_INSET = 1e-12
# Relative slack for the same rounding when a Log's bounds are turned back into integers.
_ROUNDING = 1e-9
# The methods of `set_bounds` that bend the inside of the range; the others leave it as it is.
_BENDING_METHODS = ("arctan", "tanh", "gaussian")


class ChoiceLeaf:
    """The index of a Choice or TransitionChoice, or one index for each repetition."""

    def __init__(self, choice: BaseChoice) -> None:
        indices = choice.indices
        size = len(indices._value)
        ordered = isinstance(choice, p.TransitionChoice) and choice._ref is None
        self.low, self.high = np.zeros(size), np.full(size, len(choice) - 1.0)
        self.step, self.log = np.ones(size), np.zeros(size, dtype=bool)
        self.choice = np.full(size, not ordered)
        self.window = np.column_stack([self.low, self.high])
        # A Choice's initial value is a random draw; its weights say what the user set.
        is_drawn = isinstance(choice, p.Choice)
        self.x0 = indices._value.argmax(axis=1).astype(float) if is_drawn else self.read(choice)

    def read(self, choice: BaseChoice) -> Floats:
        return np.asarray(choice.indices.value, dtype=float)

    def write(self, choice: BaseChoice, x: Floats) -> None:
        if len(choice) > 1:  # Nevergrad would give a lone option the weight -inf.
            choice.indices.value = x.astype(int)


class NumberLeaf:
    """An Array, Scalar or Log, in the coordinates in which its bounds were set.

    Layers above the bounds, such as a Log's exponent, stay Nevergrad's to apply. The exception is
    a bounded integer Log, which the core must know as a grid in order not to repeat its points.
    """

    def __init__(self, data: p.Data) -> None:
        self._shape = data._value.shape
        operations = layers.Operation.filter_from(data)
        self.low, self.high = self._flat(-np.inf), self._flat(np.inf)
        self._bend = self._exponent = None
        while operations and self._bend is None and isinstance(operations[0], layers.BoundLayer):
            bound = operations[0]
            if getattr(bound, "_method", None) in _BENDING_METHODS:
                if np.isfinite([self.low, self.high]).any():
                    break
                self._bend = bound._transform
            self._narrow(*operations.pop(0).bounds)
        inset = _INSET * _size(self.low, self.high)
        self._inside = (self.low + inset, self.high - inset) if operations or self._bend else None

        integer = any(type(layer) is layers.Int for layer in data._layers)
        exponential = len(operations) == 1 and isinstance(operations[0], layers.Exponent)
        if integer and exponential and np.isfinite([self.low, self.high]).all():
            self._exponent = operations.pop()
            ends = np.sort(self._exponent.forward(np.array([self.low, self.high])), axis=0)
            self.low, self.high = ends[0] * (1 - _ROUNDING), ends[1] * (1 + _ROUNDING)
        self._grid = integer and not operations
        if self._grid:
            self.low, self.high = np.ceil(self.low), np.floor(self.high)

        self.step = self._flat(self._grid)
        self.log = np.full(self.low.size, self._exponent is not None)
        self.choice = np.zeros(self.low.size, dtype=bool)
        self.x0 = np.clip(self._coordinates(data), self.low, self.high)
        reach = _WINDOW_SIGMAS * np.abs(self._flat(data.sigma.value))
        reach = np.maximum(reach, _NARROWEST_WINDOW * np.abs(self.x0))
        reach = np.ceil(reach) if self._grid else reach
        self.window = np.column_stack([self.x0 - reach, self.x0 + reach])
        # A sigma that Nevergrad took from the bounds is no scale, if those are meant as "none".
        self.window[reach >= (self.high / 2 - self.low / 2) * (1 - _ROUNDING)] = np.nan

    def read(self, data: p.Data) -> Floats:
        """The start and the walls are known again, although a trip through a layer rounds them."""
        x = self._coordinates(data)
        if self._inside is not None:
            slack = 2 * _INSET * _size(self.low, self.high, self.x0)
            for landmark in (self.x0, self.low, self.high):
                x = np.where(np.abs(x - landmark) <= slack, landmark, x)
        return x

    def _coordinates(self, data: p.Data) -> Floats:
        x = data._value
        for transform in (self._bend, self._exponent):
            if transform is not None:
                x = transform.forward(x)
        return self._flat(np.round(x) if self._grid else x)

    def write(self, data: p.Data, x: Floats) -> None:
        if self._exponent is not None:
            x = self._exponent.backward(x)
        x = (x.copy() if self._inside is None else x.clip(*self._inside)).reshape(self._shape)
        data._value = x if self._bend is None else self._bend.backward(x)

    def _flat(self, values: ArrayLike) -> Floats:
        return np.broadcast_to(values, self._shape).astype(float).ravel()

    def _narrow(self, lower: ArrayLike | None, upper: ArrayLike | None) -> None:
        if lower is not None:
            self.low = np.maximum(self.low, self._flat(lower))
        if upper is not None:
            self.high = np.minimum(self.high, self._flat(upper))


def _size(*rows: Floats) -> Floats:
    """The largest finite magnitude in each column."""
    size: Floats = np.abs(np.nan_to_num(rows, posinf=0, neginf=0)).max(axis=0)
    return size
