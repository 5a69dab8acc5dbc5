"""Real processes: our own, the standard library's, and a Dask cluster on loopback."""

import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import CancelledError, ProcessPoolExecutor

import numpy as np
import psutil
import pytest

from qcom_adapters import AutoSettings, QCOMStrategy, minimize
from qcom_adapters.driver import _parallel
from qcom_adapters.driver._families import kill_families
from qcom_adapters.problems import rastrigin

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

BOX = [(-5, 5)] * 4
SWARM = AutoSettings(search="swarm")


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


@pytest.mark.slow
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


def test_an_exception_that_does_not_unpickle_comes_back_whole():
    class SolverError(Exception):
        def __init__(self, step, residual):
            super().__init__(f"step {step}: residual {residual}")
            self.step, self.lock = step, threading.Lock()

    def fun(x):
        raise SolverError(3, 0.5) if x[0] == 1 else KeyError("caught")

    with pytest.raises(SolverError, match=r"step 3: residual 0\.5") as caught:
        minimize(fun, BOX, x0=np.ones(4), budget=1, workers=2, catch=KeyError)
    assert "in fun" in str(caught.value.__cause__)
    assert (caught.value.step, caught.value.qcom_x.tolist()) == (3, [1, 1, 1, 1])


def test_what_a_worker_cannot_load_is_named_and_is_no_failed_evaluation():
    class Unloadable:
        def __reduce__(self):
            return __import__, ("a_module_that_is_missing",)

    with pytest.raises(ModuleNotFoundError) as caught:
        minimize(lambda x, _: 0, BOX, args=(Unloadable(),), budget=1, workers=2, catch=Exception)
    assert "could not load" in caught.value.__notes__[0]
    assert caught.value.qcom_result.nfev == 0


@pytest.mark.slow
def test_a_timeout_kills_the_process_and_its_children_even_with_one_worker(tmp_path, sphere):
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (1.2,)

    plain, pids = sphere(), tmp_path / "pids"
    minimize(lambda x: plain(x) * (np.nan if len(plain.points) == 6 else 1), BOX, budget=30, seed=0)
    fatal = plain.points[5]

    def fun(x, _):
        if (x == fatal).all():
            solver = subprocess.Popen(["sleep", "100"])
            pids.write_text(f"{os.getpid()} {solver.pid}")
            solver.wait()
        return ((x - 1.25) ** 2).sum()

    result = minimize(fun, BOX, args=(SlowToLoad(),), budget=30, seed=0, timeout=1, log=True)
    assert [r["status"] for r in result.log] == ["ok"] * 5 + ["timeout"] + ["ok"] * 24
    np.testing.assert_array_equal([r["x"] for r in result.log], plain.points)
    wait_until(lambda: not any(map(alive, pids.read_text().split())))


@pytest.mark.slow
def test_what_a_worker_started_ends_with_it_however_it_ends(tmp_path):
    """The first worker dies, the second times out, and the third lives to the end of the run."""
    log = tmp_path / "solvers"
    log.touch()

    def fun(x):
        earlier = log.read_text().split()
        subprocess.run(f"sleep 100 & echo $! >> {log}", shell=True, check=True)
        # A group of its own, as under mpirun; and a session of its own while its parent lives.
        apart = os.setsid if len(earlier) == 2 else os.setpgrp
        with log.open("a") as file:
            print(subprocess.Popen(["sleep", "100"], preexec_fn=apart).pid, file=file)
        if not earlier:
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(100 * (len(earlier) == 2))
        return 0

    with pytest.warns(RuntimeWarning, match="TerminatedWorkerError"):
        result = minimize(fun, BOX, budget=3, timeout=1.5, log=True)
    assert sorted(record["status"] for record in result.log) == ["lost", "ok", "timeout"]
    assert len(log.read_text().split()) == 6
    wait_until(lambda: not any(map(alive, log.read_text().split())))


@pytest.mark.slow
def test_a_script_s_cached_functions_run_and_its_own_pool_is_explained():
    script = """
        import functools, multiprocessing
        from qcom_adapters import minimize

        @functools.lru_cache(maxsize=50)
        def fibonacci(n):
            return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

        class Model:
            @functools.cache
            def offset(self):
                return 1

        def fun(x, calls):
            calls.append(x)
            if len(calls) == 1:
                return fibonacci(60) + Model().offset()
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return sum(pool.map(helper, [1]))

        def helper(n):
            return n

        try:
            minimize(fun, [(0, 1)], args=([],), budget=2, timeout=60)
        except Exception as error:
            print(error.qcom_result.fun, *error.__notes__)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    printed = subprocess.run(command, capture_output=True, text=True).stdout
    assert printed.startswith("1548008755921.0 ")
    assert "Move that function or class into a module" in printed


@pytest.mark.slow
def test_processes_under_a_fork_server_few_files_and_a_thread_limit():
    script = """
        import os, resource
        from loky.backend.context import set_start_method
        from qcom_adapters import minimize

        set_start_method("forkserver")
        resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))
        threads = lambda x: int(os.environ["OPENBLAS_NUM_THREADS"])
        result = minimize(threads, [(0, 1)], budget=8, workers=4)
        print(result.fun, result.nfail)
        minimize(threads, [(0, 1)], workers=20)
    """
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_THREADS")}
    child = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=environment | {"OMP_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
    )
    assert child.stdout == "2.0 0\n"
    assert "ValueError: workers=20 needs" in child.stderr
    assert "ulimit -n" in child.stderr


def test_what_cannot_be_sent_is_refused_at_once():
    with pytest.raises(TypeError, match=r"workers=2 .*lock.*ThreadPoolExecutor"):
        minimize(lambda x, lock: 0, BOX, args=(threading.Lock(),), workers=2)


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_dask_data_that_is_lost_ends_the_run_and_fails_nothing(tmp_path):
    from distributed import Client, LocalCluster

    path = tmp_path / "run.json"
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as cluster,
        Client(cluster) as client,
    ):
        replaced = []

        def replace_the_worker(result):
            if result.nfev > 5 and not replaced:
                replaced.append(True)
                (address,) = client.nthreads()
                cluster.sync(cluster.scheduler.remove_worker, address, stimulus_id="test")
                cluster.scale(2)

        def run(**options):
            def fun(x, shift):
                return ((x - shift) ** 2).sum()

            return minimize(fun, BOX, args=(shift,), workers=client, checkpoint=path, **options)

        shift = client.scatter(np.ones(4))
        with pytest.raises(CancelledError, match="scatter the data again"):
            run(budget=40, callback=replace_the_worker)
        saved = QCOMStrategy.load(path)
        assert saved.nfail == 0 < len(saved.pending)
        shift = client.scatter(np.ones(4), hash=False)
        result = run(timeout=30)
        assert (result.nfev, result.nfail) == (40, 0)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Of two workers with three threads each, the first has a GPU."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    options["local_directory"] = str(tmp_path_factory.mktemp("dask"))
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=3, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.sync(cluster.workers[0].set_resources, GPU=1)
        yield client


def most_jobs_out(executor):
    out, counts, submit = [], [], executor.submit

    def counting_submit(*job):
        out.append(submit(*job))
        counts.append(sum(not future.done() for future in out))
        return out[-1]

    executor.submit = counting_submit
    minimize(lambda x: time.sleep(0.05) or 0, BOX, budget=7, workers=executor, settings=SWARM)
    return max(counts)


@pytest.mark.slow
@pytest.mark.parametrize("annotated", [False, True])
@pytest.mark.parametrize(
    ("options", "threads"),
    [
        ({"resources": {"GPU": 1}}, 1),
        ({"resources": {"GPU": 0.5}}, 2),
        ({"workers": [1]}, 3),
        ({"workers": "127.0.0.1"}, 6),
        ({"workers": [1], "allow_other_workers": True}, 6),
    ],
)
def test_dask_gets_no_more_jobs_than_its_options_let_it_run(client, options, threads, annotated):
    """Others would wait in Dask's queue, and that time would count towards the timeout."""
    import dask

    with dask.annotate(**options if annotated else {}):
        executor = client.get_executor(**{} if annotated else options)
        assert threads / 2 < most_jobs_out(executor) <= threads


@pytest.mark.parametrize("host", ["localhost", "tcp://localhost", "127.0.0.1"])
def test_a_dask_worker_is_found_by_any_form_of_its_address(client, host):
    port = next(iter(client.nthreads())).rsplit(":")[-1]
    assert 1 < most_jobs_out(client.get_executor(workers=[f"{host}:{port}"])) <= 3


def test_a_family_that_is_still_growing_is_ended_whole():
    script = "echo; for i in $(seq 300); do sleep 20 & done; wait"
    with subprocess.Popen(
        ["sh", "-c", script], stdout=subprocess.PIPE, start_new_session=True
    ) as p:
        p.stdout.readline()
        time.sleep(0.02)
        kill_families([p.pid])
        # The pipe closes once all that have inherited it have ended.
        assert p.communicate(timeout=10)[0] == b""
