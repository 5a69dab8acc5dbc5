"""The paper's methods through ``minimize``, and its ``jac``."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qcom_adapters import PaperSettings, minimize

BOX = [(-5, 5)] * 3
MCOM = PaperSettings.named("M-COM", 0.3, k_max=30, polish=False)


def bowl(x, centre):
    return ((x - centre) ** 2).sum(axis=-1)


def slope(x, centre):
    return 2 * (x - centre)


@pytest.mark.parametrize(
    "method", ["M-QCOM", "parallel Q-COM", "Q-COM", "SPSA", "M-COM", "M-COM/FDGA", "DGCM"]
)
def test_every_method_descends_without_the_polish(method):
    settings = PaperSettings.named(method, 0.3, k_max=100, polish=False)
    jac = slope if settings.slope == "gradient" else None
    result = minimize(bowl, BOX, args=(1,), jac=jac, settings=settings, seed=0, vectorized=True)
    assert result.fun < 0.1 < result.history[0, 1]


def test_jac_is_called_point_by_point_and_not_in_the_polish():
    shapes = []

    def jac(x, centre):
        shapes.append(x.shape)
        return slope(x, centre)

    settings = PaperSettings.named("DGCM", 0.01, k_max=5)
    result = minimize(bowl, BOX, args=(1,), jac=jac, settings=settings, seed=0)
    assert shapes == [(3,)] * 6
    assert result.fun < 1e-9


def test_gradients_reach_their_points_from_workers():
    with ThreadPoolExecutor(3) as pool:
        result = minimize(bowl, BOX, args=(1,), jac=slope, settings=MCOM, seed=0, workers=pool)
    assert result.fun < 1e-3


def test_jac_skips_failed_points_and_may_fail_itself():
    def fun(x):
        return np.nan if x[0] < -2 else bowl(x, 1)

    def jac(x):
        assert x[0] >= -2
        if x[1] < -2:
            raise ZeroDivisionError
        return slope(x, 1)

    assert minimize(fun, BOX, jac=jac, settings=MCOM, seed=0, catch=ZeroDivisionError).fun < 1e-3
    with pytest.raises(ZeroDivisionError):
        minimize(fun, BOX, jac=jac, settings=MCOM, seed=0)


@pytest.mark.parametrize(
    ("jac", "settings", "error", "message"),
    [
        (None, MCOM, ValueError, "jac=None, but settings has slope='gradient'"),
        (slope, None, ValueError, "would never be called"),
        (True, MCOM, TypeError, "jac=True is not callable"),
        (bowl, MCOM, ValueError, r"has shape \(1,\): return an array of the shape of x, \(3,\)"),
    ],
)
def test_bad_jac(jac, settings, error, message):
    with pytest.raises(error, match=message):
        minimize(bowl, BOX, args=(1,), jac=jac, settings=settings)
