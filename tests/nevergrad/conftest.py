import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _seed_nevergrad():
    """Nevergrad seeds each parametrization from NumPy's global generator."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    yield
    np.random.set_state(state)  # noqa: NPY002
