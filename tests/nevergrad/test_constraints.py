import nevergrad as ng
import numpy as np
import pytest

from qcom_adapters.nevergrad import MQCOM


def sphere(x):
    return float(np.sum(x**2))


def margin(x):
    """At least 0 where allowed. The best allowed point is (1, 1, 1), with a loss of 3."""
    return float(np.sum(x) - 3)


def allowed(x):
    return margin(x) >= 0


def box():
    return ng.p.Array(shape=(3,), lower=-5.0, upper=5.0)


@pytest.mark.long
@pytest.mark.parametrize(("constraint", "reached"), [(margin, 3.3), (allowed, 4.0)])
def test_a_cheap_constraint_from_a_forbidden_start(constraint, reached):
    optimizer = MQCOM(box(), budget=100)
    optimizer.parametrization.register_cheap_constraint(constraint)
    seen = []
    best = optimizer.minimize(lambda x: seen.append(x) or sphere(x))
    assert len(seen) == 100
    assert all(map(allowed, seen))
    assert best.loss < reached


def test_a_cheap_constraint_on_an_inner_parameter():
    inner = box()
    inner.register_cheap_constraint(margin)
    optimizer = MQCOM(ng.p.Instrumentation(x=inner), budget=10)
    best = optimizer.minimize(sphere)
    assert allowed(best.kwargs["x"])
    assert best.loss == sphere(best.kwargs["x"])


@pytest.mark.slow
def test_a_constraint_that_is_registered_later_holds_for_the_earlier_results_too():
    optimizer = MQCOM(box(), budget=30)
    assert not allowed(optimizer.minimize(sphere).value)
    out = optimizer.ask()
    optimizer.parametrization.register_cheap_constraint(margin)
    assert allowed(optimizer.recommend().value)
    optimizer.tell(out, sphere(out.value))
    optimizer.budget = 110
    best = optimizer.minimize(sphere)
    assert allowed(best.value)
    assert best.loss < 3.3


def test_a_point_that_nevergrad_swaps_in_is_taken_up():
    optimizer = MQCOM(box(), budget=20)
    optimizer._constraints_manager.update(max_trials=2)  # Nevergrad gives up on us after one try.
    optimizer.parametrization.register_cheap_constraint(margin)
    with pytest.warns(ng.errors.FailedConstraintWarning):
        swapped = optimizer.ask()
    optimizer.tell(swapped, 5.0)
    np.testing.assert_array_equal(optimizer.recommend().value, swapped.value)


@pytest.mark.long
@pytest.mark.filterwarnings("error::nevergrad.common.errors.FailedConstraintWarning")
@pytest.mark.filterwarnings("ignore:Lambda as constraint")
@pytest.mark.parametrize(
    ("n", "low", "high"), [(4, 0, 1), (20, 0, 1), (4, -1e-3, 0), (3, 100, np.inf), (2, 4, 6)]
)
def test_a_yes_or_no_constraint_on_unbounded_variables(n, low, high):
    optimizer, losses = MQCOM(n, budget=60), []
    optimizer.parametrization.register_cheap_constraint(lambda x: all(x > low) and all(x < high))
    for _ in range(60):
        candidate = optimizer.ask()
        assert candidate.satisfies_constraints()
        losses.append(sphere(candidate.value - low))
        optimizer.tell(candidate, losses[-1])
    assert optimizer.recommend().loss == min(losses) < losses[0]


@pytest.mark.filterwarnings("ignore:Lambda as constraint")
def test_the_few_allowed_points_of_a_grid_are_not_repeated():
    digits = ng.p.Array(shape=(2,), lower=0, upper=24).set_integer_casting()
    digits.register_cheap_constraint(lambda x: x.sum() == 7)
    seen = []
    MQCOM(digits, budget=6).minimize(lambda x: seen.append(x.tolist()) or sphere(x))
    assert len({x for x, y in seen if x + y == 7}) == 6


def test_a_tabu_list():
    digits = ng.p.Array(shape=(2,), lower=0, upper=9).set_integer_casting()
    digits.specify_tabu_length(10)
    assert MQCOM(digits, budget=40).minimize(sphere).loss == 0


def test_with_no_feasible_point_the_least_infeasible_is_recommended():
    optimizer = MQCOM(box(), budget=10)
    for loss, violation in [(1.0, 5.0), (9.0, 2.0), (0.0, 3.0)]:
        optimizer.tell(optimizer.ask(), loss, [violation])
    with pytest.warns(ng.errors.FailedConstraintWarning, match="least infeasible"):
        assert optimizer.recommend().loss == 9.0


def test_results_from_before_the_violations_are_not_taken_for_feasible():
    optimizer = MQCOM(ng.p.Scalar(init=0.2, lower=0, upper=1), budget=25)
    for t in (0.1, 0.9):
        optimizer.tell(optimizer.parametrization.spawn_child(new_value=t), t)
    best = optimizer.minimize(lambda t: t, constraint_violation=[lambda t: 0.5 - t])
    assert 0.5 <= best.value < 0.51
    candidate = optimizer.ask()
    with pytest.raises(ValueError, match="no constraint_violation"):
        optimizer.tell(candidate, 0.0)
    optimizer.tell(candidate, 0.0, [0])
    assert (optimizer.num_tell, optimizer.recommend().loss) == (28, 0)


@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.LossTooLargeWarning")
@pytest.mark.parametrize("none", [None, []])
def test_a_caller_may_tell_only_what_is_broken(none):
    optimizer = MQCOM(box(), budget=20)
    for loss, broken in [(3, none), (1, [2]), (4, none), (np.nan, None), (0, [1, 1]), (2, [5])]:
        optimizer.tell(optimizer.ask(), loss, broken)
    assert optimizer.recommend().loss == optimizer._strategy.best.fun == 3


def test_a_constraint_that_is_registered_later_on_an_inner_parameter():
    optimizer = MQCOM(ng.p.Instrumentation(x=box()), budget=15)
    assert not allowed(optimizer.minimize(sphere).kwargs["x"])
    optimizer.parametrization[1]["x"].register_cheap_constraint(margin)
    optimizer.budget = 25
    assert allowed(optimizer.minimize(sphere).kwargs["x"])


def test_constraint_violation_leads_to_the_edge_though_the_loss_is_negative():
    offset = -1000.0  # Nevergrad's own penalty is then zero for half of the budget.
    optimizer = MQCOM(box(), budget=70)
    best = optimizer.minimize(
        lambda x: sphere(x) + offset, constraint_violation=[lambda x: -margin(x)]
    )
    assert allowed(best.value)
    assert best.loss - offset < 3.3


@pytest.mark.slow
def test_both_kinds_of_constraint_at_once():
    optimizer = MQCOM(box(), budget=120)
    optimizer.parametrization.register_cheap_constraint(margin)
    best = optimizer.minimize(sphere, constraint_violation=[lambda x: 2 - x[0]])
    assert allowed(best.value)
    assert best.value[0] >= 2
    assert best.loss < 4.5 * 1.2  # At (2, 0.5, 0.5).


@pytest.mark.slow
def test_a_yes_or_no_edge_is_not_crawled_along():
    array = ng.p.Array(shape=(4,))
    array.register_cheap_constraint(in_unit_cube)
    best = MQCOM(array, budget=60).minimize(lambda x: sphere(x - [1.3, -2.1, 3.2, 0.7]))
    assert best.loss < 0.3**2 + 2.1**2 + 2.2**2 + 3  # the start is 7.5 above the best allowed


def in_unit_cube(x):
    return bool(((x > 0) & (x <= 1)).all())
