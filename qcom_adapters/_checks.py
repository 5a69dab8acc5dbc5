"""Checks of users' input. Each error names the argument, the value and the fix."""

import decimal
import math
import numbers
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcom_adapters._arrays import Floats

# Counts are multiplied as floats, which must not overflow.
_MAX_COUNT = 1e300
#: Containers may nest this deep. Python's own limit on recursion is not far beyond.
MAX_DEPTH = 50
_CONTAINERS = (list, tuple, set, frozenset, dict)
_SHORT = reprlib.Repr()
_SHORT.maxother = _SHORT.maxstring = 200
_SHORT.maxlist = _SHORT.maxtuple = 20


def shown(value: Any) -> str:
    """Return ``value`` for a message, cut short. Python refuses to print a huge int in full."""
    if isinstance(value, int) and abs(value) > 10**40:
        return f"{decimal.Decimal(value).normalize():.3g}"
    return _SHORT.repr(value)


def is_too_deep(value: Any) -> bool:
    """Whether lists, tuples, sets or dicts nest beyond ``MAX_DEPTH`` in it, or hold themselves."""
    level = [value] if isinstance(value, _CONTAINERS) else []
    for _ in range(MAX_DEPTH):
        if not level:
            return False
        parts = [*level, *(part.values() for part in level if isinstance(part, dict))]
        inner = {id(item): item for part in parts for item in part if isinstance(item, _CONTAINERS)}
        level = list(inner.values())
    return bool(level)


def whole_number(name: str, value: Any, minimum: int, maximum: float = _MAX_COUNT) -> int:
    """Return ``value`` as an int. A whole float such as ``1e5`` is accepted."""
    is_number = isinstance(value, (int, numbers.Real)) and not isinstance(value, bool)
    if is_number and minimum <= value <= maximum and value != math.inf and value == int(value):
        return int(value)
    names_limit = maximum < _MAX_COUNT or (is_number and maximum < value < math.inf)
    span = f"from {minimum} to {maximum:,}" if names_limit else f"of at least {minimum}"
    error = ValueError if is_number else TypeError
    raise error(f"{name}={shown(value)} is not usable: pass a whole number {span}.")


def as_float(value: Any) -> float:
    """Return a number as a float, which is infinite for an int that no float can hold."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def real_number(name: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """Return ``value`` as a float. ``ends`` holds the interval's brackets, such as ``"(]"``."""
    span = f"{ends[0]}{low}, {high}{ends[1]}"
    message = f"{name}={shown(value)} is not usable: pass a number in {span}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number = as_float(value)
    at_open_end = (number == low and ends[0] == "(") or (number == high and ends[1] == ")")
    if at_open_end or not low <= number <= high:
        raise ValueError(message)
    return number


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool, refusing stand-ins such as ``"no"``."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={shown(value)} is not usable: pass True or False.")
    return bool(value)


def _as_array(value: Any) -> NDArray[Any]:
    """NumPy cannot read a tensor that needs a gradient, is on a GPU or has a type that it lacks."""
    try:
        array = np.asarray(value).copy("K")  # np.array makes a tensor warn
        if array.dtype.kind != "V":
            return array
    except (TypeError, RuntimeError):
        pass
    return np.array(_as_lists(value))


def _as_lists(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_lists(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def float_array(name: str, value: Any, fix: str) -> Floats:
    """Return a float copy of ``value``, refusing what NumPy would coerce: None, text, complex."""
    try:
        array = _as_array(value)
        if isinstance(value, np.ma.MaskedArray):
            # Its hidden entries would pass for real ones.
            array = np.where(np.ma.getmaskarray(value), np.nan, array)
        if array.dtype.kind in "fiub":
            return array.astype(np.float64, copy=False)
        if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
            return np.array([as_float(item) for item in array.flat]).reshape(array.shape)
    except (TypeError, ValueError, OverflowError, RecursionError):
        pass
    raise TypeError(f"{name}={reprlib.repr(value)} is not made of real numbers: {fix}.")
