"""A job, and what the parallel loop needs from whoever runs it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qcom_adapters.core import Batch
from qcom_adapters.driver._objective import Evaluations


def batch_of(x: Any, key: int) -> Batch:
    """Return one point, an array or a dict, as a batch."""
    return Batch(x[None] if isinstance(x, np.ndarray) else [x], np.array([key]))


@dataclass(eq=False)
class Job:
    """Points for one worker. Times are on the monotonic clock."""

    batch: Batch
    #: When its evaluation began, as far as is known; None while it waits for a worker.
    start: float | None = None
    end: float = 0.0
    #: Its results, or ``Raised`` from the user's code, or the error of whoever ran it.
    result: Evaluations | BaseException | None = None

    def age(self, now: float) -> float:
        """Return the seconds for which it has been under way."""
        return 0.0 if self.start is None else now - self.start


class Workers(Protocol):
    """Processes that we start, or an executor of the user's."""

    def capacity(self) -> int:
        """Return how many jobs can run at once."""

    def submit(self, job: Job) -> None:
        """Have ``job`` evaluated."""

    def wait(self, seconds: float) -> list[Job]:
        """Return the jobs that have ended, waiting at most about ``seconds`` for the first."""

    def abandon(self, job: Job) -> None:
        """Stop a job that is under way, if that can be done. It is never returned."""

    def lost_one_job(self, error: Any) -> bool:
        """Whether a job's ``error`` means that it alone was lost, while others can go on."""

    def close(self) -> None:
        """Withdraw the jobs that are still out, and free what was started for this run."""
