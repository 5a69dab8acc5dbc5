"""The schedule as a pure function: no run, and no objective."""

import copy
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcom_adapters import AutoSettings
from qcom_adapters.auto.plan.schedule import Facts, schedule

FLAGS = ("discrete", "categories", "constrained", "pruned", "noisy", "ripples", "funnel")


def searches(*args, **options):
    return [step.search for step in schedule(*args, **options) if step.search != "polish"]


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(
    st.integers(1, 300),
    st.integers(1, 2000) | st.integers(1, 10**7),
    st.sampled_from([1, 8, 1000]),
    st.builds(Facts, spent=st.integers(0, 1000), **dict.fromkeys(FLAGS, st.booleans())),
    st.builds(AutoSettings, search=st.sampled_from([None, None, "cloud"]), polish=st.booleans()),
)
def test_the_steps_fill_the_budget_and_the_facts_stay_as_they_are(n, left, workers, facts, chosen):
    before = copy.deepcopy(facts)
    lengths = [step.evaluations for step in schedule(n, left, workers, facts, chosen)]
    assert sum(lengths) == left
    assert min(lengths) >= 1
    assert facts == before


@pytest.mark.parametrize(
    ("n", "budget", "facts", "expected"),
    [
        (10, 5000, Facts(ripples=True, funnel=True), ["annealing"]),
        (10, 50_000, Facts(ripples=True, funnel=True), ["annealing", "cloud"]),
        (10, 3000, Facts(ripples=True), ["cloud"]),
        (10, 5000, Facts(ripples=True), ["cloud"]),
        (10, 5000, Facts(ripples=True, categories=True), ["descent"]),
        (10, 5000, Facts(funnel=True, continuous=False), ["cloud"]),
        (100, 50_000, Facts(funnel=True, continuous=False), ["annealing"]),
    ],
)
def test_the_landscape_chooses_the_searches(n, budget, facts, expected):
    assert searches(n, budget, 1, facts) == ["opening", "ripple test", "funnel test", *expected]


@pytest.mark.parametrize(("first", "categories"), [("cloud", False), ("descent", True)])
def test_the_swarm_gets_what_the_first_search_leaves(first, categories):
    done = [("ripple test", "best"), ("funnel test", "box"), (first, "box")]
    facts = Facts(ripples=True, categories=categories, spent=2000, done=done)
    assert searches(10, 3000, 1, facts) == ["swarm"]


def test_in_a_bowl_the_polish_may_take_all_that_is_left():
    last = schedule(100, 150_000)[-1]
    assert last.search == "polish"
    assert last.evaluations > 145_000


@pytest.mark.parametrize(
    ("workers", "facts", "chosen"),
    [
        (256, Facts(), AutoSettings()),
        (1, Facts(noisy=True), AutoSettings()),
        (1, Facts(continuous=False), AutoSettings()),
        (1, Facts(), AutoSettings(polish=False)),
        (1, Facts(), AutoSettings(search="cloud")),
    ],
)
def test_where_no_polish_runs(workers, facts, chosen):
    assert "polish" not in {step.search for step in schedule(10, 9000, workers, facts, chosen)}


def test_a_stored_share_for_the_polish_counts_as_true():
    share, flag = (AutoSettings(search="cloud", polish=polish) for polish in (0.4, True))
    assert schedule(10, 9000, settings=share) == schedule(10, 9000, settings=flag)
    assert schedule(10, 9000, settings=flag)[-1].search == "polish"


def test_under_a_pruner_the_opening_takes_all():
    assert searches(10, 9000, 1, Facts(pruned=True)) == ["opening"]


def test_a_front_gets_the_guided_search_and_then_the_swarm():
    assert searches(10, 9000, 1, Facts(objectives=2)) == ["guided", "swarm"]


def test_the_manual_shows_the_real_schedules(capsys):
    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", page, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown
