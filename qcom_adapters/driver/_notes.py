"""What ``minimize`` tells the user when things go wrong. Exceptions keep their own type."""

from __future__ import annotations

import inspect
import logging
import sys
import textwrap
import warnings
from typing import Any

import numpy as np

# A longer point is cut short; the attribute qcom_x holds all of it.
_MAX_SHOWN, _MAX_CHARACTERS = 20, 500


def add_note(error: BaseException, note: str) -> None:
    """Show ``note`` with the error's traceback."""
    # Through the instance's dict, since a frozen exception class refuses new attributes.
    vars(error).setdefault("__notes__", []).append(note)
    if sys.version_info < (3, 11):  # whose tracebacks leave notes out
        logging.getLogger("qcom_adapters").error(note)


def blame(error: BaseException, x: Any, *, catchable: bool = True) -> None:
    """Name the point, or the rows of points, whose evaluation ended in ``error``."""
    if not isinstance(error, Exception):
        return
    vars(error)["qcom_x"] = x = x[0] if len(x) == 1 else x
    if not catchable:
        return
    if isinstance(x, np.ndarray):
        text = np.array2string(
            x, sys.maxsize, separator=", ", formatter={"float_kind": str}, threshold=_MAX_SHOWN
        )
    else:
        text = textwrap.shorten(repr(x), _MAX_CHARACTERS)
    add_note(
        error,
        f"This happened while evaluating x={text}. If fun or a constraint raised it, "
        f"catch=({type(error).__name__},) counts such a point as a failed evaluation.",
    )


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the line that called ``minimize``."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__package__") in (__package__, "scipy.optimize"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
