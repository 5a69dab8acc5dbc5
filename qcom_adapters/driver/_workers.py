"""Where evaluations run: processes that we start, or an executor of the user's."""

from __future__ import annotations

import numbers
import reprlib
import uuid
from concurrent.futures import CancelledError
from typing import Any, Protocol

from qcom_adapters._arrays import Floats
from qcom_adapters.driver._objective import Objective, Outcome

# More processes than any one machine has cores: such a count is a slip, perhaps for the budget.
_MAX_PROCESSES = 4096


class Workers(Protocol):
    """What the parallel loop needs."""

    def capacity(self) -> int:
        """Return how many jobs can run at once."""

    def submit(self, x: Floats) -> Any:
        """Start evaluating rows of points, and return the future of their ``Outcome``."""

    def died(self, error: BaseException) -> bool:
        """Whether a future's ``error`` means that its job was lost, while others can go on."""

    def close(self) -> None:
        """Free what was started for this run."""


def choose_workers(workers: Any, objective: Objective, args: tuple[Any, ...]) -> Workers | None:
    """Return the workers that the user asks for, or None for the caller's own thread."""
    if hasattr(workers, "submit") and not isinstance(workers, type):
        return Borrowed(workers, objective, args)
    message = (
        f"workers={reprlib.repr(workers)} is not usable: pass a number of processes from 1 to "
        f"{_MAX_PROCESSES}, -1 for one per core, or an executor with a submit method."
    )
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(message)
    if workers != -1 and not 1 <= int(workers) <= _MAX_PROCESSES:
        raise ValueError(message)
    if workers == 1:
        return None
    from qcom_adapters.driver._processes import Processes

    return Processes(_cores() if workers == -1 else int(workers), objective, args)


class Borrowed:
    """The user's executor or Dask client. It is left running."""

    def __init__(self, executor: Any, objective: Objective, args: tuple[Any, ...]) -> None:
        self._objective, self._args = objective, args
        self._executor = executor
        client = getattr(executor, "_client", executor)  # from Client.get_executor()
        self._dask = client if hasattr(client, "nthreads") else None
        if hasattr(executor, "nthreads"):
            self._executor = executor.get_executor(pure=False)

    def capacity(self) -> int:
        if self._dask is not None:
            # An empty cluster still gets a job, since that is what makes an adaptive one grow.
            return max(int(sum(self._dask.nthreads().values())), 1)
        for name in ("max_workers", "_max_workers"):
            count = getattr(self._executor, name, None)
            if isinstance(count, int) and count > 0:
                return count
        return _cores()

    def submit(self, x: Floats) -> Any:
        # args go separately, so that Dask resolves scattered data among them.
        return self._executor.submit(_evaluate, uuid.uuid4().hex, self._objective, x, *self._args)

    def died(self, error: BaseException) -> bool:
        # Dask runs a dead worker's job elsewhere, and raises this if it kills several workers.
        return isinstance(error, CancelledError) or type(error).__name__ == "KilledWorker"

    def close(self) -> None:
        pass


def _evaluate(_nonce: str, objective: Objective, x: Floats, *args: Any) -> Outcome:
    """The job. Its nonce stops an executor that caches from merging a noisy point's repeats."""
    return objective(x, *args)


def _cores() -> int:
    """The cores that this process may use, within its container's limits."""
    from loky import cpu_count

    return int(cpu_count())
