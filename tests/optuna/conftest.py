import logging
import os
import uuid

import optuna
import pytest
from optuna.trial import TrialState

from qcom_adapters import QCOMSampler


@pytest.fixture(autouse=True)
def _quiet():
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    yield
    optuna.logging.set_verbosity(verbosity)


@pytest.fixture
def new_study():
    """Makes a study; keywords that `create_study` does not take go to the sampler."""

    def make(*, direction=None, pruner=None, storage=None, study_name=None, seed=0, **options):
        return optuna.create_study(
            sampler=QCOMSampler(seed=seed, **options),
            direction=direction,
            pruner=pruner,
            storage=storage,
            study_name=study_name,
        )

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
def repeat_share():
    """The share of a study's complete trials that repeat an earlier one's parameters."""

    def share(study):
        trials = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        return 1 - len({tuple(sorted(t.params.items())) for t in trials}) / len(trials)

    return share


@pytest.fixture
def search_of():
    """The search in a study, as a new process would find it in storage."""

    def load(study):
        sampler = QCOMSampler()
        sampler.infer_relative_search_space(study, study.get_trials(deepcopy=False)[-1])
        with sampler._session(study) as session:
            return session.worker.search

    return load


@pytest.fixture
def engine_of(search_of):
    return lambda study: search_of(study)._running[0]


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
