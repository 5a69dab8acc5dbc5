"""No repeats, a run in pieces, and a checkpoint with any one field changed."""

import json
import math
import random
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qcom_adapters import AutoSettings, Categorical, Integer, Real, minimize
from qcom_adapters.storage import checkpoint

# Each with its number of values.
SMALL = [
    (Integer(-1, 2), 4),
    (Integer(1, 3, log=True), 3),
    (Real(0, 0.2, step=0.1), 3),
    (Categorical([None, (8,), abs]), 3),
]
ODD = [None, True, "text", [], {}, -1, 0, 0.5, 10**9, 1e300]


@pytest.mark.parametrize("seed", range(12))
def test_no_point_is_evaluated_twice_while_an_untried_one_is_left(seed, tmp_path):
    rng, seen = random.Random(seed), []
    dimensions, counts = zip(*rng.choices(SMALL, k=rng.randint(1, 3)), strict=True)
    space, total = dict(zip("abc", dimensions, strict=False)), math.prod(counts)

    def fun(x):
        seen.append(repr(x))
        return zlib.crc32(repr(x).encode(), seed) % 7 or math.nan

    with ThreadPoolExecutor(rng.choice([2, 5, 16])) as pool:
        options = {"workers": rng.choice([1, pool]), "checkpoint": tmp_path / "run.json"}
        options["settings"] = AutoSettings(noisy=False)  # the first part might test for noise
        for budget in (rng.randint(1, total), total):
            minimize(fun, space, budget=budget, seed=seed, **options)
    assert len(set(seen)) == len(seen) == total


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_is_extended_again_and_again_repeats_nothing_and_converges(
    sphere, seed, tmp_path
):
    fun, path = sphere(), tmp_path / "run.json"
    for budget in [*sorted(random.Random(seed).sample(range(1, 60), 3**seed)), 60]:
        result = minimize(fun, [(-5, 5)] * 4, budget=budget, seed=seed, checkpoint=path)
    assert len(fun.points) == 60
    assert len(np.unique(fun.points, axis=0)) >= 60 - 1  # one test for noise
    assert result.fun < 0.1  # random search gets about 5


def places(part):
    """Each (container, key) in a JSON value, but for the insides of arrays."""
    for key in part if isinstance(part, dict) else range(len(part))[:1]:
        yield part, key
        if isinstance(part[key], dict | list) and "array" not in part[key]:
            yield from places(part[key])


@pytest.mark.slow
def test_a_checkpoint_with_any_one_field_changed_resumes_or_is_refused_untouched(tmp_path):
    path, rng, calls, refused = tmp_path / "run.json", random.Random(0), [], 0

    def run(budget):
        return minimize(
            lambda x: calls.append(x) or x["a"] + x["b"],
            {"a": Real(0.1, 9, log=True), "b": Integer(0, 9), "c": Categorical([abs, 1])},
            constraints={"type": "ineq", "fun": lambda x: x["a"] - 1},
            budget=budget,
            checkpoint=path,
            log=tmp_path / "log.jsonl",
            seed=0,
            patience=12,
        )

    run(10)
    sound = json.dumps(checkpoint.read(path))
    for _ in range(120):
        state, calls[:] = json.loads(sound), []
        container, key = rng.choice(list(places(state)))
        container[key] = rng.choice(ODD)
        checkpoint.write(path, state)  # with a checksum to match
        written = path.read_bytes()
        try:
            run(14)
        except ValueError as error:
            outcome = "run.json" in str(error), calls, path.read_bytes() == written
            assert outcome == (True, [], True), (key, container[key], str(error))  # noqa: PT017
            refused += 1
    assert 40 < refused < 120
