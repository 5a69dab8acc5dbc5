import pickle
from pathlib import Path

import nevergrad as ng
import numpy as np
import pytest

from qcom_adapters import AutoSettings
from qcom_adapters.nevergrad import MQCOM, ParametrizedMQCOM

SAMPLES = Path(__file__).parent / "samples"


def loss(x):
    return float(np.sum((x - 1) ** 2))


def new(kind=MQCOM):
    optimizer = kind(2, budget=40)
    optimizer.parametrization.random_state.seed(3)
    return optimizer


@pytest.mark.slow
def test_a_dump_at_every_step_with_a_candidate_out_changes_nothing(tmp_path):
    unbroken, broken = new(), new()
    for _ in range(40):
        expected, candidate = unbroken.ask(), broken.ask()
        broken.archive = type(broken.archive)()  # Nevergrad's history only slows the dumps.
        broken.dump(tmp_path / "run.pkl")
        broken = MQCOM.load(tmp_path / "run.pkl")
        np.testing.assert_equal(candidate.value, expected.value)
        for optimizer, told in ((unbroken, expected), (broken, candidate)):
            optimizer.tell(told, loss(told.value))


def test_a_choice_that_is_out_keeps_its_value_through_a_dump():
    optimizer = MQCOM(ng.p.Dict(word=ng.p.Choice("abcd", repetitions=5)), budget=20)
    candidate = optimizer.ask()
    loaded, same = pickle.loads(pickle.dumps((optimizer, candidate)))
    loaded.tell(same, 1.0)
    assert loaded.recommend().value == candidate.value


def test_a_dump_before_first_use_can_still_be_seeded():
    loaded, fresh = pickle.loads(pickle.dumps(new())), new()
    for optimizer in (loaded, fresh):
        optimizer.parametrization.random_state.seed(9)
    np.testing.assert_equal(*([o.ask().value for _ in range(5)] for o in (loaded, fresh)))


def test_the_dump_callback_keeps_the_latest_result_and_the_run_goes_on_exactly(tmp_path):
    optimizer = new()
    optimizer.register_callback("tell", ng.callbacks.OptimizerDump(tmp_path / "run.pkl"))
    for _ in range(5):
        candidate = optimizer.ask()
        optimizer.tell(candidate, loss(candidate.value))
    loaded = MQCOM.load(tmp_path / "run.pkl")
    loaded.remove_all_callbacks()
    assert (loaded.num_ask, loaded.num_tell) == (5, 5)
    np.testing.assert_equal(loaded.ask().value, optimizer.ask().value)
    loaded.budget = 100
    assert loaded.minimize(loss).loss < 0.05


def test_a_dump_from_within_a_callback_has_one_candidate_untold_and_goes_on():
    optimizer, dumps = new(), []

    def dump(optimizer, *told):
        optimizer.remove_all_callbacks()
        dumps.append(pickle.dumps(optimizer))

    optimizer.register_callback("tell", dump)
    optimizer.tell(optimizer.ask(), 2.0)
    loaded = pickle.loads(dumps[0])
    assert (loaded.num_ask, loaded.num_tell) == (1, 0)
    assert loaded.minimize(loss).loss < 0.05


def test_a_dump_names_no_private_module_of_ours():
    optimizer = new(ParametrizedMQCOM(AutoSettings(n_points=2)))
    optimizer.ask()
    assert b"qcom_adapters.nevergrad._" not in pickle.dumps(optimizer)


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, new().__getstate__()["qcom_version"] + 1))
def test_the_sample_of_each_format_goes_on(version):
    optimizer = MQCOM.load(SAMPLES / f"format_{version}.pkl")
    assert (optimizer.num_ask, optimizer.num_tell) == (4, 3)
    assert optimizer.recommend().loss == loss(optimizer.recommend().value)
    assert optimizer.minimize(loss).loss < 0.05


def test_a_newer_format_is_refused():
    state = {**new().__getstate__(), "qcom_version": 99}
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        MQCOM.__new__(MQCOM).__setstate__(state)
