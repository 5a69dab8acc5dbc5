"""What sizes a search: the user's settings, and the count of variables."""

from typing import NamedTuple

from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.settings import AutoSettings

#: Lengths in the unit cube that are closer than this, or values in proportion, differ by rounding.
ROUNDING = 1e-13
#: A generation has no more triples than this. Further slots serve further workers.
MOST_TRIPLES = 1024


class Linear(NamedTuple):
    """A count of evaluations that grows with the number N of variables."""

    base: int = 0
    per_variable: int = 0

    def __call__(self, n: int) -> int:
        return self.base + self.per_variable * n


def settings_of(run: Run) -> AutoSettings:
    assert isinstance(run.settings, AutoSettings)
    return run.settings
