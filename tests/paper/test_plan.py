"""The paper's plan, without an objective."""

import numpy as np
import pytest

from qcom_adapters import PaperSettings
from qcom_adapters.core.engine.plan import Outcome, plan_for
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Best
from qcom_adapters.space import Variables

FOUND = Best(np.array([0.25, 0.75]), 1.0, 0.0)


def phases(settings, best):
    """The phases up to the end, if each finds `best`."""
    run = Run(Variables([0, 0], [4, 4]), settings)
    plan, outcome, chosen = plan_for(run), None, []
    while (phase := plan.next_phase(run, outcome)) and not plan.finished:
        chosen.append(phase)
        outcome, run.best = Outcome(phase, "ended", 10, best, run.best), best
    return chosen


@pytest.mark.parametrize(
    ("method", "search"),
    [("M-QCOM", "ProbeSearch"), ("M-COM", "GradientSearch"), ("M-COM/FDGA", "DifferenceSearch")],
)
def test_one_search_then_the_published_polish_from_its_best(method, search):
    first, polish = phases(PaperSettings.named(method, 0.1), FOUND)
    assert type(first).__name__ == search
    assert (polish.u.tolist(), polish.max_updates, polish.tolerance) == ([0.25, 0.75], 100, 1e-8)
    assert (4 * polish.step).tolist() == [1e-6, 1e-6]


@pytest.mark.parametrize(("polish", "best"), [(False, FOUND), (True, Best())])
def test_no_polish_if_it_is_off_or_nothing_succeeded(polish, best):
    assert len(phases(PaperSettings(0.1, polish=polish), best)) == 1


@pytest.mark.parametrize(
    ("found", "gain"), [((3.0, 2.0), 0), ((1.0, 2.0), 2), ((9.0, 0.5), 1.5), ((0.0, 3.0), 0)]
)
def test_an_outcome_s_gain_is_in_violation_first(found, gain):
    assert Outcome(None, "ended", 10, Best(FOUND.u, *found), Best(FOUND.u, 3.0, 2.0)).gain == gain
