"""Worker processes for ``workers=n``, from loky, which can send lambdas and notebook functions."""

from __future__ import annotations

import functools
import os
import pickle
import signal
import threading
import time
from typing import Any

import loky
from loky.process_executor import TerminatedWorkerError

from qcom_adapters._arrays import Floats
from qcom_adapters.driver._objective import Objective, Outcome

# Without a limit each process would start a thread per core in each of these libraries.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Seconds for which a worker may outlive a parent that was killed.
_PARENT_CHECK = 1.0

# In a worker: the pickled objective and its args, which are sent once and may be large.
_sent: list[bytes] = []


class Processes:
    """One single-process executor per worker, each started when it is first needed.

    A death breaks a whole executor and all its jobs. This way it costs only the job that died.
    """

    def __init__(self, count: int, objective: Objective, args: tuple[Any, ...]) -> None:
        try:
            task = loky.wrap_non_picklable_objects((objective, args), keep_wrapper=False)
            self._task = pickle.dumps(task)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"workers={count} sends fun, args and constraints to other processes, but "
                f"{error}: create that object inside fun, or pass a ThreadPoolExecutor as workers."
            ) from error
        self._count = count
        threads = str(max(loky.cpu_count() // count, 1))
        self._environment = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
        self._latest: dict[Any, Any] = {}  # each executor's last future

    def capacity(self) -> int:
        return self._count

    def submit(self, x: Floats) -> Any:
        for executor, latest in list(self._latest.items()):
            if latest.done():
                try:
                    self._latest[executor] = executor.submit(_evaluate, x)
                    return self._latest[executor]
                except TerminatedWorkerError:
                    del self._latest[executor]
                    executor.shutdown()
        executor = loky.ProcessPoolExecutor(
            1, initializer=_prepare, initargs=(os.getpid(), self._task), env=self._environment
        )
        self._latest[executor] = executor.submit(_evaluate, x)
        return self._latest[executor]

    def died(self, error: BaseException) -> bool:
        return isinstance(error, TerminatedWorkerError)

    def close(self) -> None:
        for executor, latest in self._latest.items():
            executor.shutdown(kill_workers=not latest.done())


def _prepare(parent: int, task: bytes) -> None:
    _sent.append(task)
    # A terminal sends Ctrl-C to the workers too. The parent decides what becomes of them.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_CHECK)
    os._exit(1)


@functools.cache
def _task() -> Any:
    """Unpickle in the first job, since an error in an initializer would not reach the user."""
    return pickle.loads(_sent[0])


def _evaluate(x: Floats) -> Outcome:
    objective, args = _task()
    outcome: Outcome = objective(x, *args)
    return outcome
