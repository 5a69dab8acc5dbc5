"""Bringing an exception home from a worker, whether or not it pickles."""

from __future__ import annotations

import contextlib
import pickle
import reprlib
import traceback
from typing import Any

import cloudpickle


class Raised(Exception):
    """Carries what the user's code raised, so that it is never taken for the executor's fault.

    Pickling an exception fails if it holds a lock, and unpickling fails if its ``__init__`` wants
    other arguments than its ``args``. Either would break a pool, so it travels in several forms.
    """

    def __init__(self, error: BaseException) -> None:
        # As text too, for an executor that only reports what it caught.
        super().__init__("".join(traceback.format_exception(error)).rstrip())
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error, kind = self.error, type(self.error)
        return _arrive, (
            _pack(error),
            [_pack(base) for base in kind.__mro__ if issubclass(base, BaseException)],
            [(_pack(item), reprlib.repr(item)) for item in error.args],
            {name: _pack(value) for name, value in vars(error).items()},
            kind.__name__,
            _text(error),
            str(self),
        )


class WorkerTraceback(Exception):
    """The traceback from a worker, shown as the cause of the exception that was rebuilt here."""


def _arrive(
    whole: bytes,
    bases: list[bytes],
    args: list[tuple[bytes, str]],
    attributes: dict[str, bytes],
    name: str,
    text: str,
    trace: str,
) -> Raised:
    """Return the most faithful copy that has the original's text. This must not raise."""
    error = _unpack(whole)
    if not isinstance(error, BaseException) or _text(error) != text:
        classes = [kind for kind in map(_unpack, bases) if kind is not None]
        values = tuple(_unpack(*item) for item in args)
        state = {key: _unpack(value) for key, value in attributes.items()}
        for kind in classes:
            with contextlib.suppress(Exception):
                error = _without_init(kind, values, state)
                if kind.__name__ != name or _text(error) != text:
                    stand_in = type(name, (kind,), {"__str__": lambda _: text})
                    error = _without_init(stand_in, values, state)
                break
    # Not by assignment, which a frozen exception class refuses.
    BaseException.__setattr__(error, "__cause__", WorkerTraceback(f"\n{trace}"))
    return Raised(error)


def _without_init(kind: Any, args: tuple[Any, ...], state: dict[str, Any]) -> Any:
    error = kind.__new__(kind, *args)
    BaseException.__setattr__(error, "args", args)
    vars(error).update(state)
    return error


def _pack(value: Any) -> bytes:
    """Pickle ``value``, if anything can. Classes go by name where they can, so they stay equal."""
    for module in (pickle, cloudpickle):
        with contextlib.suppress(Exception):
            return bytes(module.dumps(value))
    return b""


def _unpack(data: bytes, default: Any = None) -> Any:
    try:
        return pickle.loads(data)
    except Exception:
        return default


def _text(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return "<str() failed>"
