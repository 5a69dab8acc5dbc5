"""One BLAS thread for a model's matrices. They are small, so more only wait for each other."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

# The limit holds for the whole process. Two threads that overlapped would restore each other's.
_lock = threading.RLock()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, and then give it back the number that it had."""
    with _lock, _libraries().limit(limits=1):
        yield


@functools.cache
def _libraries() -> Any:
    """Finding them takes milliseconds, so it is done once."""
    import scipy.linalg  # noqa: F401  Its own BLAS must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
