"""`QCOM_TEST_SEED=1 pytest` runs the default's searches on other random numbers.

Any whole number will do. The paper's runs keep theirs, since they are compared with stored ones.
"""

import os

import pytest

from qcom_adapters import AutoSettings
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import Streams

SHIFT = 1000 * int(os.environ.get("QCOM_TEST_SEED", "0"))
unshifted = Run.__post_init__


def shifted(run):
    unshifted(run)
    if isinstance(run.settings, AutoSettings):
        run._streams = Streams(run.seed + SHIFT)


if SHIFT:
    Run.__post_init__ = shifted


@pytest.fixture
def plain_seeds(monkeypatch):
    """For a test that compares its run with another process's, which does not load this file."""
    monkeypatch.setattr(Run, "__post_init__", unshifted)
