"""What `max_time` charges when no seconds are told. The tests set the time themselves."""

import types

import pytest

from qcom_adapters import QCOMStrategy
from qcom_adapters.core.engine import clock


@pytest.fixture
def time(monkeypatch):
    fake = types.SimpleNamespace(now=1000.0, monotonic=lambda: fake.now)
    monkeypatch.setattr(clock, "time", fake)
    return fake


def spent(strategy):
    return strategy.to_state()["run"]["clock"]["spent"]


def test_candidates_that_run_side_by_side_add_up(time):
    strategy = QCOMStrategy([(0, 1)], seed=0, max_time=60)
    ids = strategy.ask(4).ids
    time.now += 10
    strategy.tell(ids[:2], [1, 2])
    late = strategy.ask(1).ids
    strategy.reject(strategy.ask(1).ids, 1)
    time.now += 5
    strategy.prune(ids[2])
    assert (spent(strategy), strategy.done) == (35, False)
    time.now += 5
    strategy.tell([ids[3], *late], [3, 4])
    assert (spent(strategy), strategy.done) == (65, True)


def test_a_generation_that_runs_in_turn_shares_its_time(time):
    strategy = QCOMStrategy([(0, 1)], seed=0, max_time=60)
    for total in 10, 20:
        time.now += 100  # no evaluation is out
        first, *others = strategy.ask().ids
        time.now += 4
        strategy.tell(first, 1)
        time.now += 6
        strategy.tell(others, others)
        assert spent(strategy) == total


def test_what_was_asked_before_a_load_needs_its_seconds(time):
    strategy = QCOMStrategy([(0, 1)], seed=0, max_time=60)
    ids = strategy.ask(2).ids
    strategy = QCOMStrategy.from_state(before := strategy.to_state())
    for call in lambda: strategy.tell(ids, [1, 2], [0, 0]), lambda: strategy.prune(ids):
        with pytest.raises(ValueError, match=r"before this run was loaded.*pass seconds"):
            call()
    assert strategy.to_state() == before
    strategy.tell(ids, [1, 2], seconds=[70, float("nan")])
    assert strategy.done


def test_a_limit_that_is_set_later_times_what_is_out(time):
    strategy = QCOMStrategy([(0, 1)], seed=0)
    ids = strategy.ask(1).ids
    strategy.max_time = 60
    ids = [*ids, strategy.claim(None, [0.3])]
    time.now += 7
    strategy.tell(ids, [1, 2])
    assert spent(strategy) == 14
