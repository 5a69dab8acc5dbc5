"""What sizes a search: the user's settings, and the counts of variables and of workers."""

from qcom_adapters.core.run import Run
from qcom_adapters.core.settings import AutoSettings

#: Lengths in the unit cube that are closer than this, or values in proportion, differ by rounding.
ROUNDING = 1e-13
#: A generation has no more triples than this. Further slots serve further workers.
MOST_TRIPLES = 1024


def settings_of(run: Run) -> AutoSettings:
    assert isinstance(run.settings, AutoSettings)
    return run.settings


def is_default(run: Run) -> bool:
    """Whether the settings leave the choice of searches to the plan."""
    settings = run.settings
    return isinstance(settings, AutoSettings) and not (settings.search or settings.n_points)


def is_crowded(run: Run) -> bool:
    """Whether so many are in flight that a local search would leave most workers idle."""
    return run.in_flight > 2 * run.variables.n_free + 8


def evaluations(run: Run, rule: tuple[int, int]) -> int:
    """Return a fixed number plus so many for each variable."""
    return rule[0] + rule[1] * run.variables.n_free
