"""The two forms of a callback."""

import inspect
import sys
from collections.abc import Callable
from typing import Any


def wants_result_by_keyword(callback: Callable[..., Any]) -> bool:
    """Whether ``callback`` has SciPy's form, which takes ``intermediate_result`` by name."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # whose default evaluates annotations, which may fail
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        first, *others = inspect.signature(callback, **options).parameters.values()
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
    is_named = first.kind is first.KEYWORD_ONLY or (
        first.kind is first.POSITIONAL_OR_KEYWORD and not others
    )
    return is_named and first.name == "intermediate_result"
