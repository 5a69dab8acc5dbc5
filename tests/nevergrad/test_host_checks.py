"""The checks that Nevergrad ships, and the scenarios of those that skip our name by a hash."""

import nevergrad as ng
import numpy as np
import pytest
from nevergrad.optimization import test_optimizerlib as shipped
from nevergrad.optimization import test_suggest as shipped_suggest

from qcom_adapters.nevergrad import MQCOM


@pytest.mark.slow
def test_check_optimizer():
    shipped.check_optimizer(ng.optimizers.registry["MQCOM"])


@pytest.mark.long
def test_one_variable_with_the_optimum_on_a_bound():
    shipped.test_optimizers_minimal("MQCOM")


def test_a_suggestion_is_recommended():
    shipped_suggest.test_optimizers_suggest("MQCOM")


def test_a_suggested_needle_is_kept():
    bits = ng.p.Array(shape=(100,), lower=0, upper=1).set_integer_casting()
    needle = np.arange(100) % 3 // 2
    shipped_suggest.suggestion_testing("MQCOM", bits, needle, 7, lambda x: float(any(x != needle)))


@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.LossTooLargeWarning")
def test_nan_and_inf_regions():
    best = MQCOM(2, budget=70).minimize(shipped.buggy_function)
    assert shipped.buggy_function(best.value) < 2


def test_a_start_at_1e12_is_searched_there():
    optimizer = MQCOM(ng.p.Instrumentation(ng.p.Array(init=[1e12, 1e12])), budget=100)
    seen = []
    for _ in range(10):
        candidate = optimizer.ask()
        seen.append(candidate.args[0] - 1e12)
        optimizer.tell(candidate, 0)
    assert 0 < np.abs(seen).max() < 1e-6 * 1e12
