import numpy as np
import pytest

from qcom_adapters.auto.annealing.directions import Directions
from qcom_adapters.core.engine.run import Run
from qcom_adapters.space import Variables


def run(seed):
    return Run(Variables([0], [1]), seed=seed)


@pytest.mark.parametrize(("n", "sweep"), [(1, 1), (2, 2), (5, 8), (64, 64), (100, 128)])
def test_a_sweep_weighs_every_direction_alike(n, sweep):
    signs = Directions(n).rows(run(0), 3 * sweep, sweep)
    np.testing.assert_array_equal(signs.T @ signs, sweep * np.eye(n))


def test_a_row_depends_on_the_seed_and_its_number_alone():
    used = Directions(20)
    first, later = used.rows(run(0), 0, 32), used.rows(run(0), 32, 32)
    np.testing.assert_array_equal(used.rows(run(0), 5, 3), first[5:8])
    assert (first != later).any()
    assert (first != Directions(20).rows(run(1), 0, 32)).any()
