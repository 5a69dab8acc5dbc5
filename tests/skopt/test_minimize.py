import copy
import inspect
import itertools
import warnings

import numpy as np
import pytest
import skopt
from skopt import callbacks
from skopt.space import Categorical, Integer, Real, Space
from skopt.utils import use_named_args

import qcom_adapters
from qcom_adapters import AutoSettings, PaperSettings
from qcom_adapters.skopt import QCOMOptimizer, qcom_minimize

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5.0, 5.0)] * 4
SHIFT = [1.5, -2.0, 0.7, 3.1]


def sphere(x):
    return float(np.sum((np.array(x) - SHIFT) ** 2))


def minimize(func=sphere, dimensions=BOX, n_calls=30, **options):
    """The result, and every point that func was given."""
    seen = []

    def recorded(x):
        seen.append(list(x))
        return func(x)

    options = {"n_calls": n_calls, "random_state": 0, **options}
    return qcom_minimize(recorded, dimensions, **options), seen


def test_shifted_sphere_and_the_fields_of_the_result():
    result, seen = minimize(n_calls=60)
    assert result.fun == sphere(result.x) == result.func_vals.min() < 0.05
    assert result.x_iters == seen
    assert result.func_vals.tolist() == [sphere(x) for x in seen]
    assert len(seen) == result.specs["args"]["n_calls"] == 60
    assert all(x in result.space for x in seen)
    ours = "noisy", "recommended_x", "recommended_fun", "standard_error"
    assert set(result) == {*skopt.utils.create_result([[0]], [0]), *ours}
    assert (result.noisy, result.recommended_x) == (False, result.x)
    assert isinstance(result.random_state, np.random.RandomState)


def test_random_state():
    states = (1, np.random.RandomState(1), 2)
    first, again, other = (minimize(random_state=state)[1] for state in states)
    assert first == again != other


def test_every_kind_of_dimension_by_name():
    dimensions = [
        Real(1e-6, 1.0, "log-uniform", name="rate"),
        Integer(1, 1024, "log-uniform", base=2, name="width"),
        Integer(-3, 3, name="shift"),
        Categorical(["a", "b", "c"], name="kind"),
        Categorical(["only"], name="fixed"),
    ]

    @use_named_args(dimensions)
    def loss(rate, width, shift, kind, fixed):
        smooth = (np.log10(rate) + 4) ** 2 + (np.log2(width) - 2) ** 2
        return smooth + abs(shift - 3) + (kind != "c")

    result, seen = minimize(loss, dimensions, 80)
    assert result.x == [pytest.approx(1e-4, rel=0.5), 4, 3, "c", "only"]
    assert all(x in Space(dimensions) for x in seen)


def test_numbers_have_the_types_that_skopt_gives():
    space = Space([(0.0, 1.0), (0, 9), Integer(0, 9, dtype=int), Real(0, 1, dtype="float32")])
    _, seen = minimize(sum, space, 5)
    assert [type(v) for v in seen[-1]] == [type(v) for v in space.rvs(random_state=0)[0]]


def test_a_short_float_never_rounds_past_a_bound():
    _, seen = minimize(lambda x: x[0] - x[1], [Real(-0.1, 0.1, dtype="float32")] * 2, 60)
    assert 0.0999 < np.abs(np.array(seen, dtype=float)).max() <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "dimension",
    [
        Categorical([(8,), (8, 8), (4, 4, 4)]),
        Categorical(["a", 1, None, 2.5]),
        Categorical([0, False, 1.0, True], transform="identity"),
        Categorical([{"a": 1}, [2], np.ones(2)], transform="identity"),
    ],
)
def test_categories_arrive_as_the_very_objects_given(dimension):
    wanted = dimension.categories[-1]
    result, seen = minimize(lambda x: (x[0] is not wanted) + x[1], [dimension, (0.0, 0.1)], 60)
    assert {id(x[0]) for x in seen} <= set(map(id, dimension.categories))
    assert result.x[0] is wanted


def test_the_users_objects_are_not_changed():
    dimensions = [Real(0, 1), Integer(0, 5), Categorical([1, 2], transform="label")]
    before = [dict(vars(dimension)) for dimension in dimensions]
    x0, hooks = [[0.5, 1, 2]], [lambda result: None]
    qcom_minimize(lambda x: x.pop(), dimensions, n_calls=5, x0=x0, callback=hooks, verbose=True)
    assert [vars(dimension) for dimension in dimensions] == before
    assert (x0, len(hooks)) == ([[0.5, 1, 2]], 1)


@pytest.mark.parametrize("x0", [SHIFT, [SHIFT], np.array(SHIFT), [SHIFT, [0, 0, 0, 0]]])
def test_x0_alone_is_evaluated_first_within_n_calls(x0):
    result, seen = minimize(x0=x0)
    assert seen[: len(np.atleast_2d(x0))] == np.atleast_2d(x0).tolist()
    assert (len(seen), result.fun) == (30, 0)


@pytest.mark.parametrize(("x0", "y0"), [(SHIFT, -1), ([SHIFT, [0] * 4], np.array([-1, 5]))])
def test_x0_with_y0_is_not_evaluated_and_uses_no_calls(x0, y0):
    result, seen = minimize(x0=x0, y0=y0)
    assert (len(seen), len(result.x_iters)) == (30, 30 + np.size(y0))
    assert (result.x, result.fun) == (SHIFT, -1)


def test_the_search_goes_on_from_x0():
    result, _ = minimize(lambda x: min(sphere(x), 0.25), n_calls=100, x0=np.add(SHIFT, 0.2))
    assert result.fun < 0.01


@pytest.mark.parametrize("x0", [[(1, 2), (3, 4)], [[(1, 2), (3, 4)]]])
def test_x0_made_of_tuple_categories(x0):
    _, seen = minimize(lambda x: 0, [Categorical([(1, 2), (3, 4)])] * 2, 2, x0=x0)
    assert seen[0] == [(1, 2), (3, 4)]


def test_callbacks_get_a_snapshot_after_each_call_and_can_stop_the_run():
    snapshots = []
    result, _ = minimize(x0=SHIFT, callback=[snapshots.append, lambda r: len(r.x_iters) == 7])
    assert [len(snapshot.x_iters) for snapshot in snapshots] == [1, 2, 3, 4, 5, 6, 7]
    assert len(result.func_vals) == 7


@pytest.mark.parametrize(
    "stopper",
    [
        callbacks.ThresholdStopper(1.0),
        callbacks.HollowIterationsStopper(20, 0.5),
        callbacks.DeadlineStopper(0),
        callbacks.StdStopper(1e3),
        callbacks.DeltaXStopper(2.0),
        callbacks.DeltaYStopper(0.5),
    ],
)
def test_skopts_stoppers(stopper):
    timer = callbacks.TimerCallback()
    _, seen = minimize(n_calls=400, callback=[timer, stopper])
    assert len(timer.iter_time) == len(seen) < 400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stopper", "settings"),
    [
        (callbacks.DeltaXStopper(1e-4), None),
        (callbacks.DeltaYStopper(1e-4), AutoSettings(noisy=False)),
    ],
)
def test_finite_differences_do_not_trip_a_delta_stopper(stopper, settings):
    """With so many variables the local search is the polish, and no model takes time."""
    box, optimum = [(-5.0, 5.0)] * 130, np.linspace(-3, 3, 130)

    def bowl(x):
        return float(np.sum((x - optimum) ** 2 * np.geomspace(1, 30, len(x))))

    unaware = QCOMOptimizer(box, n_calls=1500, random_state=0, settings=AutoSettings(noisy=False))
    while not stopper(unaware.run(bowl)):
        assert len(unaware.Xi) < 1500
    unaware.run(bowl, len(box) + 1)  # The trace shows a generation once it has closed.
    trace, tripped = unaware._strategy.result().trace, len(unaware.Xi) - len(box) - 1
    assert trace["phase"][trace["nfev"] < tripped][-1] == "polish"

    def is_well_past(result):
        return len(result.x_iters) == tripped + 50

    result, _ = minimize(bowl, box, 1500, callback=[stopper, is_well_past], settings=settings)
    assert is_well_past(result)


def test_the_test_for_noise_does_not_trip_a_delta_stopper():
    """The values look like noise and the 10th is the best, so the latest point is asked again."""
    values = iter([*np.random.default_rng(0).random(9), *range(-1, -9, -1)])
    _, seen = minimize(lambda x: next(values), n_calls=13, callback=callbacks.DeltaXStopper(1e-9))
    assert len(seen) == 13
    assert any(a == b for a, b in itertools.pairwise(seen))


def test_verbose(capsys):
    minimize(n_calls=3, x0=SHIFT, verbose=True)
    printed = capsys.readouterr().out
    assert printed.count("Current minimum: 0.0000") == 3
    assert "provided point" in printed


@pytest.mark.slow
def test_space_constraint_from_a_forbidden_centre():
    def allowed(x):
        return x[0] + x[1] >= 1.5  # The best allowed value is 2.

    result, seen = minimize(n_calls=80, space_constraint=allowed)
    assert len(seen) == 80
    assert all(map(allowed, seen))
    assert result.fun < 3


def test_a_narrow_constraint_that_comes_with_the_space():
    space = Space(BOX[:2], constraint=lambda x: x[0] > 4 and x[1] < -4)
    _, seen = minimize(sum, space, 10)
    assert all(map(space.constraint, seen))


@pytest.mark.long
@pytest.mark.parametrize("dimension", [(-3.0, 3.0), (-1e18, 1e18)])
def test_a_constraint_that_allows_only_a_corner_next_to_the_centre(dimension):
    def allowed(x):
        return all(0 < each <= 1 for each in x)

    result, seen = minimize(
        lambda x: np.square(np.subtract(x, 0.7)).sum(),
        [dimension] * 8,
        100,
        space_constraint=allowed,
    )
    assert all(map(allowed, seen))
    assert len(set(map(tuple, seen))) >= 100 - 2  # two tests for noise
    assert result.fun < result.func_vals[0] / 4


def test_the_few_allowed_points_of_a_grid_are_each_tried_once():
    options = {"space_constraint": lambda x: x[0] == x[1], "settings": AutoSettings(noisy=False)}
    _, seen = minimize(sum, [(0, 11)] * 2, 12, **options)
    assert sorted(seen) == [[i, i] for i in range(12)]


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e12, 1e18, 1e308])
def test_bounds_that_mean_none(size):
    result, _ = minimize(dimensions=[(-size, size)] * 4, n_calls=80, x0=[1.0] * 4)
    assert result.fun < 0.01


@pytest.mark.long
@pytest.mark.parametrize("settings", [None, AutoSettings(noisy=True)])
def test_under_noise_the_recommendation_beats_the_luckiest_point(settings):
    rng = np.random.default_rng(0)
    results = [
        minimize(
            lambda x: sphere(x) + rng.normal(), n_calls=600, settings=settings, random_state=i
        )[0]
        for i in range(7)
    ]
    assert all(result.noisy for result in results)
    assert np.less(*np.median([[sphere(r.recommended_x), sphere(r.x)] for r in results], axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_a_failed_evaluation_is_never_the_best(failure):
    result, seen = minimize(lambda x: failure if x[0] <= 0 else sphere(x), n_calls=80)
    assert result.fun == sphere(result.x) < 0.05
    assert (result.func_vals == np.inf).sum() == sum(x[0] <= 0 for x in seen) > 0


def test_a_run_in_which_everything_failed():
    result, _ = minimize(lambda x: np.nan)
    assert (result.x, result.fun, result.models) == (None, np.inf, [])


@pytest.mark.parametrize(
    ("dimensions", "n_calls"), [([(0.0, 1.0)], 20), (BOX, 1), ([["a"]], 3), ([(0, 1)], 20)]
)
def test_tiny_problems_with_a_constant_objective(dimensions, n_calls):
    result, seen = minimize(lambda x: np.array(1), dimensions, n_calls)
    assert (len(seen), result.fun) == (n_calls, 1)


def test_paper_settings_stay_in_the_box():
    result, seen = minimize(n_calls=400, settings=PaperSettings(0.5, k_max=10))
    assert np.abs(seen).max() <= 5
    assert result.fun < 0.05


@pytest.mark.parametrize(
    "host", [skopt.gp_minimize, skopt.forest_minimize, skopt.gbrt_minimize, skopt.dummy_minimize]
)
def test_every_argument_of_skopts_minimizers_is_accepted_with_one_warning(host):
    parameters = list(inspect.signature(host).parameters.values())[2:]
    defaults = {parameter.name: copy.copy(parameter.default) for parameter in parameters}
    with pytest.warns(UserWarning, match="ignores.*initial_point_generator") as caught:
        _, seen = minimize(**{**defaults, "n_calls": 30, "random_state": 0})
    assert [warning.filename for warning in caught] == [__file__]
    assert seen == minimize()[1]


def test_an_objective_that_also_returns_its_time():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result, _ = minimize(lambda x: (sphere(x), 9), acq_func="EIps", x0=[SHIFT], y0=[(-1, 9)])
    assert result.func_vals.tolist() == [-1] + [sphere(x) for x in result.x_iters[1:]]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dimensions": []}, ValueError, "dimensions is empty"),
        ({"dimensions": {"a": (0, 1)}}, TypeError, "dimensions is {'a'"),
        ({"dimensions": [(1.0, 0.0)]}, ValueError, "lower bound 1.0 has to be less"),
        ({"dimensions": [Real(0, np.inf, name="a")]}, ValueError, "'a'.*inf.*finite"),
        ({"n_calls": 0}, ValueError, "n_calls=0"),
        ({"n_calls": 1, "x0": [SHIFT, SHIFT]}, ValueError, "n_calls is 1, too few for the 2"),
        ({"x0": [SHIFT, [0, 0, 9, 0]]}, ValueError, r"x0 has X_2 = 9, outside its bounds"),
        ({"x0": [0, 0, np.nan, 0]}, ValueError, r"x0 has X_2 = nan"),
        ({"x0": [0, 0]}, ValueError, r"x0.*\[0, 0\].*4 dimensions"),
        ({"x0": [0, 0, "a", 0]}, ValueError, "x0.*'a' is no value of dimension 'X_2'"),
        ({"x0": 3}, TypeError, "x0 is 3"),
        ({"x0": SHIFT, "space_constraint": lambda x: x[0] < 0}, ValueError, "x0.*forbids"),
        ({"x0": [SHIFT], "y0": [1, 2]}, ValueError, "x0 has 1 points and y0 has 2"),
        ({"y0": [1]}, ValueError, "x0 has 0 points and y0 has 1"),
        ({"space_constraint": True}, TypeError, "space_constraint is True"),
        ({"settings": {}}, TypeError, "settings={}"),
        ({"n_call": 5}, TypeError, "unexpected keyword argument 'n_call'"),
    ],
)
def test_bad_input_is_named_before_any_evaluation(options, error, message):
    with pytest.raises(error, match=message):
        minimize(lambda x: pytest.fail("evaluated"), **options)


def test_a_nan_bound():
    # skopt warns that such a dimension differs from itself.
    with pytest.warns(UserWarning, match="inferred"), pytest.raises(ValueError, match=r"'a'.*NaN"):
        minimize(dimensions=[Real(np.nan, 1, name="a")])


@pytest.mark.parametrize("value", [None, "1.0", [1.0, 2.0], [1, [2]], 1j])
def test_an_objective_that_returns_no_number(value):
    with pytest.raises(ValueError, match=r"func\(\[.*\]\) returned .*one number"):
        minimize(lambda x: value)


def test_a_dimension_of_ours_is_refused_with_the_name_of_skopt_s():
    with pytest.raises(TypeError, match=r"pass skopt\.space\.Real in its place"):
        qcom_minimize(sum, [qcom_adapters.Real(0, 1)], n_calls=3)


def test_the_result_says_what_to_expect():
    exact, _ = minimize(n_calls=15)
    assert (exact.recommended_fun, exact.standard_error) == (exact.fun, 0)
    rng, misses, counts = np.random.default_rng(0), [], []
    for seed in range(3):
        result, seen = minimize(lambda x: sphere(x) + rng.normal(), n_calls=30, random_state=seed)
        error = result.recommended_fun - sphere(result.recommended_x)
        misses.append(abs(error) / result.standard_error)
        counts.append(seen.count(result.recommended_x))
        assert result.fun == min(result.func_vals)
    assert np.median(misses) < 2
    assert np.median(counts) >= 3
