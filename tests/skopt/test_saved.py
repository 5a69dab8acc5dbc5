import pickle
from pathlib import Path

import numpy as np
import pytest
import skopt
from skopt.callbacks import CheckpointSaver

from qcom_adapters.skopt import PlotModel, QCOMOptimizer, qcom_minimize

SAMPLES = Path(__file__).parent / "samples"
DIMENSIONS = [(-5.0, 5.0), (-5.0, 5.0), ["a", "b", "c"]]


def loss(x):
    return (x[0] - 1) ** 2 + (x[1] + 2) ** 2 + (x[2] != "c")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_crashed_run_resumes_from_its_checkpoint(tmp_path):
    calls = iter(range(6))
    saver = CheckpointSaver(tmp_path / "run.pkl", store_objective=False)

    def crashing(x):
        next(calls)
        return loss(x)

    with pytest.raises(StopIteration):
        qcom_minimize(crashing, DIMENSIONS, random_state=0, callback=saver, **saver.load())
    saved = skopt.load(tmp_path / "run.pkl")
    resumed = qcom_minimize(loss, DIMENSIONS, n_calls=60, random_state=0, **saver.load())
    assert resumed.x_iters[:6] == saved.x_iters
    assert len(resumed.x_iters) == 66
    assert resumed.fun < 0.05


def test_dump_and_load_keep_the_result_and_its_model(tmp_path):
    result = qcom_minimize(loss, DIMENSIONS, n_calls=20, random_state=0)
    features = result.space.transform(result.space.rvs(5, random_state=0))
    predicted = result.models[-1].predict(features)
    result.specs["args"].pop("func")  # Pytest's import mode hides this module from pickle.
    skopt.dump(result, tmp_path / "run.pkl")
    loaded = skopt.load(tmp_path / "run.pkl")
    assert (loaded.x, loaded.x_iters) == (result.x, result.x_iters)
    np.testing.assert_array_equal(loaded.models[-1].predict(features), predicted)
    stored = (tmp_path / "run.pkl").read_bytes()
    assert b"qcom_adapters.skopt._" not in stored
    assert b"sklearn.tree" not in stored


def test_an_optimizer_pickled_with_points_out_goes_on_as_the_unbroken_one():
    unbroken, broken = (QCOMOptimizer(DIMENSIONS, n_calls=60, random_state=0) for _ in range(2))
    for _ in range(15):
        points = broken.ask(4)
        assert points == unbroken.ask(4)
        stored = pickle.dumps(broken)
        broken = pickle.loads(stored)
        for optimizer in (unbroken, broken):
            optimizer.tell(points, [loss(x) for x in points])
    assert b"qcom_adapters.skopt._" not in stored


@pytest.mark.slow
@pytest.mark.parametrize(
    "version", range(1, QCOMOptimizer(DIMENSIONS).__getstate__()["version"] + 1)
)
def test_the_sample_of_each_format_goes_on(version):
    optimizer, out, result = skopt.load(SAMPLES / f"format_{version}.pkl.xz")
    assert result.x_iters == optimizer.Xi
    predicted = result.models[-1].predict(result.space.transform([result.x]))
    assert predicted == pytest.approx([result.fun])
    optimizer.tell(out, (out[0] - 1) ** 2)
    assert optimizer.run(lambda x: (x[0] - 1) ** 2, 60).fun < 0.01


@pytest.mark.parametrize("kind", [QCOMOptimizer, PlotModel])
def test_a_newer_format_is_refused(kind):
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        kind.__new__(kind).__setstate__({"version": 99})
