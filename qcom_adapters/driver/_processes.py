"""Worker processes for ``workers=n``. Each has a pipe of its own, and can be killed alone."""

from __future__ import annotations

import collections
import contextlib
import faulthandler
import os
import pickle
import signal
import sys
import threading
from dataclasses import dataclass
from multiprocessing import connection
from time import monotonic
from typing import Any

import loky
import psutil
from loky.backend import get_context
from loky.process_executor import TerminatedWorkerError

from qcom_adapters.driver._families import found_family, kill_families
from qcom_adapters.driver._jobs import Job
from qcom_adapters.driver._notes import add_note
from qcom_adapters.driver._objective import Objective
from qcom_adapters.driver._raised import Raised
from qcom_adapters.driver._sending import dumps

# Without a limit each process would start a thread per core in each of these libraries.
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# A worker keeps two files open here. Starting one, a checkpoint and the log need the spare ones.
_FILES_PER_WORKER, _SPARE_FILES = 2, 12
# Before Python 3.13, Windows waits for 63 pipes at most. ProcessPoolExecutor has this limit too.
_MAX_WORKERS = 61 if sys.platform == "win32" and sys.version_info < (3, 13) else sys.maxsize
# Seconds that idle workers get to run their exit handlers at the end.
_GRACE = 5.0


@dataclass(eq=False)
class _Worker:
    process: Any
    pipe: Any
    has_task: bool = False  # whether it was sent the objective
    ready: bool = False  # whether it has loaded it
    job: Job | None = None


class Processes:
    """``Workers`` in processes that start when they are needed, and end with the run."""

    def __init__(self, count: int, objective: Objective, args: tuple[Any, ...], space: Any) -> None:
        if count > _MAX_WORKERS:
            raise ValueError(
                f"workers={count} is more than Windows can wait for before Python 3.13: "
                f"pass at most {_MAX_WORKERS}, or use a later Python or a Dask client."
            )
        self._count = min(loky.cpu_count(), _MAX_WORKERS) if count == -1 else count
        try:
            self._task = dumps((objective, args))
            dumps(space)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"workers={count} {'with a timeout ' * (count == 1)}sends fun, args, constraints "
                f"and categories to other processes, but {error}: create that object inside fun, "
                "or pass a ThreadPoolExecutor as workers."
            ) from error
        _check_open_files(self._count)
        self._workers: list[_Worker] = []
        self._queue: collections.deque[Job] = collections.deque()
        self._lifeline: tuple[Any, ...] = ()  # a pipe that closes if this process is killed

    def capacity(self) -> int:
        return int(self._count)

    def submit(self, job: Job) -> None:
        self._queue.append(job)
        self._hand_out()

    def _hand_out(self) -> None:
        """Give waiting jobs to idle workers, and start a worker for each job that is left."""
        for worker in self._workers:
            is_idle = worker.ready and worker.job is None
            if is_idle and self._queue and _send(worker.pipe, self._queue[0].batch.x):
                worker.job = self._queue.popleft()
                worker.job.start = monotonic()
        for _ in range(len(self._queue) - sum(not worker.ready for worker in self._workers)):
            self._start()

    def _start(self) -> None:
        # loky's own way to start needs no `if __name__ == "__main__"`, and is safe with threads.
        context = get_context("loky")
        self._lifeline = self._lifeline or context.Pipe(duplex=False)
        ours, theirs = context.Pipe()
        with theirs:
            process = context.Process(
                target=_serve, args=(theirs, self._lifeline[0]), env=_thread_limits(self._count)
            )
            process.start()
        self._workers.append(_Worker(process, ours))

    def wait(self, seconds: float) -> list[Job]:
        if seconds:
            self._hand_out()
        readable = connection.wait([worker.pipe for worker in self._workers], seconds)
        # A dead worker's pipe stays open if a process that it started has inherited it.
        heard = [w for w in self._workers if w.pipe in readable or not w.process.is_alive()]
        return [job for job in map(self._hear, heard) if job is not None]

    def _hear(self, worker: _Worker) -> Job | None:
        """Take a worker's message or its death, and return the job that this ends, if any."""
        try:
            if not worker.pipe.poll():
                raise EOFError
            message = worker.pipe.recv()
        except (EOFError, OSError):
            self._remove(worker)
            code = worker.process.exitcode
            message = TerminatedWorkerError(f"A worker process died, with exit code {code}.")
        if message is None:
            worker.ready = worker.has_task
            worker.has_task = worker.has_task or _send(worker.pipe, self._task)
            return None
        if not worker.ready and isinstance(message, Raised):
            add_note(message.error, "A worker process could not load fun, args or constraints.")
            raise message.error
        job, worker.job = worker.job, None
        if not worker.ready and self._queue:  # it died as it started
            job = self._queue.popleft()
        if job is not None:
            job.result, job.end = message, monotonic()
        return job

    def abandon(self, job: Job) -> None:
        self._remove(next(worker for worker in self._workers if worker.job is job))

    def _remove(self, *workers: _Worker) -> None:
        pids = {worker.process.pid for worker in workers}
        living = {worker.process.pid for worker in workers if worker.process.is_alive()}
        kill_families(living, dead=pids - living)
        for worker in workers:
            self._workers.remove(worker)
            worker.process.join()
            worker.pipe.close()

    def lost_one_job(self, error: Any) -> bool:
        return isinstance(error, TerminatedWorkerError)

    def close(self) -> None:
        idle = [worker for worker in self._workers if worker.ready and worker.job is None]
        deadline = monotonic() + _GRACE
        try:
            for worker in idle:
                _send(worker.pipe, b"")
            for worker in idle:
                worker.process.join(max(deadline - monotonic(), 0))
        finally:
            self._remove(*self._workers)
            for end in self._lifeline:
                end.close()


def _send(pipe: Any, data: Any) -> bool:
    """Return whether ``data`` went out. If not, the worker is dead, which ``wait`` will see."""
    try:
        pipe.send_bytes(data if isinstance(data, bytes) else dumps(data))
    except OSError:
        return False
    return True


def _thread_limits(count: int) -> dict[str, str]:
    """Divide the cores, unless the user has. The libraries fall back on OpenMP's limit."""
    openmp = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    threads = openmp or str(max(loky.cpu_count() // count, 1))
    return {name: os.environ.get(name) or threads for name in _THREAD_LIMITS}


def _check_open_files(count: int) -> None:
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        needed = psutil.Process().num_fds() + _FILES_PER_WORKER * count + _SPARE_FILES
        if limit != resource.RLIM_INFINITY and needed > limit:
            raise ValueError(
                f"workers={count} needs {needed} open files, and the limit is {limit}: "
                f"pass fewer workers, or raise the limit with `ulimit -n {needed}`."
            )


def _serve(pipe: Any, lifeline: Any) -> None:
    """A worker's life: report, load the objective, report again, then answer each job."""
    found_family()
    # A Windows console sends Ctrl-C to the workers too. The parent decides what becomes of them.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    with contextlib.suppress(Exception):  # there may be no stderr
        faulthandler.enable()
    task = reply = None
    try:
        pipe.send(None)
        while data := pipe.recv_bytes():
            try:
                if task is None:
                    task = pickle.loads(data)
                else:
                    objective, args = task
                    reply = objective(pickle.loads(data), *args)
            except BaseException as error:
                reply = Raised(error)
            pipe.send(reply)
    except (EOFError, OSError):  # the parent has gone
        kill_families([os.getpid()])
    # Pools that fun has started close on this hook. Python would first wait for their processes.
    getattr(threading, "_shutdown", lambda: None)()


def _end_with_parent(lifeline: Any) -> None:
    connection.wait([lifeline])
    kill_families([os.getpid()])
