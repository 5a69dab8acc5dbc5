"""How the plan carries out its schedule, without an objective: each step is said to have ended."""

import numpy as np
import pytest

from qcom_adapters import AutoSettings
from qcom_adapters.auto.annealing.search import Annealing
from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.local.descent import Descent
from qcom_adapters.auto.local.polish import Polish
from qcom_adapters.auto.local.region import TrustRegion
from qcom_adapters.auto.noise.confirm import Confirm
from qcom_adapters.auto.noise.detection import NoiseTest
from qcom_adapters.auto.plan.facts import PairTest
from qcom_adapters.auto.population.cloud import Cloud
from qcom_adapters.auto.population.front_swarm import FrontSwarm
from qcom_adapters.auto.population.swarm import Swarm
from qcom_adapters.core.engine.phase import Reason
from qcom_adapters.core.engine.plan import Outcome, plan_for
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import OBSERVED, Best, Results
from qcom_adapters.space import Variables

GLOBAL = (Guided, Descent, Annealing, Cloud, Swarm)
TESTS = (NoiseTest, PairTest)


def new_run(n, budget, **facts):
    run = Run(Variables([0] * n, [1] * n), budget=budget, **facts)
    origin, x = np.array([OBSERVED]), np.full((1, n), 0.3)
    values = np.ones((1, run.n_objectives))
    run.ledger.front = Results.of(run.variables, run.scale, -origin, origin, x, values, x[:, :0])
    return run


def is_local(phase):
    return not isinstance(phase, GLOBAL + TESTS)


def play(run, ripples=True, funnel=True, until=None, converging=()):
    """Each phase and its evaluations. All gain a little, and a local search soon converges."""
    plan, outcome, played = plan_for(run), None, []
    while run.nfev < (until or run.budget):
        phase, reason = plan.next_phase(run, outcome), Reason.OUT_OF_TIME
        if isinstance(phase, PairTest):
            length = phase.size(run)
            phase.answer = ripples if phase.fact == "ripples" else funnel
        elif isinstance(phase, NoiseTest):
            length = 1
        elif isinstance(phase, Confirm):
            length = phase.count
        else:
            length = getattr(phase, "pace", phase).end - run.nfev
            if (is_local(phase) or isinstance(phase, converging)) and length > 200:
                length, reason = 200, Reason.CONVERGED
        assert length > 0
        found = Best(np.full(run.variables.n_free, 0.3), -float(len(played)), 0.0)
        outcome = Outcome(phase, reason, length, found, run.best)
        run.nfev, run.best = run.nfev + length, found
        played.append((phase, length))
    return played


def spent(played, search):
    return sum(length for phase, length in played if isinstance(phase, search))


def share(played, search):
    return spent(played, search) / spent(played, object)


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
    assert not spent(played, (Descent, PairTest, Annealing, Cloud, Swarm))
    assert any(is_local(phase) for phase, _ in played)


def test_a_long_run_is_guided_for_its_first_50_evaluations_and_not_many_more():
    assert 50 <= spent(play(new_run(10, 10**5)), Guided) <= 100


def test_one_more_evaluation_or_variable_changes_the_opening_little():
    def guided(n, budget):
        settings = AutoSettings(polish=False)
        return spent(play(new_run(n, budget, settings=settings)), Guided)

    assert np.abs(np.diff([guided(10, budget) for budget in range(500, 1100, 20)])).max() <= 22
    assert np.abs(np.diff([guided(n, 400) for n in range(76, 126, 2)])).max() <= 22


@pytest.mark.parametrize("budget", [1500, 3000, 30_000])
def test_a_polish_closes_the_opening_even_straight_after_a_trust_region(budget, monkeypatch):
    monkeypatch.setattr(TrustRegion, "roughness", lambda run, u: 0.0)
    run = new_run(10, budget, settings=AutoSettings(noisy=False))
    kinds = [type(phase) for phase, _ in play(run)]
    assert kinds[1:4] == [TrustRegion, Polish, PairTest]


@pytest.mark.parametrize(
    ("ripples", "funnel", "search"),
    [(True, True, Annealing), (True, False, Cloud), (False, True, Cloud), (False, False, Cloud)],
)
def test_the_tests_decide(ripples, funnel, search):
    played = play(new_run(10, 3500), ripples, funnel)
    assert share(played, search) > 0.75
    assert spent(played, object) == 3500


def test_the_shares_have_no_cliff_between_49_and_50_variables():
    shares = [share(play(new_run(n, 2400)), Annealing) for n in range(45, 56)]
    assert min(shares) > 0.5
    assert np.abs(np.diff(shares)).max() < 0.02


def test_a_search_that_ends_early_leaves_its_time_to_another_kind():
    assert share(play(new_run(10, 3500), funnel=False, converging=Cloud), Swarm) > 0.7


def test_without_a_budget_each_pass_is_longer_than_the_last():
    played = play(new_run(30, None), until=20_000)
    rounds = [length for phase, length in played if isinstance(phase, Annealing)]
    assert len(rounds) > 2
    assert (np.diff(np.log2(rounds)) > 1).all()


@pytest.mark.parametrize("budget", [4000, 8000, 30_000])
def test_annealing_is_followed_by_a_polish_with_room_for_some_steps(budget):
    played = play(new_run(15, budget))
    longest = max(range(len(played)), key=lambda i: spent(played[i : i + 1], Annealing))
    phase, length = next(p for p in played[longest + 1 :] if not isinstance(p[0], NoiseTest))
    assert isinstance(phase, Polish)
    assert length > 4 * 15


def test_noise_leaves_only_annealing_between_the_opening_and_the_repeats():
    *searches, (last, length) = play(new_run(10, 30_000, noisy=True))
    assert {type(phase) for phase, _ in searches} == {Guided, Annealing}
    assert (type(last), length) == (Confirm, 64)


@pytest.mark.parametrize(("noisy", "tests"), [(None, 5), (False, 0), (True, 0)])
def test_a_test_for_noise_with_no_answer_is_made_five_times_unless_the_user_has_said(noisy, tests):
    played = play(new_run(10, None, settings=AutoSettings(noisy=noisy)), until=20_000)
    assert spent(played, NoiseTest) == tests
    assert spent(played[:1], Guided) == 10
    assert isinstance(played[1][0], NoiseTest) == (tests > 0)


def test_a_plan_that_takes_over_from_another_repeats_no_test_for_noise():
    run = new_run(10, 260, nfev=100, best=Best(np.full(10, 0.3), 20.0, 0.0))
    assert spent(play(run), NoiseTest) == 0


@pytest.mark.parametrize(
    ("name", "search"),
    [("annealing", Annealing), ("cloud", Cloud), ("swarm", Swarm), ("descent", Descent)],
)
def test_a_named_search_runs_alone(name, search):
    assert share(play(new_run(10, 5000, settings=AutoSettings(search=name))), search) == 1


@pytest.mark.parametrize("n_points", [1, 7])
def test_n_points_sizes_the_searches_and_chooses_none(n_points):
    plain, sized = (
        [phase for phase, _ in play(new_run(10, 9000, settings=settings), funnel=False)]
        for settings in (AutoSettings(), AutoSettings(n_points=n_points))
    )
    assert list(map(type, plain)) == list(map(type, sized))
    assert {phase.triples for phase in sized if isinstance(phase, Cloud)} == {n_points}
    assert {len(phase.x) for phase in sized if isinstance(phase, Swarm)} == {n_points}
