"""What sizes a search: the user's settings, and the count of variables."""

from qcom_adapters.core.run import Run
from qcom_adapters.core.settings import AutoSettings


def settings_of(run: Run) -> AutoSettings:
    assert isinstance(run.settings, AutoSettings)
    return run.settings


def evaluations(run: Run, rule: tuple[int, int]) -> int:
    """Return a fixed number plus so many for each variable."""
    return rule[0] + rule[1] * run.variables.n_free
