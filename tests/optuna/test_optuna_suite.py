"""The sampler tests that Optuna ships."""

import pytest

from qcom_adapters import QCOMSampler

suite = pytest.importorskip("optuna.testing.pytest_samplers", reason="ships with Optuna 4.8+")


@pytest.mark.filterwarnings("ignore:The value nan is not acceptable")
class TestQCOMSampler(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: QCOMSampler(seed=0)
