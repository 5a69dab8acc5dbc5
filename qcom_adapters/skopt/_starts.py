"""`x0` and `y0`: beginning an optimizer with them, and dealing them out to a search's spaces."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from skopt.space import Space

from qcom_adapters.skopt._arguments import listed_values
from qcom_adapters.skopt._dimensions import Codec, Point
from qcom_adapters.skopt._optimizer import QCOMOptimizer
from qcom_adapters.skopt._search_spaces import widen_to


def begin(
    space: Space, x0: Any, y0: Any, name: str, n_calls: int, acq_func: Any = None, **options: Any
) -> tuple[QCOMOptimizer, list[Point]]:
    """An optimizer that knows `y0`, and without `y0` the points to evaluate first.

    `name` is the caller's word for `n_calls`.
    """
    codec = Codec(space)
    first = codec.all_checked(codec.points(x0, "x0"), "x0") if y0 is None else []
    if len(first) > n_calls:
        raise ValueError(
            f"{name} is {n_calls}, too few for the {len(first)} points of x0. "
            "Raise it, or give their values as y0."
        )
    optimizer = QCOMOptimizer(space, n_calls=max(n_calls - len(first), 1), **options)
    optimizer.acq_func = acq_func
    if y0 is not None:
        optimizer._record(*optimizer._checked(x0, y0, "x0", "y0"))
    return optimizer, first


def deal_starts(
    x0: Any, y0: Any, given: Sequence[Mapping[str, Any]], spaces: Sequence[Space]
) -> list[tuple[list[Point], list[Any] | None]]:
    """For each space, the points that lie in it and their values, which are None without `y0`."""
    starts = _listed(x0, spaces)
    values = [None] * len(starts) if y0 is None else listed_values(y0, len(starts), "x0", "y0")
    dealt: list[tuple[list[Point], list[Any]]] = [([], []) for _ in spaces]
    # A dict may have more names than a space needs, so the space that uses most of them is first.
    order = sorted(range(len(spaces)), key=lambda i: -len(given[i]))
    for start, value in zip(starts, values, strict=True):
        readings, refusals = [], []
        for i in order:
            try:
                # With a value, the point must be the very one that was scored.
                readings.append((i, *_point_in(start, given[i], spaces[i], may_move=y0 is None)))
            except ValueError as error:
                refusals.append(str(error))
        if not readings:
            raise ValueError("\n".join(refusals))
        i, point, moved = min(readings, key=lambda reading: len(reading[2]))
        if moved:
            warnings.warn(
                f"x0 has {moved}, outside the search space, so the search starts from the middle "
                "of each such dimension. To start elsewhere, give x0 a value within it.",
                stacklevel=2,
            )
        dealt[i][0].append(point)
        dealt[i][1].append(value)
    return [(points, None if y0 is None else known) for points, known in dealt]


def _listed(x0: Any, spaces: Sequence[Space]) -> list[Any]:
    if x0 is None:
        return []
    if isinstance(x0, Mapping):
        return [x0]
    readings = [Codec(space) for space in spaces]
    is_list = isinstance(x0, list | tuple)
    # A point whose categories are dicts looks like a list of points by name.
    if is_list and any(codec.is_point(x0) for codec in readings):
        return [x0]
    if is_list and all(isinstance(each, Mapping) for each in x0):
        return list(x0)
    return readings[0].points(x0, "x0")


def _point_in(
    start: Any, given: Mapping[str, Any], space: Space, may_move: bool
) -> tuple[Point, dict[str, Any]]:
    """The start as a point of this space, and those of its values that had to be replaced.

    Only a dict's are replaced, since it may hold an estimator's defaults, such as None.
    """
    names, codec, is_named = sorted(given), Codec(space), isinstance(start, Mapping)
    if is_named:
        if missing := [name for name in names if name not in start]:
            raise ValueError(f"x0 has no value for {missing}. Give one for each of {names}.")
        if start and not names:
            raise ValueError("x0 has values, and the space {} takes none.")
        start = [start[name] for name in names] or [None]
    point, moved = list(start), {}
    if len(point) == len(names):
        variables = codec.variables.around(None)
        middle = codec.decode(variables.decode(np.full((1, variables.n_free), 0.5))[0])
        for i, name in enumerate(names):
            widen_to(space.dimensions[i], given[name], point[i])
            if is_named and may_move and not codec.holds(i, point[i]):
                moved[name], point[i] = point[i], middle[i]
    return codec.checked(point, "x0"), moved
