"""State that is saved in any phase goes on exactly, and state that was changed is not trusted."""

import json
import tracemalloc

import numpy as np
import pytest

from qcom_adapters import QCOMStrategy
from qcom_adapters.storage.plain import read_array, to_plain

# What a field may be changed to.
ODD = [None, True, "text", [], {}, -1, 0, 1, 2, 0.5, 10**9, 10**30, 1e300, -1e300, {"float": "nan"}]
ODD_ENTRIES = [np.nan, np.inf, -np.inf, 0, -1, 1e9, 1e300]
CHANGES_PER_STATE = 25
MEMORY_CAP = 50 * 10**6


def through_json(state):
    return json.loads(json.dumps(state, allow_nan=False))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_run_saved_at_any_moment_goes_on_exactly(scenario):
    unbroken, broken = scenario.begin(), scenario.begin()
    for _ in range(scenario.steps):
        broken = QCOMStrategy.from_state(through_json(broken.to_state()))
        np.testing.assert_array_equal(scenario.step(broken), scenario.step(unbroken))
    assert broken.to_state() == unbroken.to_state()
    assert set(broken.result().trace["phase"]) >= scenario.phases


@pytest.mark.long
def test_a_long_run_that_is_saved_at_every_generation_goes_on_exactly():
    unbroken, broken = (QCOMStrategy([(-5, 5)] * 2, 2400, seed=0) for _ in range(2))
    while not unbroken.done:
        broken = QCOMStrategy.from_state(through_json(broken.to_state()))
        for strategy in (unbroken, broken):
            batch = strategy.ask()
            strategy.tell(batch.ids, np.abs(batch.x - 1.25) @ [1, 3] + batch.x[:, 0] ** 4)
    assert broken.to_state() == unbroken.to_state()
    searches = set(broken.result().trace["phase"])
    assert searches >= {"guided", "polish"}
    assert searches & {"annealing", "cloud", "swarm"}


def places(part):
    """Each (container, key) in a state. The journal's long lists are represented by their ends."""
    keys = list(part) if isinstance(part, dict) else sorted({0, len(part) - 1})[: len(part)]
    for key in keys if len(part) else []:
        yield part, key
        if isinstance(part[key], dict | list) and "array" not in part[key]:
            yield from places(part[key])


def change(container, key, rng):
    old = container[key]
    if isinstance(old, dict) and "array" in old and rng.random() < 0.8:
        array = read_array(old)
        with np.errstate(invalid="ignore"):
            odd = np.array(rng.choice(ODD_ENTRIES)).astype(array.dtype)
        some = np.where(rng.random(array.shape) < 0.5, odd, array)
        options = [
            some,
            some,
            some,
            array[1:],
            array.T,
            np.concatenate([array, array]),
            array[None],
        ]
        container[key] = to_plain(options[rng.integers(len(options))])
    elif rng.random() < 0.1:
        del container[key]
    else:
        container[key] = ODD[rng.integers(len(ODD))]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_state_with_any_one_field_changed_works_or_is_refused_at_once(scenario):
    strategy, rng, refused = scenario.begin(), np.random.default_rng(0), 0
    for _ in range(2):
        for _ in range(scenario.steps * 2 // 5):
            scenario.step(strategy)
        strategy.ask(1)
        saved = strategy.to_state()
        for _ in range(CHANGES_PER_STATE):
            state = through_json(saved)
            # The fields of the search differ from run to run, and so get half of the changes.
            fields = list(places(state["search"] if rng.random() < 0.5 else state))
            container, key = fields[rng.integers(len(fields))]
            change(container, key, rng)
            tracemalloc.start()
            try:
                loaded = QCOMStrategy.from_state(state)
            except ValueError as error:
                refused += "cannot be read" in str(error)
                continue
            finally:
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                assert peak < MEMORY_CAP
            for _ in range(10):
                # A pending point may hold NaN, which marks an inactive variable.
                points = scenario.step(loaded)
                assert np.isfinite(points).all() or key == "x", (key, container)
            loaded.result()
            QCOMStrategy.from_state(through_json(loaded.to_state()))
    assert refused > CHANGES_PER_STATE / 2
