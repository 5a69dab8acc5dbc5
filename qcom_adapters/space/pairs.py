"""Bounds as (low, high) pairs, told apart from the forms that other libraries take."""

from __future__ import annotations

import reprlib
import warnings
from typing import Any

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array

_PAIRS = "pass one finite (low, high) pair per variable, such as [(-5, 5), (0, 1)]"
_SIDES = "If you have all lower ends and all upper ends, pass scipy.optimize.Bounds(lows, highs)"
_NAMED = (
    "For open sides, log scales and categories, pass a dict of qcom_adapters' dimensions, "
    'such as {"a": Real(0, None), "b": Integer(0, 3)}'
)


def read_pairs(bounds: Any) -> Floats:
    """Return a (low, high) row for each variable."""
    box = float_array("bounds", bounds, f"{_PAIRS}. {_NAMED}. {_SIDES}")
    if box.ndim != 2 or box.shape[1] != 2:
        raise ValueError(
            f"bounds={reprlib.repr(bounds)} has shape {box.shape}: {_PAIRS}. {_SIDES}."
        )
    if len(box) == 2 and (box[0] < box[1]).all():
        _check_for_sides(bounds, box)
    return box


def _check_for_sides(bounds: Any, box: Floats) -> None:
    """With two variables, the (lows, highs) of SciPy's ``curve_fit`` has the shape of pairs.

    People write pairs as a list of tuples, and the two sides as a tuple of lists or arrays.
    """
    has_lists = isinstance(bounds, list | tuple) and not isinstance(bounds[0], tuple)
    looks_like_sides = isinstance(bounds, tuple) and has_lists
    has_room = box[:, 0] < box[:, 1]
    reading = (
        f"bounds={reprlib.repr(bounds)} is read as pairs, so x[0] lies in "
        f"({box[0, 0]:g}, {box[0, 1]:g}) and x[1] in ({box[1, 0]:g}, {box[1, 1]:g}). "
        f"{_SIDES}. If you do mean pairs, pass a list of tuples."
    )
    if (isinstance(bounds, tuple) or has_lists) and not has_room.any():
        raise ValueError(reading)
    if looks_like_sides and not has_room.all():
        raise ValueError(reading)
    if looks_like_sides:
        warnings.warn(reading, stacklevel=6)  # the line that builds the strategy
