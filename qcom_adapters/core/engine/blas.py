"""One BLAS thread for a model's matrices. They are small, so more only wait for each other.

The limit holds for the whole process. Another thread that set a limit of its own meanwhile, as
scikit-learn does, would take ours for the user's number and put it back later, for good. No lock
of ours can stop that, so we set the limit only while no other thread can run the user's code.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

# Threads of these modules only serve a progress bar or a notebook.
_SERVICES = (
    "tqdm.",
    "IPython.core.history",
    "ipykernel.control",
    "ipykernel.heartbeat",
    "ipykernel.iostream",
    "ipykernel.parentpoller",
    "ipykernel.shellchannel",
)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread if that is safe, and then give it back the number that it had."""
    others = set(threading.enumerate()) - {threading.current_thread()}
    is_safe = all(map(_is_service, others))
    with _libraries().limit(limits=1) if is_safe else contextlib.nullcontext():
        yield


def _is_service(thread: threading.Thread) -> bool:
    code = getattr(thread, "_target", None) or type(thread)
    return str(getattr(code, "__module__", None)).startswith(_SERVICES)


@functools.cache
def _libraries() -> Any:
    """Finding them takes milliseconds, so it is done once."""
    import scipy.linalg  # noqa: F401  Its own BLAS must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
