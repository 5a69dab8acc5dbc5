"""Dataclasses of arrays and numbers <-> strict JSON values, exactly and without pickle."""

import base64
import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

# Little-endian on every machine, so that stored state travels.
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<u4", "b": "|b1"}


def to_plain(value: Any) -> Any:
    """Return ``value`` as dicts, lists, strings and finite numbers."""
    if value is None or isinstance(value, int | str):
        return value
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
    fields = {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return {"class": type(value).__name__, **fields}


def from_plain(value: Any, classes: Mapping[str, type]) -> Any:
    """Undo ``to_plain``. Only the dataclasses in ``classes`` can be built."""
    if isinstance(value, list):
        return [from_plain(item, classes) for item in value]
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if "array" in value:
        return _array(value["array"], value["shape"], value["data"])
    fields = {name: from_plain(item, classes) for name, item in value.items() if name != "class"}
    return classes[value["class"]](**fields) if "class" in value else fields


def _array(dtype: str, shape: list[int], data: str) -> Any:
    """Build an array from its data alone, so that a false shape allocates nothing."""
    if dtype not in _DTYPES.values():
        raise ValueError(f"an array has the unknown type {dtype!r}")
    flat = np.frombuffer(base64.b64decode(data, validate=True), dtype=dtype)
    if math.prod(shape) != flat.size:
        raise ValueError(f"an array claims the shape {shape} but holds {flat.size} numbers")
    return flat.reshape(shape).astype(flat.dtype.newbyteorder("="))


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn whatever damaged data raises into one ValueError that names ``what`` was read."""
    try:
        yield
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        cause = error.__cause__ or error
        reason = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).rstrip(".")
        raise ValueError(f"{what} cannot be read: {reason}.") from cause


def check_version(found: Any, known: int) -> None:
    """Refuse a format version that this release does not know."""
    if found != known:
        raise ValueError(
            f"it has format version {found!r} and this release reads version {known}; "
            "upgrade qcom_adapters to open a newer one"
        )
