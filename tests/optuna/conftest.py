import itertools
import json
import logging
import os
import uuid

import optuna
import pytest
import sqlalchemy

from qcom_adapters import QCOMSampler, QCOMStrategy


@pytest.fixture(autouse=True)
def _quiet():
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    yield
    optuna.logging.set_verbosity(verbosity)


@pytest.fixture
def new_study():
    """Makes a study; keywords that `create_study` does not take go to the sampler."""

    def make(*, seed=0, **options):
        names = options.keys() & {"direction", "directions", "pruner", "storage", "study_name"}
        arguments = {name: options.pop(name) for name in names}
        return optuna.create_study(sampler=QCOMSampler(seed=seed, **options), **arguments)

    return make


@pytest.fixture
def sphere():
    """A shifted 4-variable sphere on [-5, 5]."""
    optimum = {"a": 1.3, "b": -2.1, "c": 0.7, "d": 3.2}
    return lambda trial: sum((trial.suggest_float(n, -5, 5) - v) ** 2 for n, v in optimum.items())


@pytest.fixture
def params_of():
    return lambda study: [trial.params for trial in study.get_trials(deepcopy=False)]


@pytest.fixture
def repeats():
    """How many of a study's trials have the very parameters of an earlier one."""

    def count(study):
        points = [repr(sorted(t.params.items())) for t in study.get_trials(False) if t.params]
        return len(points) - len(set(points))

    return count


@pytest.fixture
def run_batches():
    """Runs trials `size` at a time: all of a batch are asked before any is told."""

    def run(study, objective, n_trials, size):
        for done in range(0, n_trials, size):
            trials = [study.ask() for _ in range(min(size, n_trials - done))]
            for trial, value in [(trial, objective(trial)) for trial in trials]:
                study.tell(trial, value)

    return run


@pytest.fixture
def last_snapshot():
    """The latest snapshot in a study's attributes."""

    def read(study):
        trials = reversed(study.get_trials(deepcopy=False))
        attrs = next(t.system_attrs for t in trials if "qcom:state:0" in t.system_attrs)
        chunks = (attrs.get(f"qcom:state:{i}") for i in itertools.count())
        return json.loads("".join(itertools.takewhile(bool, chunks)))

    return read


@pytest.fixture
def strategy_of(last_snapshot):
    """The strategy that a new process finds in a study. A new `n_trials` makes it store that."""

    def read(study):
        copy = optuna.create_study(
            study_name=study.study_name, directions=study.directions, sampler=QCOMSampler(10**6)
        )
        copy.add_trials(study.get_trials(deepcopy=False))
        assert copy.ask().relative_params == {}  # it has yet to see a `suggest`
        return QCOMStrategy.from_state(last_snapshot(copy)["strategy"])

    return read


@pytest.fixture
def logged():
    """The messages that the sampler logs."""
    messages = []
    handler = logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    logger = logging.getLogger("optuna.samplers.qcom")
    logger.addHandler(handler)
    yield messages
    logger.removeHandler(handler)


@pytest.fixture(params=["sqlite", "journal", "postgresql"])
def shared_storage(request, tmp_path):
    """Where a study can be shared between processes: (a URL or a journal's path, a study name)."""
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path}/study.db", "shared"
    elif request.param == "journal":
        yield str(tmp_path / "journal.log"), "shared"
    elif url := os.environ.get("QCOM_TEST_POSTGRES_URL"):
        name = f"qcom-test-{uuid.uuid4()}"
        yield url, name
        optuna.delete_study(study_name=name, storage=url)
    else:
        pytest.skip("no PostgreSQL server: set QCOM_TEST_POSTGRES_URL, or use .ci/with-postgres")


@pytest.fixture(autouse=True)
def closed_databases():
    """Optuna leaves its connections open. From Python 3.13 on, that warns in some later test."""
    engines = set()

    def note(connection):
        engines.add(connection.engine)

    sqlalchemy.event.listen(sqlalchemy.Engine, "engine_connect", note)
    yield
    sqlalchemy.event.remove(sqlalchemy.Engine, "engine_connect", note)
    for engine in engines:
        engine.dispose()
