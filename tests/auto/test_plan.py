"""The default's plan, without an objective: each search is said to find a given value."""

import numpy as np
import pytest

from qcom_adapters import AutoSettings
from qcom_adapters.auto.annealing.search import Annealing
from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.local.descent import Descent
from qcom_adapters.auto.plan.noise import NoiseTest
from qcom_adapters.auto.plan.ripples import RippleTest
from qcom_adapters.auto.plan.stages import TABLE, Stage
from qcom_adapters.auto.population.cloud import Cloud
from qcom_adapters.auto.population.front_swarm import FrontSwarm
from qcom_adapters.auto.population.swarm import Swarm
from qcom_adapters.core.phase import Reason
from qcom_adapters.core.plan import Outcome, plan_for
from qcom_adapters.core.results import OBSERVED, Best, Results
from qcom_adapters.core.run import Run
from qcom_adapters.space import Variables

GLOBAL = (Guided, Descent, Annealing, Cloud, Swarm)
TESTS = (NoiseTest, RippleTest)


def new_run(n, budget, **facts):
    run = Run(Variables([0] * n, [1] * n), budget=budget, **facts)
    origin, x = np.array([OBSERVED]), np.full((1, n), 0.3)
    values = np.ones((1, run.n_objectives))
    run.ledger.front = Results.of(run.variables, run.scale, -origin, origin, x, values, x[:, :0])
    return run


def is_local(phase):
    return not isinstance(phase, GLOBAL + TESTS)


def play(run, finds=None, ripples=(True,), until=None):
    """Each phase and its evaluations. A local search gains a little, and soon converges."""
    plan, outcome, played, ripples, value = plan_for(run), None, [], list(ripples), 10.0
    while run.nfev < (until or run.budget):
        phase, reason = plan.next_phase(run, outcome), Reason.OUT_OF_TIME
        if isinstance(phase, RippleTest):
            length, phase.has_ripples = 12, ripples.pop(0) if len(ripples) > 1 else ripples[0]
        elif isinstance(phase, NoiseTest):
            length = 1
        elif is_local(phase):
            length, reason, value = min(phase.end - run.nfev, 100), Reason.CONVERGED, value - 0.01
        else:
            length = getattr(phase, "pace", phase).end - run.nfev
            value = (finds or {}).get(type(phase), 10.0)
        assert length > 0
        found = Best(np.full(run.variables.n_free, 0.3), value, 0.0)
        outcome = Outcome(phase, reason, length, found, run.best)
        run.nfev, run.best = run.nfev + length, found if found.beats(run.best) else run.best
        played.append((phase, length))
    return played


def spent(played, search):
    return sum(length for phase, length in played if isinstance(phase, search))


def share(played, search):
    return spent(played, search) / spent(played, object)


def test_the_table_has_a_row_for_each_stage():
    assert list(TABLE) == list(Stage)


@pytest.mark.parametrize("n_objectives", [1, 2])
@pytest.mark.parametrize("budget", [None, 50, 1000, 1001, 10**6])
@pytest.mark.parametrize("n", [1, 10, 100])
def test_every_run_of_up_to_100_variables_opens_with_the_guided_search(n, budget, n_objectives):
    run = new_run(n, budget, n_objectives=n_objectives)
    assert isinstance(plan_for(run).next_phase(run, None), Guided)


@pytest.mark.parametrize(("n_objectives", "first"), [(1, Descent), (2, FrontSwarm)])
def test_very_many_variables_get_no_model(n_objectives, first):
    run = new_run(500, 50, n_objectives=n_objectives)
    assert isinstance(plan_for(run).next_phase(run, None), first)


@pytest.mark.parametrize("budget", [None, 300, 500])
def test_a_few_hundred_results_stay_with_the_guided_and_the_local_search(budget):
    played = play(new_run(6, budget), until=budget or 500)
    assert not spent(played, (Descent, RippleTest, Annealing, Cloud, Swarm))
    assert any(is_local(phase) for phase, _ in played)


def test_a_long_run_is_guided_for_its_first_50_evaluations_and_not_many_more():
    assert 50 <= spent(play(new_run(10, 10**5)), Guided) <= 100


def test_one_more_evaluation_or_variable_changes_the_opening_little():
    def guided(n, budget):
        settings = AutoSettings(polish=False)
        return spent(play(new_run(n, budget, settings=settings)), Guided)

    assert np.abs(np.diff([guided(10, budget) for budget in range(500, 1100, 20)])).max() <= 22
    assert np.abs(np.diff([guided(n, 400) for n in range(76, 126, 2)])).max() <= 22


@pytest.mark.parametrize("ripples", [True, False])
@pytest.mark.parametrize("winner", [Annealing, Cloud, Swarm])
def test_the_search_that_wins_its_heat_gets_a_large_share(winner, ripples):
    played = play(new_run(10, 30_000), {winner: 1.0}, [ripples])
    assert share(played, winner) > 0.4


@pytest.mark.parametrize("winner", [Annealing, Cloud])
def test_a_swarm_that_lost_its_heat_gets_the_more_the_further_it_came(winner):
    near, halfway, nowhere = (
        share(play(new_run(20, 30_000), {winner: 1.0, Swarm: found}), Swarm)
        for found in (2.0, 5.0, 50.0)
    )
    assert near > 0.45 > halfway > 0.2 > 0.1 > nowhere


@pytest.mark.parametrize(("ripples", "search"), [([True], Annealing), ([False], Cloud)])
def test_with_no_time_for_heats_the_ripple_test_decides(ripples, search):
    assert share(play(new_run(10, 2000), ripples=ripples), search) > 0.65


@pytest.mark.parametrize("budget", [4000, 8000, 30_000])
def test_a_winning_annealing_is_followed_by_a_local_search_with_room_for_some_steps(budget):
    played = play(new_run(15, budget), {Annealing: 1.0})
    longest = max(range(len(played)), key=lambda i: spent(played[i : i + 1], Annealing))
    phase, length = next(p for p in played[longest + 1 :] if not isinstance(p[0], NoiseTest))
    assert is_local(phase)
    assert length > 4 * 15


def test_noise_leaves_only_annealing_after_the_opening():
    played = play(new_run(10, 30_000, noisy=True))
    assert {type(phase) for phase, _ in played} == {Guided, Annealing}


@pytest.mark.parametrize(("noisy", "tests"), [(None, 3), (False, 0), (True, 0)])
def test_noise_is_tested_three_times_from_result_30_on_unless_the_user_has_said(noisy, tests):
    played = play(new_run(10, None, settings=AutoSettings(noisy=noisy)), until=20_000)
    assert spent(played, NoiseTest) == tests
    assert [type(phase) for phase, _ in played[:3]] == [Guided] * 3
    assert spent(played[:3], Guided) == 30


def test_a_plan_that_takes_over_from_another_repeats_no_test_for_noise():
    run = new_run(10, 260, nfev=100, best=Best(np.full(10, 0.3), 20.0, 0.0))
    assert spent(play(run), NoiseTest) == 0


@pytest.mark.parametrize(
    ("name", "search"), [("annealing", Annealing), ("cloud", Cloud), ("swarm", Swarm)]
)
def test_a_named_search_runs_alone(name, search):
    assert share(play(new_run(10, 5000, settings=AutoSettings(search=name))), search) == 1
