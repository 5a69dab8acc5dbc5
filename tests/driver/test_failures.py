"""Failed evaluations, exceptions and Ctrl-C in the caller's own thread."""

import dataclasses
import signal

import numpy as np
import pytest

from qcom_adapters import AutoSettings, QCOMStrategy, minimize

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4
WIDE = {"settings": AutoSettings(search="annealing", n_points=10), "budget": 300, "seed": 0}


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def _python_s_own_handler():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.long
@pytest.mark.parametrize(
    ("failure", "budget"), [(lambda: np.nan, 1000), (lambda: -np.inf, 120), (lambda: 1 / 0, 120)]
)
def test_a_region_that_fails_is_steered_away_from(sphere, failure, budget):
    def fun(x):
        return failure() if x[0] < 0.5 else sphere.value(x)

    result = minimize(fun, BOX, budget=budget, seed=0, catch=ZeroDivisionError)
    assert result.fun < 0.05
    assert 0 < result.nfail < 0.3 * budget  # of random points, 55% would fail


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_run_in_which_everything_failed_says_so(vectorized):
    result = minimize(lambda x: {}["loss"], BOX, budget=40, catch=[KeyError], vectorized=vectorized)
    assert (result.success, result.x, result.fun) == (False, None, np.inf)
    assert result.message == "All 40 evaluations failed. The last failure was KeyError('loss')."


def test_an_exception_names_the_point_and_keeps_every_result(sphere):
    fun = sphere(at=41, action=lambda: 1 / 0)

    def vandal(x):
        try:
            return fun(x)
        finally:
            x[:] = 0

    with pytest.raises(ZeroDivisionError) as caught:
        minimize(vandal, BOX, catch=KeyError, **WIDE)
    error = caught.value
    np.testing.assert_array_equal(error.qcom_x, fun.last)
    assert f"x={fun.last.tolist()}" in error.__notes__[0]
    assert "catch=(ZeroDivisionError,)" in error.__notes__[0]
    assert error.qcom_result.nfev == 41
    assert error.qcom_result.fun == sphere.value(fun.points).min()
    assert error.qcom_result.message == "ZeroDivisionError ended the run."


def test_a_vectorized_exception_names_its_rows():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(lambda x: 1 / 0, BOX, vectorized=True, **WIDE)
    assert caught.value.qcom_x.shape == (30, 4)
    assert caught.value.qcom_result.x is None


@dataclasses.dataclass(frozen=True)
class FrozenError(Exception):
    code: int = 0


@pytest.mark.parametrize("kind", [FrozenError, StopIteration, SystemExit])
def test_unusual_exceptions_come_through_as_they_are(sphere, kind):
    def fail():
        raise kind

    with pytest.raises(kind) as caught:
        minimize(sphere(at=5, action=fail), BOX, **WIDE)
    assert caught.value.qcom_result.nfev == 5


def test_an_exception_from_the_callback_keeps_the_result(sphere):
    fun = sphere()
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(fun, BOX, callback=lambda _: 1 / 0, catch=ZeroDivisionError, **WIDE)
    assert caught.value.qcom_result.nfev == len(fun.points) > 0


def test_ctrl_c_in_the_objective_saves_every_result(sphere, tmp_path):
    path = tmp_path / "run.json"
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(sphere(at=41, action=ctrl_c), BOX, catch=Exception, checkpoint=path, **WIDE)
    assert caught.value.qcom_result.nfev == QCOMStrategy.load(path).nfev == 41
    assert str(path) in caught.value.__notes__[-1]


@pytest.mark.parametrize("after", [60, 300])
def test_ctrl_c_inside_the_optimizer_waits_for_a_whole_state(sphere, tmp_path, monkeypatch, after):
    unbroken, first, rest = sphere(), sphere(), sphere()
    minimize(unbroken, BOX, **WIDE)
    tell = QCOMStrategy.tell

    def interrupted(strategy, ids, *others, **options):
        if strategy.nfev < after <= strategy.nfev + len(ids):
            ctrl_c()
        return tell(strategy, ids, *others, **options)

    with monkeypatch.context() as patch:
        patch.setattr(QCOMStrategy, "tell", interrupted)
        with pytest.raises(KeyboardInterrupt) as caught:
            minimize(first, BOX, checkpoint=tmp_path / "run.json", **WIDE)
    assert caught.value.qcom_result.nfev == len(first.points) >= after
    minimize(rest, BOX, checkpoint=tmp_path / "run.json", **WIDE)
    np.testing.assert_array_equal(first.points + rest.points, unbroken.points)


def test_a_second_ctrl_c_gets_through_and_leaves_the_last_good_file(sphere, tmp_path, monkeypatch):
    monkeypatch.setattr(
        QCOMStrategy, "tell", lambda *_, **__: (ctrl_c(), ctrl_c(), pytest.fail("went on"))
    )
    with pytest.raises(KeyboardInterrupt):
        minimize(sphere(), BOX, checkpoint=tmp_path / "run.json", **WIDE)
    assert QCOMStrategy.load(tmp_path / "run.json").nfev == 0
