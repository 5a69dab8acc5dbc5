"""Running jobs on the user's executor or Dask client, which is left running."""

from __future__ import annotations

import contextlib
import importlib
import math
import queue
import uuid
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from time import monotonic
from typing import Any

from qcom_adapters.core import Batch
from qcom_adapters.driver._jobs import Job
from qcom_adapters.driver._notes import add_note
from qcom_adapters.driver._objective import Evaluations, Objective
from qcom_adapters.driver._raised import Raised

# Seconds between looks at futures that cannot call back.
_POLL = 0.005
# Seconds between counts of a cluster's threads, each of which is a call to its scheduler.
_RECOUNT = 1.0


class Borrowed:
    """``Workers`` on an executor, whose jobs can be given up but not killed.

    An executor does not say when a job begins. So that a timeout measures neither its start-up
    nor a wait behind jobs that were given up, an empty job (the probe) finds out when it is free.
    """

    def __init__(
        self, executor: Any, objective: Objective, args: tuple[Any, ...], *, timed: bool
    ) -> None:
        self._objective, self._args = objective, args
        client = getattr(executor, "_client", executor)  # from Client.get_executor()
        self._dask = client if hasattr(client, "nthreads") else None
        self._executor = client.get_executor(pure=False) if self._dask is executor else executor
        self._futures: dict[Job, Any] = {}
        self._polled: list[Job] = []
        self._ended: queue.SimpleQueue[Job] = queue.SimpleQueue()
        self._abandoned: list[Any] = []  # futures that may still occupy a worker
        self._size, self._next_count = 0, -math.inf
        self._timed = timed
        self._probe: Any = None
        self._probe_sent = 0.0
        self._has_result = False
        self._warm_at = math.inf  # the time by which the workers have started up

    def capacity(self) -> int:
        if monotonic() >= self._next_count:
            self._size, self._next_count = self._count_workers(), monotonic() + _RECOUNT
        self._abandoned = [future for future in self._abandoned if not future.done()]
        if len(self._abandoned) >= self._size and self._probe is None:
            self._send_probe()
        return max(self._size - len(self._abandoned), 0)

    def _count_workers(self) -> int:
        if self._dask is not None:
            # An empty cluster still gets a job, since that is what makes an adaptive one grow.
            return max(_dask_threads(self._dask, getattr(self._executor, "_kwargs", {})), 1)
        for name in ("max_workers", "_max_workers"):
            count = getattr(self._executor, name, None)
            if isinstance(count, int) and count > 0:
                return count
        from loky import cpu_count  # which knows a container's limits

        return int(cpu_count())

    def _send_probe(self) -> None:
        self._probe_sent = monotonic()
        self._probe = self._executor.submit(_load, uuid.uuid4().hex, self._objective)

    def submit(self, job: Job) -> None:
        if not self._timed:
            job.start = monotonic()
        elif self._warm_at == math.inf and self._probe is None:
            self._send_probe()
        try:
            # args go separately, so that Dask resolves scattered data among them.
            future = self._executor.submit(
                _evaluate, uuid.uuid4().hex, self._objective, job.batch, *self._args
            )
        except Exception as error:
            self._explain(error)
            raise
        self._futures[job] = future
        if hasattr(future, "add_done_callback"):
            future.add_done_callback(lambda _: self._announce(job))
        else:
            self._polled.append(job)

    def _announce(self, job: Job) -> None:
        job.end, self._has_result = monotonic(), True
        self._ended.put(job)

    def wait(self, seconds: float) -> list[Job]:
        if self._timed:
            self._start_clocks()
        for job in [job for job in self._polled if self._futures[job].done()]:
            self._polled.remove(job)
            self._announce(job)
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._ended.get(timeout=min(seconds, _POLL) if self._polled else seconds))
            while True:
                ended.append(self._ended.get_nowait())
        ended = [job for job in ended if job in self._futures]
        for job in ended:
            try:
                job.result = self._futures.pop(job).result()
            except Exception as error:
                job.result = error
                self._explain(error)
        return ended

    def _start_clocks(self) -> None:
        now = monotonic()
        has_answer = self._probe is not None and self._probe.done()
        if self._warm_at == math.inf and (has_answer or self._has_result):
            # The other workers get as long again to start as the first one took.
            self._warm_at = 2 * now - self._probe_sent
        if has_answer:
            self._probe = None
            if len(self._abandoned) >= self._size:  # yet a worker was free
                _cancel(self._abandoned.pop(0))
        tells_start = isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor)
        if now >= self._warm_at:
            for job, future in self._futures.items():
                if job.start is None and (not tells_start or future.running()):
                    job.start = now

    def abandon(self, job: Job) -> None:
        # It is not cancelled yet, or Dask would take its thread for a free one.
        self._abandoned.append(self._futures.pop(job))
        if job in self._polled:
            self._polled.remove(job)

    def lost_one_job(self, error: Any) -> bool:
        if self._dask is None:
            return isinstance(error, CancelledError)
        # Dask runs a dead worker's job elsewhere, and raises this if it kills several workers.
        return type(error).__name__ == "KilledWorker"

    def _explain(self, error: Exception) -> None:
        if isinstance(error, BrokenExecutor):
            add_note(error, "This executor cannot go on. With workers=n, dead ones are replaced.")
        elif isinstance(error, CancelledError) and self._dask is not None:
            error.args = (
                "Dask cancelled a job, as it does when scattered data in args is lost with its "
                "worker, or the cluster restarts. Such jobs stay pending: scatter the data again, "
                "with broadcast=True, and resume.",
            )

    def close(self) -> None:
        for future in [*self._futures.values(), *self._abandoned, self._probe]:
            _cancel(future)


def _dask_threads(client: Any, options: dict[str, Any]) -> int:
    """Return how many jobs a cluster runs at once, under the options of ``get_executor``.

    Those of ``dask.annotate`` count where these are silent, unless they differ from job to job.
    """
    dask, comm = map(importlib.import_module, ("dask", "distributed.comm"))
    given = [*dask.get_annotations().items(), *options.items()]
    options = {name: value for name, value in given if value and not callable(value)}
    needs = options.get("resources", {})
    allowed = None if options.get("allow_other_workers") else options.get("workers")
    if not needs and allowed is None:
        return int(sum(client.nthreads().values()))
    names = {allowed} if isinstance(allowed, str | int) else set(allowed or ())
    for name in [name for name in names if ":" in str(name)]:
        with contextlib.suppress(ValueError, TypeError, OSError):  # it may be a worker's name
            names.add(comm.resolve_address(name))  # as the scheduler does
    total = 0
    for address, worker in client.sync(client.scheduler.identity)["workers"].items():
        if not names or names & {address, worker["name"], worker["host"]}:
            fits = [worker["resources"].get(name, 0) / need for name, need in needs.items() if need]
            total += int(min([worker["nthreads"], *fits]))
    return total


def _cancel(future: Any) -> None:
    if hasattr(future, "cancel"):
        future.cancel()


def _evaluate(_nonce: str, objective: Objective, batch: Batch, *args: Any) -> Evaluations:
    """The job. Its nonce stops an executor that caches from merging a noisy point's repeats."""
    try:
        return objective(batch.x, *args)
    except BaseException as error:
        raised = Raised(error)
    raise raised  # out here, or Dask would pickle the error too, as the context


def _load(_nonce: str, _objective: Objective) -> None:
    """The probe. Unpickling the objective makes a worker import what it needs."""
