import nevergrad as ng
import numpy as np
import pytest

from qcom_adapters.nevergrad import MQCOM

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SHIFT = np.array([1.5, -2.0, 0.7, 3.1])


def search(parametrization, loss, budget):
    """The recommended value, and every value that was asked."""
    seen = []

    def recorded(*args, **kwargs):
        seen.append(args[0] if args else kwargs)
        return float(loss(*args, **kwargs))

    return MQCOM(parametrization, budget=budget).minimize(recorded).value, seen


def distance_to(target):
    return lambda x: np.sum((np.asarray(x) - target) ** 2)


@pytest.mark.parametrize(
    "bounds",
    [
        {"lower": -5.0, "upper": 5.0},
        {},
        {"lower": [-5, -np.inf, -5, -np.inf], "upper": [5, 5, np.inf, np.inf]},
    ],
    ids=["box", "open", "mixed"],
)
def test_shifted_sphere(bounds):
    array = ng.p.Array(init=np.zeros(4))
    with np.errstate(invalid="ignore"):  # Nevergrad's own arithmetic on infinite bounds.
        array = array.set_bounds(**bounds) if bounds else array
    best, seen = search(array, distance_to(SHIFT), 70)
    assert distance_to(SHIFT)(best) < 0.05
    assert np.isfinite(seen).all()


@pytest.mark.parametrize("bounds", [{}, {"upper": 1.0}])
def test_an_optimum_far_outside_the_first_window_is_followed(bounds):
    target = np.array([-40.0, -2000.0])
    best, _ = search(ng.p.Array(init=np.zeros(2), **bounds), distance_to(target), 100)
    np.testing.assert_allclose(best, target, atol=0.5)


def test_sigma_sets_the_first_window():
    array = ng.p.Array(init=[7.0, 7.0]).set_mutation(sigma=np.array([1e-3, 1e3]))
    optimizer = MQCOM(array, budget=100)
    reach = np.abs([optimizer.ask().value - 7 for _ in range(9)]).max(axis=0)
    assert 1e-4 < reach[0] < 1e-2
    assert 1e2 < reach[1] < 1e4


def test_the_initial_value_is_asked_first():
    choice = ng.p.Choice("abc")
    choice.value = "c"
    start = ng.p.Dict(
        real=ng.p.Scalar(0.9, lower=0, upper=1),
        log=ng.p.Log(init=0.01, lower=1e-3, upper=1e3),
        count=ng.p.Scalar(3, lower=0, upper=50).set_integer_casting(),
        choice=choice,
    )
    expected = {"real": pytest.approx(0.9), "log": pytest.approx(0.01), "count": 3, "choice": "c"}
    assert MQCOM(start, budget=50).ask().value == expected


@pytest.mark.long
@pytest.mark.parametrize("method", ["bouncing", "clipping", "constraint", "arctan", "tanh"])
def test_every_bound_method_on_a_matrix_reaches_the_walls_and_the_inside(method):
    lower = np.array([[-4.0, -8.0], [-12.0, -16.0]])
    matrix = ng.p.Array(shape=(2, 2)).set_mutation(sigma=0.5)
    matrix.set_bounds(lower, -2 * lower, method=method)
    best, seen = search(matrix, distance_to([[-9, 20], [3, -7]]), 80)
    np.testing.assert_allclose(best, [[-4, 16], [3, -7]], atol=0.1)
    assert (np.array(seen) >= lower).all()
    assert (np.array(seen) <= -2 * lower).all()


def test_bounds_that_were_set_one_at_a_time():
    array = ng.p.Array(init=[1, 1], lower=0)
    best, _ = search(array.set_bounds(upper=4), distance_to([9, -9]), 60)
    assert best.tolist() == [4, 0]


@pytest.mark.slow
@pytest.mark.parametrize("target", [-9.0, -2.5, 9.0])
def test_log_is_searched_by_magnitude_and_never_rounds_past_a_bound(target):
    best, seen = search(ng.p.Log(lower=3e-6, upper=0.7), lambda x: (np.log10(x) - target) ** 2, 80)
    assert best == pytest.approx(np.clip(10**target, 3e-6, 0.7), rel=0.05)
    assert 3e-6 <= min(seen) <= max(seen) <= 0.7


@pytest.mark.slow
@pytest.mark.parametrize("init", np.geomspace(1e-4, 0.5, 12))
def test_the_start_and_the_wall_of_a_log_are_not_asked_again_after_a_trip_as_values(init):
    seen = []
    for _ in range(2):
        optimizer = MQCOM(ng.p.Log(init=init, lower=1e-5, upper=0.7), budget=8)
        for value in seen:
            optimizer.tell(optimizer.parametrization.spawn_child(new_value=value), -value)
        optimizer.minimize(lambda value: seen.append(value) or -value)
    assert np.isclose(seen, init, rtol=1e-13, atol=0).sum() == 1
    assert np.isclose(seen, max(seen), rtol=1e-13, atol=0).sum() == 1


def test_log_without_bounds():
    best, _ = search(ng.p.Log(init=1.0), lambda x: (np.log10(x) - 6) ** 2, 60)
    assert best == pytest.approx(1e6, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("parameter", "target"),
    [
        (ng.p.Scalar(lower=-0.5, upper=20.5), 20),
        (ng.p.Scalar(lower=0, upper=20), 0),
        (ng.p.Scalar(), -40),
        (ng.p.Scalar(2, lower=1), 55),
        (ng.p.Log(lower=1, upper=1000), 1000),
        (ng.p.Log(lower=1, upper=1000), 3),
        (ng.p.Log(init=2, lower=1), 7),
    ],
)
def test_integers(parameter, target):
    integer = parameter.copy().set_integer_casting()
    best, seen = search(integer, lambda n: np.log1p(abs(n - target)), 80)
    assert best == target
    assert {type(n) for n in seen} == {int}


def test_integer_points_are_not_repeated():
    array = ng.p.Array(shape=(5,), lower=0, upper=6).set_integer_casting()
    _, seen = search(array, distance_to([0, 6, 2, 3, 5]), 100)
    assert len(np.unique(seen, axis=0)) >= 100 - 2  # two tests for noise


@pytest.mark.parametrize(
    "make",
    [
        lambda: ng.p.Choice("abcd", repetitions=2),
        lambda: ng.p.TransitionChoice("abcd", repetitions=2),
        lambda: ng.p.TransitionChoice("abcd", repetitions=2, ordered=False),
    ],
)
def test_choices(make):
    def loss(word):
        return sum(abs(ord(a) - ord(b)) for a, b in zip(word, "db", strict=True))

    assert search(make(), loss, 40)[0] == tuple("db")


def test_a_choice_is_ours_to_make_not_a_draw():
    def run(later_seed):
        optimizer = MQCOM(ng.p.Choice(5, repetitions=6), budget=30)
        optimizer.parametrization.random_state.seed(1)
        optimizer.ask()
        optimizer.parametrization.random_state.seed(later_seed)
        return [optimizer.ask().value for _ in range(10)]

    assert run(2) == run(3)


@pytest.mark.slow
def test_nested_instrumentation():
    model = ng.p.Choice(
        [
            ng.p.Dict(kind="linear", slope=ng.p.Scalar(lower=-3, upper=3)),
            ng.p.Dict(kind="tree", depth=ng.p.Scalar(lower=1, upper=13).set_integer_casting()),
        ]
    )
    arguments = ng.p.Instrumentation(
        ng.p.Tuple(ng.p.Array(shape=(2,)), "fixed", ng.p.Choice(["lone"])),
        model=model,
        rate=ng.p.Log(lower=1e-4, upper=1),
    )

    def loss(parts, model, rate):
        assert parts[1:] == ("fixed", "lone")
        fit = 10 + model["slope"] ** 2 if model["kind"] == "linear" else abs(model["depth"] - 9)
        return distance_to([1, -1])(parts[0]) + fit + (np.log10(rate) + 3) ** 2

    (args, kwargs), _ = search(arguments, loss, 100)
    assert kwargs["model"]["kind"] == "tree"
    assert loss(*args, **kwargs) < 4  # It starts at 13.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "target"),
    [
        (lambda: 10 * ng.p.Scalar(lower=0, upper=1) + 5, 7.0),
        (lambda: -ng.p.Scalar(lower=1, upper=4), -3.5),
        (lambda: ng.p.Scalar(1) % 10, 8.0),
        (lambda: (2 ** ng.p.Scalar(1)).set_bounds(lower=0.5), 9.0),
        (lambda: ng.p.Angles(init=[0.5]), 2.0),
    ],
)
def test_arithmetic_on_parameters(make, target):
    assert search(make(), distance_to(target), 70)[0] == pytest.approx(target, abs=0.05)


def test_a_foreign_kind_of_parameter_is_refused_by_name():
    class Graph(ng.p.Parameter):
        dimension = 3

    with pytest.raises(TypeError, match="parametrization holds a Graph"):
        MQCOM(Graph(), budget=10).ask()
