"""The loop for many workers: each gets a new candidate as soon as it is free."""

from __future__ import annotations

import contextlib
import math
import queue
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from time import monotonic
from typing import Any

from qcom_adapters.core import Batch
from qcom_adapters.driver._notes import add_note, blame, warn
from qcom_adapters.driver._objective import Outcome
from qcom_adapters.driver._supervisor import TICK, Supervisor
from qcom_adapters.driver._workers import Workers

# A job is overdue after this many times the longest that has succeeded: far out in any tail.
_PATIENCE = 20
# ... but never within these seconds, which a cluster may need to replace a worker.
_LEAST_PATIENCE = 30.0
# Seconds between looks for overdue jobs, and for a cluster that has grown or shrunk.
_REVIEW = 1.0
# Seconds between looks at futures that cannot call back.
_POLL = 0.005
# This many deaths per worker, and no result yet, mean that fun cannot run there at all.
_DEATHS_PER_WORKER = 3


@dataclass(eq=False)
class _Job:
    batch: Batch
    start: float
    future: Any


def run(supervisor: Supervisor, workers: Workers, vectorized: bool) -> None:
    """Evaluate until the run is done or stopped, and what is under way has come back."""
    with contextlib.closing(workers):
        loop = _Loop(supervisor, workers, vectorized)
        try:
            loop.run()
        except BaseException:
            loop.salvage()
            raise
        finally:
            loop.cancel()


class _Loop:
    def __init__(self, supervisor: Supervisor, workers: Workers, vectorized: bool) -> None:
        self._supervisor, self._workers, self._vectorized = supervisor, workers, vectorized
        self._jobs: dict[_Job, None] = {}  # in the order started
        self._polled: list[_Job] = []
        self._finished: queue.SimpleQueue[tuple[_Job, float]] = queue.SimpleQueue()
        self._capacity = workers.capacity()
        self._written_off: set[_Job] = set()  # overdue, and no longer taken to occupy a worker
        self._longest: float | None = None  # the longest job that succeeded, in seconds
        self._latest_start = -math.inf  # of the jobs that have come back
        self._deaths: float = 0  # before the first result

    def run(self) -> None:
        review = monotonic() + _REVIEW
        self._fill()
        while self._jobs:
            finished = self._wait()
            if finished is not None:
                self._receive(*finished)
            elif not self._supervisor.wants_more and all(map(self._is_overdue, self._jobs)):
                self._give_up()
            if monotonic() >= review:
                self._review()
                review = monotonic() + _REVIEW
            self._supervisor.tick()
            # Results that are in already are told first, so that new candidates are not stale.
            if self._finished.empty() or not self._jobs:
                self._fill()

    def _fill(self) -> None:
        supervisor = self._supervisor
        while supervisor.wants_more and len(self._jobs) - len(self._written_off) < self._capacity:
            share = math.ceil(supervisor.strategy.generation_size / self._capacity)
            batch = supervisor.ask(share if self._vectorized else 1)
            job = _Job(batch, monotonic(), self._workers.submit(batch.x))
            self._jobs[job] = None
            if hasattr(job.future, "add_done_callback"):
                job.future.add_done_callback(lambda _, job=job: self._announce(job))
            else:
                self._polled.append(job)

    def _announce(self, job: _Job) -> None:
        self._finished.put((job, monotonic()))

    def _wait(self) -> tuple[_Job, float] | None:
        """Return a job that has finished and when it did, or None after a short wait."""
        for job in [job for job in self._polled if job.future.done()]:
            self._polled.remove(job)
            self._announce(job)
        with contextlib.suppress(queue.Empty), self._supervisor.interruptible:
            return self._finished.get(timeout=_POLL if self._polled else TICK)
        return None

    def _receive(self, job: _Job, end: float) -> None:
        del self._jobs[job]
        self._written_off.discard(job)
        self._latest_start = max(self._latest_start, job.start)
        try:
            outcome: Outcome = job.future.result()
        except Exception as error:
            self._handle(job, error)
            return
        self._supervisor.tell(job.batch.ids, outcome)
        self._deaths = -math.inf
        if any(map(math.isfinite, outcome.values)):
            self._longest = max(self._longest or 0.0, end - job.start)

    def _handle(self, job: _Job, error: Exception) -> None:
        """Count a job whose worker died as failed. Any other error ends the run."""
        if self._workers.died(error):
            self._deaths += 1
            if self._deaths > _DEATHS_PER_WORKER * self._capacity:
                add_note(error, "No evaluation has come back: check that fun runs with workers=1.")
                raise error
            self._fail(job, type(error).__name__)
            warn(f"An evaluation ended with {type(error).__name__}, and counts as failed.")
            return
        if isinstance(error, BrokenExecutor):
            add_note(error, "This executor cannot go on. With workers=n, dead ones are replaced.")
        else:
            blame(error, job.batch.x)
        raise error

    def _fail(self, job: _Job, reason: str) -> None:
        self._supervisor.tell(job.batch.ids, Outcome([math.nan] * len(job.batch), caught=reason))

    def _is_overdue(self, job: _Job) -> bool:
        if self._longest is None:
            return False
        return monotonic() - job.start > max(_LEAST_PATIENCE, _PATIENCE * self._longest)

    def _review(self) -> None:
        """Start others in place of overdue jobs. Their results are still used if they come.

        Only a job that a later one has overtaken is written off, for all may have become slow.
        If all are overdue, one more is sent to find that out.
        """
        overdue = [job for job in self._jobs if self._is_overdue(job)]
        self._written_off = {job for job in overdue if job.start < self._latest_start}
        self._capacity = self._workers.capacity()
        if overdue and len(overdue) == len(self._jobs):
            self._capacity += 1

    def _give_up(self) -> None:
        self.cancel()
        jobs, self._jobs = self._jobs, {}
        for job in jobs:
            self._fail(job, "a job that never came back")
        warn(
            f"{len(jobs)} job(s) took over {_PATIENCE} times as long as any that succeeded. "
            "The run ends without them, and counts them as failed."
        )

    def salvage(self) -> None:
        """Tell what has finished, as an exception ends the run. The rest stays pending."""
        for job in self._jobs:
            with contextlib.suppress(Exception):
                if job.future.done():
                    self._supervisor.tell(job.batch.ids, job.future.result())

    def cancel(self) -> None:
        """Withdraw the jobs that are still out, where the executor can."""
        for job in self._jobs:
            if hasattr(job.future, "cancel"):
                job.future.cancel()
