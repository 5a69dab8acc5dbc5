"""Real processes: our own, the standard library's, and a Dask cluster on loopback."""

import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest

from qcom_adapters import QCOMStrategy, minimize
from qcom_adapters.driver import _parallel
from qcom_adapters.problems import rastrigin

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

BOX = [(-5, 5)] * 4


def logged(log, kill_after=None):
    """An objective that logs its process, and that once kills it after `kill_after` calls."""

    def fun(x, shift):
        with open(log, "a") as file:
            print(os.getpid(), file=file)
        if kill_after and len(log.read_text().split()) > kill_after:
            try:
                log.with_suffix(".killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        x -= shift
        return x @ x

    return fun


def alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_killed_process_costs_one_evaluation_and_is_replaced(tmp_path):
    log = tmp_path / "calls"
    killing = logged(log, 20)

    def fun(x, shift):
        value = killing(x, shift)
        # The survivor waits for a third process. It could otherwise spend the whole budget
        # before the death is noticed, and leave nothing to start a replacement for.
        deadline = time.monotonic() + 60
        while log.with_suffix(".killed").exists() and len(set(log.read_text().split())) < 3:
            assert time.monotonic() < deadline, "the killed process was not replaced"
            time.sleep(0.05)
        return value

    with pytest.warns(RuntimeWarning, match="TerminatedWorkerError"):
        result = minimize(fun, BOX, args=(1,), budget=100, seed=0, workers=2)
    pids = log.read_text().split()
    assert (len(pids), result.nfev, result.nfail) == (100, 100, 1)
    assert result.fun == pytest.approx(((result.x - 1) ** 2).sum())
    assert len(set(pids)) == 3
    assert not any(map(alive, pids))


def test_a_process_that_hangs_is_killed_at_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(_parallel, "_PATIENCE", 0)
    monkeypatch.setattr(_parallel, "_LEAST_PATIENCE", 0)
    log = tmp_path / "hung"

    def fun(x):
        if not x.any():
            log.write_text(str(os.getpid()))
            time.sleep(100)
        while not log.exists():
            time.sleep(0.05)
        return 1

    with pytest.warns(RuntimeWarning, match="ends without them"):
        result = minimize(fun, BOX, x0=np.zeros(4), budget=2, workers=2)
    assert (result.nfev, result.nfail) == (2, 1)
    assert not alive(log.read_text())


def test_a_lambda_s_exception_comes_back_with_its_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(lambda x: 1 / 0, BOX, budget=1, workers=2)
    assert "<lambda>" in str(caught.value.__cause__)
    assert caught.value.qcom_x.shape == (4,)


def test_what_cannot_be_sent_is_refused_at_once():
    with pytest.raises(TypeError, match=r"workers=2 .*lock.*ThreadPoolExecutor"):
        minimize(lambda x, lock: 0, BOX, args=(threading.Lock(),), workers=2)


@pytest.mark.parametrize("ending", ["ctrl-c", "kill -9"])
def test_no_worker_outlives_its_parent(tmp_path, ending):
    script = """
        import os, signal, time
        from qcom_adapters import minimize

        def fun(x):
            with open("calls", "a") as file:
                print(os.getpid(), file=file)
            time.sleep(100 * (len(open("calls").readlines()) > 10))
            return x @ x

        signal.signal(signal.SIGINT, signal.default_int_handler)
        minimize(fun, [(-5, 5)] * 4, workers=2, checkpoint="run.json")
    """
    log = tmp_path / "calls"
    log.touch()
    command = [sys.executable, "-c", textwrap.dedent(script)]
    options = {"cwd": tmp_path, "start_new_session": True, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options) as child:
        try:
            # Both workers are asleep once two of them have logged past the tenth call.
            wait_until(lambda: len(set(log.read_text().split()[9:])) == 2)
            if ending == "ctrl-c":
                os.killpg(child.pid, signal.SIGINT)  # as a terminal does
                assert child.communicate(timeout=60)[1].count("Traceback") == 1
                assert QCOMStrategy.load(tmp_path / "run.json").nfev >= 8
        finally:
            child.kill()
        wait_until(lambda: not any(map(alive, log.read_text().split())))


def test_the_standard_library_s_process_pool():
    problem = rastrigin(4, seed=0)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = minimize(problem, problem.bounds, budget=40, workers=pool)
    assert (result.nfev, result.fun) == (40, problem(result.x))


def test_a_dask_cluster_with_a_worker_killed_mid_run(tmp_path):
    from distributed import Client, LocalCluster

    log = tmp_path / "calls"
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        client = Client(cluster)
        shift = client.submit(np.ones, 4)  # data that lives on the cluster
        result = minimize(logged(log, 10), BOX, args=(shift,), budget=40, seed=0, workers=client)
        assert log.with_suffix(".killed").exists()
        assert (result.nfev, result.nfail) == (40, 0)
        assert result.fun == pytest.approx(((result.x - 1) ** 2).sum())

        # Dask would merge calls with equal arguments, and a fixed variable makes all equal.
        log = tmp_path / "repeats"
        minimize(logged(log), [(1, 1)], args=(0,), budget=6, workers=client.get_executor())
        assert len(log.read_text().split()) == 6
        client.close()
