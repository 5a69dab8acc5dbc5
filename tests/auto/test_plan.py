"""The default's plan, without an objective: each search is said to find a given value."""

import numpy as np
import pytest

from qcom_adapters import AutoSettings
from qcom_adapters.auto.annealing.search import Annealing
from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.local.descent import Descent
from qcom_adapters.auto.local.polish.phase import Polish
from qcom_adapters.auto.plan.ripples import RippleTest
from qcom_adapters.auto.population.cloud import Cloud
from qcom_adapters.auto.population.front_swarm import FrontSwarm
from qcom_adapters.auto.population.swarm import Swarm
from qcom_adapters.core.plan import Outcome, plan_for
from qcom_adapters.core.results import Best
from qcom_adapters.core.run import Run
from qcom_adapters.space import Variables


def new_run(n, budget, **facts):
    return Run(Variables([0] * n, [1] * n), budget=budget, **facts)


def play(run, finds=None, verdicts=("ripples",)):
    """Each phase and its evaluations. A polish gains a little, and soon converges."""
    plan, outcome, played, verdicts = plan_for(run), None, [], list(verdicts)
    while run.nfev < run.budget:
        phase = plan.next_phase(run, outcome)
        value, reason = (finds or {}).get(type(phase), 10.0), "out of time"
        if isinstance(phase, RippleTest):
            length, reason = 12, verdicts.pop(0) if len(verdicts) > 1 else verdicts[0]
        elif isinstance(phase, Polish):
            length, reason = min(phase.end - run.nfev, 100), "converged"
            value = phase.stage.expected - 0.01
        else:
            length = getattr(phase, "pace", phase).end - run.nfev
        assert length > 0
        found = Best(np.full(run.variables.n_free, 0.3), value, 0.0)
        outcome = Outcome(phase, reason, length, found, run.best)
        run.nfev, run.best = run.nfev + length, found if found.beats(run.best) else run.best
        played.append((phase, length))
    return played


def share(played, search):
    lengths = [length for phase, length in played if isinstance(phase, search)]
    return sum(lengths) / sum(length for _, length in played)


@pytest.mark.parametrize(
    ("n", "budget", "first"),
    [(5, None, Guided), (5, 50, Guided), (5, 50_000, Descent), (500, 50, Descent)],
)
def test_only_few_evaluations_of_few_variables_get_a_model(n, budget, first):
    run = new_run(n, budget)
    assert isinstance(plan_for(run).next_phase(run, None), first)


@pytest.mark.parametrize("verdict", ["ripples", "bowl"])
@pytest.mark.parametrize("winner", [Annealing, Cloud, Swarm])
def test_the_search_that_wins_its_heat_gets_a_large_share(winner, verdict):
    played = play(new_run(10, 30_000), {winner: 1.0}, [verdict])
    assert share(played, winner) > 0.4
    assert sum(length for _, length in played) == pytest.approx(30_000, abs=12)


@pytest.mark.parametrize(
    ("verdicts", "search"),
    [(["ripples"], Annealing), (["bowl"], Cloud), (["bowl", "ripples"], Annealing)],
)
def test_with_no_time_for_heats_the_ripple_test_decides(verdicts, search):
    assert share(play(new_run(10, 2000), verdicts=verdicts), search) > 0.75


def test_the_shares_have_no_cliff_between_49_and_50_variables():
    shares = [share(play(new_run(n, 2400)), Annealing) for n in range(45, 56)]
    assert np.abs(np.diff(shares)).max() < 0.02


@pytest.mark.parametrize("budget", [4000, 8000, 30_000])
def test_a_winning_annealing_is_followed_by_a_polish_with_room_for_some_steps(budget):
    run = new_run(15, budget)
    played = play(run, {Annealing: 1.0})
    last = max(i for i, (phase, _) in enumerate(played) if isinstance(phase, Annealing))
    phase, length = played[last + 1]
    assert isinstance(phase, Polish)
    assert length > 4 * 15


def test_noise_leaves_only_annealing_after_the_opening():
    played = play(new_run(10, 30_000, noisy=True))
    assert {type(phase) for phase, _ in played} == {Descent, Annealing}


@pytest.mark.parametrize(
    ("name", "search"), [("annealing", Annealing), ("cloud", Cloud), ("swarm", Swarm)]
)
def test_a_named_search_runs_alone(name, search):
    assert share(play(new_run(10, 5000, settings=AutoSettings(search=name))), search) == 1


@pytest.mark.parametrize(("budget", "first"), [(100, Guided), (30_000, FrontSwarm)])
def test_several_objectives_open_by_the_budget_too(budget, first):
    run = new_run(5, budget, n_objectives=2)
    assert isinstance(plan_for(run).next_phase(run, None), first)
