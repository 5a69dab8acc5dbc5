"""The loop for many workers: each gets a new candidate as soon as it is free."""

from __future__ import annotations

import contextlib
import math
from concurrent.futures import CancelledError
from time import monotonic

import numpy as np

from qcom_adapters.driver._jobs import Job, Workers
from qcom_adapters.driver._notes import add_note, blame, warn
from qcom_adapters.driver._objective import Evaluations, Objective
from qcom_adapters.driver._raised import Raised
from qcom_adapters.driver._sending import explain_missing_script
from qcom_adapters.driver._supervisor import Supervisor

# A job is overdue after this many times the longest that has succeeded: far out in any tail.
_PATIENCE = 20
# ... but never within these seconds, which a cluster may need to replace a worker.
_LEAST_PATIENCE = 30.0
# Once max_time has passed, only an ordinary job is worth the wait: this factor, and these seconds.
_LAST_PATIENCE, _LEAST_LAST_PATIENCE = 2, 1.0
# Seconds between looks for Ctrl-C and for jobs that are late.
_REVIEW = 0.05
# This many lost jobs per worker, with no result between them, mean that fun cannot run there.
# A lone worker counts as two, or a few crashes at the start would end a sound run.
_LOSSES_PER_WORKER = 3


def run(supervisor: Supervisor, workers: Workers, objective: Objective, timeout: float) -> None:
    """Evaluate until the run is done or stopped, and what is under way has come back."""
    with contextlib.closing(workers):
        loop = _Loop(supervisor, workers, objective, timeout)
        try:
            loop.run()
        except BaseException as error:
            loop.salvage()
            explain_missing_script(error)
            raise


class _Loop:
    def __init__(
        self, supervisor: Supervisor, workers: Workers, objective: Objective, timeout: float
    ) -> None:
        self._supervisor, self._workers, self._objective = supervisor, workers, objective
        self._timeout = timeout
        self._jobs: dict[Job, None] = {}  # in the order submitted
        self._spare = 0  # jobs to run beyond the capacity, in place of overdue ones
        self._longest: float | None = None  # the longest job that succeeded, in seconds
        self._first_end = math.inf  # when the first result came
        self._latest_start = -math.inf  # of the jobs that have come back
        self._last_usable = monotonic()  # when a worker could last take a job
        # Lost jobs that count as failed only once a result shows that the workers can work.
        self._doubtful: list[Job] = []

    def run(self) -> None:
        supervisor, review = self._supervisor, monotonic() + _REVIEW
        self._fill()
        while self._jobs or supervisor.wants_more:
            # All results that are in are told first, so that new candidates are not stale.
            ended = self._workers.wait(_REVIEW)
            # A scheduler's signal may have ended workers too. Their jobs must stay pending.
            supervisor.interruptible.check()
            for job in ended:
                self._receive(job)
                supervisor.tick()
            if monotonic() >= review:
                self._review()
                supervisor.tick()
                review = monotonic() + _REVIEW
            self._fill()
        self._fail_doubtful()
        supervisor.tick()

    def _fill(self) -> None:
        supervisor, capacity = self._supervisor, self._workers.capacity()
        while supervisor.wants_more and len(self._jobs) < capacity + self._spare:
            share: int | None = 1
            if self._objective.vectorized:
                size = supervisor.strategy.generation_size
                share = math.ceil(size / capacity) if capacity > 1 else None
            job = Job(supervisor.ask(share))
            self._jobs[job] = None
            self._workers.submit(job)

    def _receive(self, job: Job) -> None:
        del self._jobs[job]
        if job.start is not None:
            self._latest_start = max(self._latest_start, job.start)
        result = job.result
        if isinstance(result, Evaluations):
            self._accept(job, result)
        elif isinstance(result, Raised):
            blame(result.error, job.batch.x)
            raise result.error
        elif result is not None:
            self._lose(job, result)

    def _accept(self, job: Job, outcome: Evaluations) -> None:
        self._fail_doubtful()
        self._first_end = min(self._first_end, job.end)
        seconds = sum(outcome.seconds)
        if seconds > self._timeout:
            self._time_out(job, seconds)
            return
        self._supervisor.tell(job.batch, outcome)
        if np.isfinite(outcome.values).any():
            # An executor's queue is part of the usual wait, but its start-up is not.
            if job.start is not None and job.start >= self._first_end:
                seconds = job.age(job.end)
            self._longest = max(self._longest or 0.0, seconds)

    def _lose(self, job: Job, error: BaseException) -> None:
        """Count a job that was lost as failed, unless the workers are at fault."""
        if not self._workers.lost_one_job(error):
            blame(error, job.batch.x, catchable=False)
            raise error
        self._doubtful.append(job)
        has_run = job.start is not None and not isinstance(error, CancelledError)
        if has_run and self._first_end < math.inf:
            self._fail_doubtful()
        elif len(self._doubtful) > _LOSSES_PER_WORKER * max(self._workers.capacity(), 2):
            add_note(
                error,
                f"{len(self._doubtful)} jobs in a row were lost, and stay pending: "
                "check the workers, and that fun runs with workers=1 and no timeout.",
            )
            raise error

    def _fail_doubtful(self) -> None:
        while self._doubtful:
            job = self._doubtful.pop(0)
            self._fail(job, job.age(job.end), "lost", repr(job.result))
            warn(f"An evaluation ended with {job.result!r}, and counts as failed.")

    def _time_out(self, job: Job, seconds: float) -> None:
        self._fail(job, seconds, "timeout", f"a run of over timeout={self._timeout:g} s")

    def _fail(self, job: Job, seconds: float, status: str, cause: str) -> None:
        outcome = self._objective.failure(len(job.batch), seconds, status, cause)
        self._supervisor.tell(job.batch, outcome)

    def _review(self) -> None:
        now = monotonic()
        for job in [job for job in self._jobs if job.age(now) > self._timeout]:
            del self._jobs[job]
            self._workers.abandon(job)
            self._time_out(job, job.age(now))
        if self._supervisor.overtime > 0 and self._longest is not None:
            usual = max(_LEAST_LAST_PATIENCE, _LAST_PATIENCE * self._longest)
            if all(job.start is None or job.age(now) > usual for job in self._jobs):
                self._jobs.clear()  # they stay pending
        elif self._supervisor.overtime > _LEAST_PATIENCE:
            self._jobs.clear()
        elif self._timeout < math.inf:
            self._check_not_stuck(now)
        elif self._longest is not None:
            self._pass_over_overdue(now, max(_LEAST_PATIENCE, _PATIENCE * self._longest))

    def _check_not_stuck(self, now: float) -> None:
        if self._workers.capacity():
            self._last_usable = now
        elif now - self._last_usable > max(_LEAST_PATIENCE, _PATIENCE * self._timeout):
            raise TimeoutError(
                f"Every worker is still busy with a job that passed timeout={self._timeout:g} s, "
                "and an executor's jobs cannot be killed: pass a number of processes as workers."
            )

    def _pass_over_overdue(self, now: float, patience: float) -> None:
        """Start others in place of overdue jobs. Their results are still used if they come.

        Only a job that a later one has overtaken is replaced, for all may have become slow.
        If all are overdue, one more is sent to find that out.
        """
        overdue = [job for job in self._jobs if job.age(now) > patience]
        self._spare = sum(job.age(self._latest_start) > 0 for job in overdue)
        if not overdue or len(overdue) < len(self._jobs):
            return
        self._spare += 1
        if not self._supervisor.wants_more:
            self._jobs.clear()
            for job in overdue:
                self._fail(job, job.age(now), "lost", "a job that never came back")
            warn(
                f"{len(overdue)} job(s) took over {_PATIENCE} times as long as any that "
                "succeeded. The run ends without them, and counts them as failed."
            )

    def salvage(self) -> None:
        """Tell what has finished, as an exception ends the run. The rest stays pending."""
        with contextlib.suppress(Exception):
            self._workers.wait(0)
        for job in self._jobs:
            if isinstance(job.result, Evaluations):
                with contextlib.suppress(Exception):
                    self._supervisor.tell(job.batch, job.result)
