"""Sending a script's functions to workers, which cannot import the script."""

from __future__ import annotations

import functools
import io
import re
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle

from qcom_adapters.driver._notes import add_note

# How pickle says, in one Python or another, that it looked for a name of the script in vain.
_NOT_FOUND = re.compile(
    r"Can't get attribute '|Can't pickle .*__main__|module '__main__' has no attribute"
)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle sends a script's function by value, but by name if it is under ``lru_cache``."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, functools._lru_cache_wrapper):
            function = obj.__wrapped__
            if obj.__module__ == "__main__" or "<locals>" in getattr(function, "__qualname__", ""):
                return _cached, (function, obj.cache_parameters())
        return super().reducer_override(obj)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def dumps(value: Any) -> bytes:
    """Pickle ``value``, with the functions that it uses. A cache arrives empty."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def explain_missing_script(error: BaseException) -> None:
    """Add the cause and the fix, if ``error`` comes from a worker's not having the script."""
    # As a traceback would show them, since an exception's own __str__ may raise.
    chain = (each for each in (error, error.__cause__) if each is not None)
    if any(_NOT_FOUND.search("".join(traceback.format_exception_only(each))) for each in chain):
        add_note(
            error,
            "With workers or a timeout, fun runs in another process, which cannot import what your "
            "script or notebook defines. Move that function or class into a module of its own, and "
            "import it from there.",
        )
