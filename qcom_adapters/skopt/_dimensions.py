"""skopt's dimensions and points, in the terms of the shared codec."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any

import numpy as np
from skopt import space as sk

from qcom_adapters import space
from qcom_adapters._arrays import Floats
from qcom_adapters._checks import as_float
from qcom_adapters.space import tables
from qcom_adapters.space.variables import checked_count

Point = list[Any]
Constraint = Callable[[Point], bool]


def own_space(dimensions: Iterable[Any], constraint: Constraint | None) -> sk.Space:
    """A Space with the transforms that `gp_minimize` sets, on copies of the user's dimensions."""
    if constraint is not None and not callable(constraint):
        raise TypeError(
            f"space_constraint is {constraint!r}. Pass a function that takes a point and returns "
            "whether it is allowed, or None."
        )
    if isinstance(dimensions, dict | str) or not isinstance(dimensions, Iterable):
        raise TypeError(f"dimensions is {dimensions!r}. Pass a list, such as [(-5.0, 5.0)].")
    if isinstance(dimensions, Sized) and len(dimensions):
        checked_count(len(dimensions))  # before skopt takes minutes to build them
    for dimension in dimensions if isinstance(dimensions, list | tuple) else ():
        if isinstance(dimension, space.Real | space.Integer | space.Categorical):
            raise TypeError(
                f"dimensions holds qcom_adapters' {dimension}. Here, pass "
                f"skopt.space.{type(dimension).__name__} in its place."
            )
    result = sk.Space(dimensions, constraint=constraint)
    if not result.dimensions:
        raise ValueError("dimensions is empty. Pass at least one, such as [(-5.0, 5.0)].")
    # Shallow copies, so that categories stay the user's very objects.
    result.dimensions = [copy.copy(dimension) for dimension in result.dimensions]
    for dimension in result.dimensions:
        if not isinstance(dimension, sk.Categorical):
            dimension.set_transformer("normalize")
        elif hashable(dimension.categories):
            dimension.set_transformer("onehot")
    return result


class Codec:
    """Rows of the core <-> skopt's points."""

    def __init__(self, host_space: sk.Space) -> None:
        self._host = host_space
        self._names = host_space.dimension_names
        self._space = space.Space([_translate(each) for each in host_space], self._names)
        # A search marks the lists of numbers that it was given: their neighbours are alike.
        ordered = np.array([getattr(each, "qcom_ordered", False) for each in host_space])
        plain = self._space.variables
        self.variables = space.Variables(**{**plain.arguments(), "choice": plain.choice & ~ordered})

    def decode(self, row: Floats) -> Point:
        return [_cast(*pair) for pair in zip(self._space.decode(row), self._host, strict=True)]

    def encode(self, point: Point, argument: str) -> Floats:
        try:
            return self._space.encode(point)
        except ValueError as error:
            raise ValueError(f"{argument} is not usable. {error}") from None

    def holds(self, i: int, value: Any) -> bool:
        """Whether the value lies in dimension `i`."""
        try:
            self._space.number(i, value)
        except ValueError:
            return False
        dimension = self._host.dimensions[i]
        if isinstance(dimension, sk.Categorical):
            return True
        return value in dimension and (isinstance(dimension, sk.Real) or value == int(value))

    def checked(self, point: Point, argument: str, is_measured: bool = False) -> Point:
        """Refuse a point outside the space, as skopt does: its plots and stoppers would fail.

        A point that `is_measured` keeps an integer's fraction, since its value belongs there.
        """
        self.encode(point, argument)
        for name, value, dimension in zip(self._names, point, self._host, strict=True):
            if not isinstance(dimension, sk.Categorical) and value not in dimension:
                raise ValueError(
                    f"{argument} has {name} = {value!r}, outside its bounds {dimension.bounds}. "
                    "Leave the point out, or widen the dimension."
                )
        if self._host.constraint is not None and not self._host.constraint(point):
            raise ValueError(
                f"{argument} holds the point {point!r}, which space_constraint forbids. "
                "Leave it out."
            )
        return [
            _cast(int(value), dimension)
            if isinstance(dimension, sk.Integer) and not (is_measured and value % 1)
            else value
            for value, dimension in zip(point, self._host, strict=True)
        ]

    def all_checked(
        self, points: list[Point], argument: str, is_measured: bool = False
    ) -> list[Point]:
        """As `checked`, for points that may have been through a file. It names all that are bad."""
        is_table = all(len(point) == len(self._names) for point in points)
        if is_table and not all(map(self._is_exact, points)):
            points = self._read([dict(zip(self._names, p, strict=True)) for p in points], argument)
        good = []
        with tables.collecting() as faults:
            for point in points:
                try:
                    good.append(self.checked(point, argument, is_measured))
                except ValueError as error:
                    if faults.has_room(argument):
                        faults.add(str(error))
        return good

    def _read(self, table: Any, argument: str) -> list[Point]:
        columns = dict(zip(self._names, self._space.categories, strict=True))
        with tables.collecting() as faults:
            rows = tables.read_points(table, columns, argument, False, faults)
        return list(map(self._space.as_measured, rows))

    def points(self, x: Any, argument: str) -> list[Point]:
        """One point or a list of points, as a list of points. A table is read by its names."""
        if tables.has_labels(x) or isinstance(x, Mapping):
            return self._read(x, argument)
        if not _is_sequence(x):
            raise TypeError(f"{argument} is {x!r}. Pass a point, as a list, or a list of points.")
        if len(x) and all(isinstance(each, Mapping) for each in x) and not self.is_point(x):
            return self._read(list(x), argument)
        if len(x) and (not all(map(_is_sequence, x)) or self.is_point(x)):
            return [list(x)]
        return [list(point) for point in x]

    def is_point(self, x: Any) -> bool:
        """Tells a point made of tuple categories from a list of points."""
        return self._is_exact(list(x)) and all(isinstance(d, sk.Categorical) for d in self._host)

    def _is_exact(self, point: Point) -> bool:
        try:
            self._space.encode(point)
        except ValueError:
            return False
        return True


def _translate(dimension: sk.Dimension) -> space.Real | space.Integer | space.Categorical:
    if isinstance(dimension, sk.Categorical):
        return space.Categorical(dimension.categories)
    if np.isinf([as_float(dimension.low), as_float(dimension.high)]).any():
        raise ValueError(
            f"Dimension {dimension.name!r}, {dimension.bounds}, has an infinite end, which skopt "
            "cannot scale: give two finite numbers, such as ±1e18 for none."
        )
    kind = space.Integer if isinstance(dimension, sk.Integer) else space.Real
    return kind(dimension.low, dimension.high, log=dimension.prior == "log-uniform")


def _cast(value: Any, dimension: sk.Dimension) -> Any:
    """The value in the dimension's `dtype`, as skopt hands it to an objective."""
    if isinstance(dimension, sk.Categorical) or dimension.dtype in (float, int, "float", "int"):
        return value
    kind = np.dtype(dimension.dtype).type
    cast = kind(value)
    if isinstance(dimension, sk.Real) and not dimension.low <= float(cast) <= dimension.high:
        # A short float has rounded past a bound.
        return np.nextafter(cast, kind(np.inf if float(cast) < value else -np.inf))
    return cast


def _is_sequence(x: object) -> bool:
    return isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim > 0)


def hashable(categories: Iterable[Any]) -> bool:
    try:
        hash(tuple(categories))
    except TypeError:
        return False
    return True
