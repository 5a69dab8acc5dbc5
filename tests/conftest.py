"""`QCOM_TEST_SEED=1 pytest` runs the default's searches on other random numbers.

Any whole number will do. The paper's runs keep theirs, since they are compared with stored ones.
"""

import itertools
import os

import numpy as np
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


@pytest.fixture(autouse=True)
def no_fresh_entropy(monkeypatch):
    """Runs with no seed differ from each other, but are the same whenever the test runs."""
    seeded, count = np.random.default_rng, itertools.count()
    monkeypatch.setattr(
        np.random,
        "default_rng",
        lambda seed=None: seeded([next(count), 1] if seed is None else seed),
    )


@pytest.fixture
def plain_seeds(monkeypatch):
    """For a test that compares its run with another process's, which does not load this file."""
    monkeypatch.setattr(Run, "__post_init__", unshifted)
