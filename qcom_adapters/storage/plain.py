"""Dataclasses of arrays and numbers <-> strict JSON values, exactly and without pickle.

Reading is led by the annotations (see ``fields``), so only the expected classes are ever built.
"""

import base64
import dataclasses
import functools
import math
import reprlib
import sys
import types
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, EnumMeta
from typing import Annotated, Any, Literal

import numpy as np

from qcom_adapters.storage.fields import COUNTS, Range, Shape

#: The ``metadata`` of a field that is not saved with its record. ``from_plain`` is given it.
UNSAVED = {"saved": False}

# Little-endian on every machine, so that stored state travels.
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<u4", "b": "|b1"}
_FINITE = Range(-sys.float_info.max, sys.float_info.max)
# The sizes that hold for a whole state. Other letters hold for one record.
_SHARED_SIZES = ("N", "X", "K")


def to_plain(value: Any) -> Any:
    """Return ``value`` as dicts, lists, strings and finite numbers."""
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, np.ndarray):
        dtype = _DTYPES[value.dtype.kind]
        data = base64.b64encode(value.astype(dtype, copy=False).tobytes()).decode()
        return {"array": dtype, "shape": list(value.shape), "data": data}
    if isinstance(value, np.generic):
        return to_plain(value.item())
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, dict):
        return {name: to_plain(item) for name, item in value.items()}
    cls: Any = type(value)
    fields = {name: to_plain(getattr(value, name)) for name in _saved_fields(cls)}
    return {"class": type(value).__name__, **fields}


def from_plain(kind: Any, plain: Any, sizes: dict[str, int], name: str = "", **given: Any) -> Any:
    """Undo ``to_plain`` for a value annotated as ``kind``. Raises ValueError if it is not one.

    ``sizes`` holds the letters of ``Shape`` that are known, and ``given`` the unsaved fields.
    """
    rule: Any = None
    if typing.get_origin(kind) is Annotated:
        kind, *_, rule = typing.get_args(kind)
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if isinstance(rule, Shape):
        return _checked_array(rule, read_array(plain), sizes, name)
    if origin in (typing.Union, types.UnionType):
        return _first_that_fits(options, plain, sizes, name)
    if origin is list and type(plain) is list:
        return [from_plain(options[0], item, sizes, name) for item in plain]
    if origin is tuple and type(plain) is list and len(plain) == len(options):
        return tuple(from_plain(*pair, sizes, name) for pair in zip(options, plain, strict=True))
    if origin is Literal and plain in options:
        return plain
    if isinstance(kind, EnumMeta) and type(plain) is str and plain in kind.__members__:
        return kind[plain]
    if kind in (bool, str, types.NoneType) and type(plain) is kind:
        return plain
    if kind is int and type(plain) is int and _within(rule or COUNTS, plain):
        return plain
    if kind is float and type(plain) in (int, float, dict):
        number = float(plain["float"] if type(plain) is dict else plain)
        if _within(rule or _FINITE, number):
            return number
    if origin is None and isinstance(kind, type) and type(plain) is dict:
        for cls in family(kind) if kind.__module__ != "builtins" else ():
            if cls.__name__ == plain.get("class") and dataclasses.is_dataclass(cls):
                return _record(cls, plain, sizes, given)
    raise ValueError(f"{name or 'a field'} cannot be {reprlib.repr(plain)}")


def family(cls: Any) -> Iterator[Any]:
    """Yield a class and all that derive from it."""
    yield cls
    for child in cls.__subclasses__():
        yield from family(child)


@functools.cache
def _saved_fields(cls: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(cls, include_extras=True)
    return {f.name: hints[f.name] for f in dataclasses.fields(cls) if f.metadata != UNSAVED}


def _record(cls: Any, plain: dict[str, Any], sizes: dict[str, int], given: dict[str, Any]) -> Any:
    hints = _saved_fields(cls)
    if unknown := plain.keys() - hints.keys() - {"class"}:
        raise ValueError(f"{cls.__name__} has no field {min(unknown)!r}")
    own_sizes = {letter: sizes[letter] for letter in _SHARED_SIZES if letter in sizes}
    fields = {
        name: from_plain(kind, plain[name], own_sizes, f"{cls.__name__}.{name}")
        for name, kind in hints.items()
        if name in plain
    }
    return cls(**fields, **given)


def _first_that_fits(options: tuple[Any, ...], plain: Any, sizes: dict[str, int], name: str) -> Any:
    errors = []
    for option in options:
        try:
            return from_plain(option, plain, sizes, name)
        except ValueError as error:
            errors.append(error)
    # An error from deeper inside the value says more than "it is not this option".
    raise min(errors, key=lambda error: str(error).startswith(f"{name} cannot"))


def _within(interval: Range, numbers: Any) -> Any:
    inside = (interval.low <= numbers) & (numbers <= interval.high)
    return inside | (interval.nan & (numbers != numbers))


def read_array(plain: Any) -> Any:
    """Build an array from its data alone, so that a false shape allocates nothing."""
    if type(plain) is not dict or plain.get("array") not in _DTYPES.values():
        raise ValueError(f"{reprlib.repr(plain)} is not an array")
    flat = np.frombuffer(base64.b64decode(plain["data"], validate=True), dtype=plain["array"])
    shape = from_plain(list[int], plain["shape"], {}, "an array's shape")
    if math.prod(shape) != flat.size:
        raise ValueError(f"an array claims the shape {shape} but holds {flat.size} numbers")
    return flat.reshape(shape).astype(flat.dtype.newbyteorder("="))


def _checked_array(shape: Shape, array: Any, sizes: dict[str, int], name: str) -> Any:
    fits = array.dtype.kind == shape.kind and array.ndim == len(shape.sizes)
    for wanted, found in zip(shape.sizes, array.shape, strict=False):
        if isinstance(wanted, int):
            fits &= found == wanted
            continue
        letter, extra = wanted if isinstance(wanted, tuple) else (wanted, 0)
        size, least = found - extra, 1 if letter.isupper() else 0
        known = sizes.setdefault(letter, size)  # a letter's first use says what it stands for
        fits &= size == known and size >= least
    if not fits:
        raise ValueError(f"{name} cannot be an array of {array.dtype} and shape {array.shape}")
    if not _within(shape.within, array).all():
        raise ValueError(f"{name} holds a number that is out of its range")
    return array


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn whatever damaged data raises into one ValueError that names ``what`` was read."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        cause = error.__cause__ or error
        reason = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).rstrip(".")
        raise ValueError(f"{what} cannot be read: {reason}.") from cause
    except RecursionError:
        raise ValueError(f"{what} cannot be read: it is nested too deeply.") from None
    except MemoryError:
        raise ValueError(f"{what} cannot be read: it does not fit in the free memory.") from None


def check_version(found: Any, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if type(found) is not int or not 1 <= found <= newest:
        raise ValueError(
            f"it has format version {found!r} and this release reads up to version {newest}; "
            "upgrade qcom_adapters to open a newer one"
        )
