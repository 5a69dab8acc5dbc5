import pickle

import nevergrad as ng
import numpy as np
import pytest

from qcom_adapters import PaperSettings
from qcom_adapters.nevergrad import MQCOM

ENDS = np.array([[1.0, 2.0, 2.0], [3.0, 2.0, 2.0]])


def two_losses(x):
    """The front is the line between the two ends."""
    return np.sum((x - ENDS) ** 2, axis=1).tolist()


def box():
    return ng.p.Array(shape=(3,), lower=-5.0, upper=5.0)


def losses_of(candidates):
    return sorted(candidate.losses.tolist() for candidate in candidates)


def told(rows, violations=None):
    optimizer = MQCOM(box(), budget=50)
    for i, row in enumerate(rows):
        optimizer.tell(optimizer.ask(), row, violations and [violations[i]])
    return optimizer


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.InefficientSettingsWarning")
@pytest.mark.parametrize("num_workers", [1, 8])
def test_the_front_is_found_and_holds_all_that_nothing_beats(num_workers):
    optimizer, asked = MQCOM(box(), budget=250, num_workers=num_workers), []
    optimizer.minimize(lambda x: asked.append(x) or two_losses(x), batch_mode=True)
    seen = list(map(two_losses, asked))
    front, rows = optimizer.pareto_front(), np.array(seen)
    assert len(np.unique(asked, axis=0)) == 249  # one is the test for noise
    assert losses_of(front) == sorted(row for row in seen if (rows <= row).all(axis=1).sum() == 1)
    assert all(each.losses.tolist() == two_losses(each.value) for each in front)
    points = np.array([each.value for each in front])
    assert np.median(np.abs(points[:, 1:] - 2)) < 0.2
    assert np.ptp(points[:, 0]) > 1.5


def test_failures_and_infeasible_candidates_stay_off_the_front():
    rows = [[np.nan, 0], [-np.inf, 0], [0, 0], [1, 3], [3, 1], [3, 3]]
    assert losses_of(told(rows, [0, 0, 1, 0, -1, 0]).pareto_front()) == [[1, 3], [3, 1]]
    assert losses_of(told(rows, [0, 0, 2, 1, 3, 1]).pareto_front()) == [[1, 3]]
    assert told(rows[:2]).pareto_front() == []


def test_a_loss_past_the_range_of_the_first_ones_may_be_on_the_front():
    rows = [[5, 5 + i] for i in range(20)] + [[4, 4], [0, 1e30]]
    assert losses_of(told(rows).pareto_front()) == [[0, 1e30], [4, 4]]


@pytest.mark.parametrize("subset", ["random", "loss-covering", "domain-covering", "hypervolume"])
def test_a_subset_of_the_front(subset):
    rows = [[i, 9 - i] for i in range(10)]
    chosen = losses_of(told(rows).pareto_front(3, subset))
    assert len(chosen) == 3
    assert all(row in rows for row in chosen)


def test_a_reference_may_be_told_first():
    optimizer = MQCOM(box(), budget=20)
    optimizer.tell(ng.p.MultiobjectiveReference(), [50, 50])
    optimizer.minimize(two_losses)
    assert len(optimizer.pareto_front(1, "hypervolume")) == 1
    with pytest.raises(RuntimeError, match="pareto_front"):
        optimizer.recommend()


@pytest.mark.parametrize("wrong", [1.0, [1.0], [1.0, 2.0, 3.0]])
def test_a_row_of_the_wrong_length_changes_nothing(wrong):
    optimizer = told([[5, 5]])
    candidate = optimizer.ask()
    with pytest.raises(ValueError, match="Expected 2 loss"):
        optimizer.tell(candidate, wrong)
    optimizer.tell(candidate, [1, 1])
    assert (optimizer.num_tell, optimizer.pareto_front()) == (2, [candidate])


def test_the_papers_settings_refuse_several_losses_and_nothing_is_lost():
    optimizer = MQCOM(box(), budget=20, settings=PaperSettings(0.5))
    candidate = optimizer.ask()
    with pytest.raises(ValueError, match="PaperSettings"):
        optimizer.tell(candidate, [1.0, 2.0])
    optimizer.tell(candidate, [3])
    assert optimizer.recommend().loss == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "outer",
    [
        ng.optimizers.Chaining([ng.optimizers.RandomSearch, MQCOM], [10]),
        ng.optimizers.ConfPortfolio(optimizers=[ng.optimizers.DE, MQCOM]),
    ],
)
def test_inside_another_optimizer_the_losses_are_read_from_the_candidate(outer):
    optimizer, seen = outer(box(), budget=40), []
    optimizer.minimize(lambda x: seen.append(two_losses(x)) or seen[-1])
    ours = (getattr(optimizer, "optimizers", None) or optimizer.optims)[1]
    assert losses_of(ours.pareto_front()) == losses_of(told(seen).pareto_front())


def test_nevergrads_loggers(tmp_path):
    optimizer, log = MQCOM(box(), budget=20), ng.callbacks.ParametersLogger(tmp_path / "log.json")
    optimizer.register_callback("tell", ng.callbacks.OptimizationLogger())
    optimizer.register_callback("tell", log)
    optimizer.minimize(two_losses)
    assert [row["#losses#1"] for row in log.load()] == [
        two_losses(row["0"])[1] for row in log.load()
    ]
    assert len(log.load()) == 20


@pytest.mark.slow
def test_a_dump_goes_on_exactly():
    unbroken = told([[1, 9], [9, 1], [9, 9]])
    loaded = pickle.loads(pickle.dumps(unbroken))
    for optimizer in (unbroken, loaded):
        optimizer.minimize(two_losses)
    assert losses_of(loaded.pareto_front()) == losses_of(unbroken.pareto_front())


def test_one_nan_fails_all_objectives():
    optimizer = told([[1, 3], [3, 1]])
    optimizer.tell(optimizer.ask(), np.nan)
    assert losses_of(optimizer.pareto_front()) == [[1, 3], [3, 1]]


@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.LossTooLargeWarning")
def test_one_nan_may_come_before_the_first_row_of_losses():
    assert losses_of(told([np.nan, np.inf, [1, 3], [3, 1]]).pareto_front()) == [[1, 3], [3, 1]]
