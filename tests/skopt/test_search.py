import inspect
import pickle
import threading
import warnings
from collections import Counter

import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.datasets import load_wine
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from skopt import BayesSearchCV
from skopt.callbacks import CheckpointSaver
from skopt.space import Categorical, Integer, Real

from qcom_adapters import AutoSettings
from qcom_adapters.skopt import QCOMSearchCV

X, Y = load_wine(return_X_y=True)
SVM = Pipeline([("scale", StandardScaler()), ("model", SVC())])
SVM_SPACE = {"model__C": Real(1e-3, 1e2, "log-uniform"), "model__gamma": (1e-3, 1e2, "log-uniform")}
LINE = {"a": (-5.0, 5.0)}


class Bowl(BaseEstimator):
    """Costs nothing to fit, scores best at a = 2, and fails to fit where a <= fails_below."""

    def __init__(self, a=0.0, other=None, fails_below=-np.inf):
        self.a, self.other, self.fails_below = a, other, fails_below

    def fit(self, X, y, bonus=0.0):
        if self.a <= self.fails_below:
            raise RuntimeError("a is too small")
        self.bonus_ = bonus
        return self

    def score(self, X, y):
        return self.bonus_ - (self.a - 2) ** 2


def search(estimator=None, spaces=LINE, **options):
    options = {"n_iter": 20, "cv": 2, "random_state": 0, **options}
    return QCOMSearchCV(Bowl() if estimator is None else estimator, spaces, **options)


def assert_same_results(results, expected):
    assert set(expected) <= set(results)
    for key in (key for key in expected if "time" not in key):
        np.testing.assert_array_equal(results[key], expected[key], err_msg=key)


def as_grid(fitted, **options):
    """scikit-learn's own search over the same candidates."""
    grid = [{k: [v] for k, v in params.items()} for params in fitted.cv_results_["params"]]
    return GridSearchCV(fitted.estimator, grid, cv=2, **options).fit(X, Y)


def test_a_pipeline_is_tuned_and_refitted():
    fitted = search(SVM, SVM_SPACE, n_iter=25).fit(X, Y)
    assert fitted.best_score_ == fitted.cv_results_["mean_test_score"].max() > 0.95
    assert fitted.best_params_["model__C"] == fitted.best_estimator_["model"].C
    assert (fitted.predict(X) == Y).mean() == fitted.score(X, Y) > 0.95
    (result,) = fitted.optimizer_results_
    assert result.fun == -fitted.best_score_
    assert result.space.dimension_names == ["model__C", "model__gamma"]
    assert SVM_SPACE["model__C"].name is None
    assert (pickle.loads(pickle.dumps(fitted)).predict(X) == fitted.predict(X)).all()


def test_the_arguments_and_their_defaults_are_those_of_bayes_search():
    ours, theirs = (
        {name: each.default for name, each in inspect.signature(kind).parameters.items()}
        for kind in (QCOMSearchCV, BayesSearchCV)
    )
    assert ours == {**theirs, "settings": None, "racing": False}


def test_cv_results_are_those_of_a_grid_search_in_batches_that_do_not_divide_n_iter():
    fitted = search(n_iter=11, n_points=4, return_train_score=True).fit(X, Y)
    assert len(fitted.cv_results_["params"]) == 11
    assert_same_results(fitted.cv_results_, as_grid(fitted, return_train_score=True).cv_results_)
    assert fitted.cv_results_["rank_train_score"][fitted.best_index_] == 1


def test_a_list_of_spaces_with_estimators_as_categories():
    tree = {"model": [DecisionTreeClassifier(random_state=0)], "model__max_depth": Integer(1, 6)}
    fitted = search(SVM, [(tree, 3), SVM_SPACE], n_iter=4).fit(X, Y)
    tried = fitted.cv_results_["params"]
    assert [set(params) for params in tried] == [set(tree)] * 3 + [set(SVM_SPACE)] * 4
    assert type(tried[0]["model__max_depth"]) is int
    assert (fitted.total_iterations, len(fitted.optimizer_results_)) == (7, 2)
    assert not hasattr(tree["model"][0], "tree_")


def test_tuples_and_none_reach_the_estimator_as_given():
    categories = [(8,), (8, 8), None]
    fitted = search(spaces={"other": Categorical(categories)}, n_iter=9).fit(X, Y)
    assert {params["other"] for params in fitted.cv_results_["params"]} == set(categories)


def test_n_jobs_changes_nothing_and_a_callback_need_not_pickle():
    lock, options = threading.Lock(), {"n_iter": 4, "n_points": 2}
    with joblib.parallel_config(backend="multiprocessing"):
        parallel = search(SVM, SVM_SPACE, n_jobs=2, **options)
        parallel.fit(X, Y, callback=lambda result: lock.locked())
    serial = search(SVM, SVM_SPACE, **options).fit(X, Y)
    assert_same_results(parallel.cv_results_, serial.cv_results_)


def near(target):
    return lambda estimator, X, y: -abs(estimator.a - target)


def two_metrics(estimator, X, y):
    return {"left": near(-3)(estimator, X, y), "right": near(3)(estimator, X, y)}


@pytest.mark.parametrize(
    ("scoring", "refit", "target"),
    [({"left": near(-3), "right": near(3)}, "right", 3), (two_metrics, "left", -3)],
)
def test_refit_names_the_metric_that_leads(scoring, refit, target):
    fitted = search(scoring=scoring, refit=refit, n_iter=30).fit(X, Y)
    assert fitted.best_params_["a"] == pytest.approx(target, abs=0.3)
    assert fitted.optimizer_results_[0].fun == -fitted.best_score_


def test_refit_false_or_a_function():
    assert not hasattr(search(n_iter=3, refit=False).fit(X, Y), "best_estimator_")
    assert search(n_iter=3, refit=lambda results: 2).fit(X, Y).best_index_ == 2


@pytest.mark.filterwarnings("ignore:One or more of the")
@pytest.mark.parametrize(
    "options",
    [
        {"error_score": np.nan},
        {"error_score": -99, "return_train_score": True},
        {"error_score": np.nan, "scoring": two_metrics, "refit": "right"},
    ],
)
def test_candidates_that_fail_every_fold_keep_their_rows(options):
    with pytest.warns(FitFailedWarning, match="a is too small") as caught:
        fitted = search(Bowl(fails_below=0.0), n_iter=15, **options).fit(X, Y)
    assert [warning.category for warning in caught].count(FitFailedWarning) == 1
    assert len(fitted.cv_results_["params"]) == 15
    assert fitted.best_params_["a"] > 0
    with pytest.warns(FitFailedWarning):
        grid = as_grid(fitted, **options)
    assert_same_results(fitted.cv_results_, grid.cv_results_)
    succeeded = fitted.cv_results_["param_a"].astype(float) > 0
    np.testing.assert_array_equal(fitted.cv_results_["mean_fit_time"] > 0, succeeded)


@pytest.mark.filterwarnings("ignore:One or more of the")
def test_a_last_space_that_fails_throughout():
    spaces = [LINE, {"fails_below": (8.0, 9.0)}]
    with pytest.warns(FitFailedWarning, match="3 of 6 candidates"):
        fitted = search(spaces=spaces, n_iter=3, error_score=np.nan).fit(X, Y)
    assert np.isnan(fitted.cv_results_["mean_test_score"]).tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize(
    ("error_score", "error"), [("raise", RuntimeError), (np.nan, ValueError), (0, ValueError)]
)
def test_a_search_in_which_every_fit_fails_raises(error_score, error):
    with pytest.raises(error, match="a is too small"):
        search(Bowl(fails_below=9.0), n_iter=3, error_score=error_score).fit(X, Y)


def test_clone_and_nested_cross_validation():
    inner = search(SVM, SVM_SPACE, n_iter=12, settings=AutoSettings(polish=False))
    assert clone(inner).settings == inner.settings
    assert is_classifier(inner)
    assert cross_val_score(inner, X, Y, cv=2).mean() > 0.9


def test_groups_and_fit_parameters_are_passed_on():
    groups = np.arange(len(Y)) % 2
    by_argument = search(n_iter=1, cv=GroupKFold(2)).fit(X, Y, groups=groups, bonus=7.0)
    by_constructor = search(n_iter=1, fit_params={"bonus": 7.0}).fit(X, Y)
    assert by_argument.best_estimator_.bonus_ == by_constructor.best_estimator_.bonus_ == 7


def test_a_callback_ends_the_current_space():
    fitted = search(spaces=[LINE, LINE]).fit(X, Y, callback=lambda r: len(r.x_iters) == 3)
    assert len(fitted.cv_results_["params"]) == 6


@pytest.mark.skipif(not hasattr(GridSearchCV, "set_callbacks"), reason="needs scikit-learn 1.9")
def test_scikit_learns_own_callbacks_see_every_fit():
    from sklearn.callback import FitCallback

    class TaskCounter(FitCallback):
        def __init__(self):
            self.begun, self.ended = Counter(), Counter()

        def setup(self, estimator, context):
            pass

        teardown = setup

        def on_fit_task_begin(self, estimator, context):
            self.begun[context.task_name] += 1

        def on_fit_task_end(self, estimator, context):
            self.ended[context.task_name] += 1

    counter = TaskCounter()
    search(n_iter=5, n_points=2).set_callbacks(counter).fit(X, Y)
    assert counter.begun == counter.ended
    assert (counter.ended["batch"], counter.ended["candidate-split-evaluation"]) == (3, 10)


def tried(fitted, name="a"):
    return [params[name] for params in fitted.cv_results_["params"] if name in params]


@pytest.mark.parametrize(
    "cv",
    [
        KFold(3, shuffle=True),
        ShuffleSplit(3, random_state=np.random.RandomState(0)),
        KFold(3, shuffle=True, random_state=0).split(X),
    ],
)
def test_every_batch_meets_the_same_folds(cv):
    fitted = search(cv=cv, n_iter=4, scoring=lambda estimator, X, y: X.sum()).fit(X, Y)
    for split in range(3):
        assert len(set(fitted.cv_results_[f"split{split}_test_score"])) == 1
    assert fitted.cv is cv


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (Categorical(np.arange(5)), int),
        (np.arange(5), int),
        (np.logspace(0, 1, 4), float),
        (np.array(["x", "y"]), str),
    ],
)
def test_numpys_categories_arrive_as_pythons_own(values, kind):
    fitted = search(spaces={"other": values}, n_iter=2).fit(X, Y)
    assert type(fitted.best_params_["other"]) is kind


def test_a_callback_can_read_the_optimizers():
    running, seen = search(spaces=[LINE, LINE], n_iter=2), []

    def look(result):
        seen.append(
            [*(len(each.Xi) for each in running.optimizers_), len(running.optimizer_results_)]
        )

    running.fit(X, Y, callback=look)
    assert seen == [[1, 0, 0], [2, 0, 0], [2, 1, 1], [2, 2, 1]]


def test_a_space_paired_with_0_is_skipped():
    fitted = search(spaces=[({"other": (0, 9)}, 0), (LINE, 3)]).fit(X, Y)
    assert (len(tried(fitted)), tried(fitted, "other"), fitted.total_iterations) == (3, [], 3)
    assert [len(result.x_iters) for result in fitted.optimizer_results_] == [0, 3]


class Pairs:
    """A distribution with nothing but `rvs`."""

    def rvs(self, random_state):
        return (8, int(random_state.randint(1, 4)))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (stats.randint(2, 6), [2, 3, 4, 5]),
        (stats.randint(2, 3), [2]),
        (stats.bernoulli(0.3), [0, 1]),
        (stats.rv_discrete(values=([1, 4, 9], [0.2, 0.3, 0.5])), [1, 4, 9]),
        (Pairs(), [(8, 1), (8, 2), (8, 3)]),
        (range(2, 6), [2, 3, 4, 5]),
        (range(30, 0, -10), [10, 20, 30]),
        (range(7, 8), [7]),
        ([None, 5], [None, 5]),
        ((None, 5), [None, 5]),
        ([(8,), (8, 8)], [(8,), (8, 8)]),
        (["balanced", {0: 1, 1: 5}], ["balanced", {0: 1, 1: 5}]),
        ([{0: 1}, {0: 2}, None], [{0: 1}, {0: 2}, None]),
        ([[1, 2], [3]], [[1, 2], [3]]),
        ([1, np.inf], [1, np.inf]),
        ((-np.inf, 0.5), [-np.inf, 0.5]),
        ([np.nan, 0], [np.nan, 0]),
        (np.array([0.0, np.nan]), [np.nan, 0.0]),
        ((5, 3), [3, 5]),
        ([2.0, 1.0], [1.0, 2.0]),
        ((4, 4), [4, 4]),
    ],
)
def test_randomized_searchs_discrete_values_are_each_tried(values, expected):
    fitted = search(spaces={"other": values}, n_iter=len(expected)).fit(X, Y)
    assert sorted(map(repr, tried(fitted, "other"))) == sorted(map(repr, expected))


@pytest.mark.parametrize(
    ("distribution", "bounds", "prior"),
    [
        (stats.uniform(1, 4), (1, 5), "uniform"),
        (stats.uniform(loc=-2, scale=3), (-2, 1), "uniform"),
        (stats.loguniform(1e-4, 10), (1e-4, 10), "log-uniform"),
        (stats.reciprocal(1, 2), (1, 2), "log-uniform"),
        (stats.expon(scale=100), (0.1, 690.8), "log-uniform"),
        (stats.lognorm(1), (0.0455, 21.98), "log-uniform"),
        (stats.norm(10, 1), (6.91, 13.09), "uniform"),
    ],
)
def test_a_continuous_distribution_gives_the_range_and_the_scale(distribution, bounds, prior):
    fitted = clone(search(spaces={"a": distribution}, n_iter=1)).fit(X, Y)
    (dimension,) = fitted.optimizer_results_[0].space
    assert (dimension.bounds, dimension.prior) == (pytest.approx(bounds, rel=1e-3), prior)


def test_the_end_of_a_uniform_distribution_is_not_tried():
    fitted = search(spaces={"a": stats.uniform(0, 4)}, scoring=near(-1), n_iter=30).fit(X, Y)
    assert 0 < min(tried(fitted)) < 0.1


def test_a_list_of_numbers_is_searched_in_its_order():
    values = np.random.default_rng(0).permutation(np.linspace(-50, 50, 1001))
    fitted = search(spaces={"a": values}, n_iter=20).fit(X, Y)
    assert np.sort(np.abs(np.subtract(tried(fitted, "a"), 2)))[4] < 3.5  # unordered, about 12


def test_two_numbers_are_a_range_to_skopt_and_two_values_beside_a_distribution():
    with pytest.warns(UserWarning, match="inferred to Integer"):
        as_skopt = search(spaces={"other": [3, 9]}, n_iter=7).fit(X, Y)
    as_randomized = search(spaces={"other": [3, 9], "a": stats.uniform()}, n_iter=12).fit(X, Y)
    assert set(tried(as_skopt, "other")) == set(range(3, 10))
    assert set(tried(as_randomized, "other")) == {3, 9}


@pytest.mark.parametrize("scoring", [{"left": near(-3), "a_right": near(3)}, two_metrics])
def test_under_a_callable_refit_the_first_metric_leads(scoring):
    fitted = search(scoring=scoring, refit=lambda results: 1, n_iter=3).fit(X, Y)
    assert fitted.best_estimator_.a == tried(fitted)[1]
    led_by = -fitted.optimizer_results_[0].func_vals
    np.testing.assert_array_equal(led_by, fitted.cv_results_["mean_test_left"])


@pytest.mark.parametrize(
    "x0",
    [[1.5, "y"], [[1.5, "y"]], {"a": 1.5, "other": "y"}, [Bowl(1.5, "y").get_params()]],
)
def test_x0_is_scored_first_within_n_iter(x0):
    spaces = {"other": ["x", "y"], **LINE}
    fitted = search(spaces=spaces, n_iter=5, n_points=2, optimizer_kwargs={"x0": x0}).fit(X, Y)
    assert fitted.cv_results_["params"][0] == {"a": 1.5, "other": "y"}
    assert len(tried(fitted)) == 5


@pytest.mark.parametrize("x0", [[{0: 2}], [[{0: 2}]], [{"other": {0: 2}}]])
def test_x0_whose_category_is_a_dict(x0):
    fitted = search(spaces={"other": [{0: 1}, {0: 2}]}, n_iter=2, optimizer_kwargs={"x0": x0})
    assert tried(clone(fitted).fit(X, Y), "other") == [{0: 2}, {0: 1}]


@pytest.mark.parametrize(("distribution", "a"), [(stats.uniform(0, 1), 1.0), (stats.expon(), 0.0)])
def test_x0_may_lie_at_the_very_end_of_a_distribution(distribution, a):
    fitted = search(spaces={"a": distribution}, n_iter=3, optimizer_kwargs={"x0": [a]}).fit(X, Y)
    assert tried(fitted)[0] == a


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_saved_search_goes_on(tmp_path):
    saver = CheckpointSaver(tmp_path / "run.pkl")
    first = search(n_iter=2, scoring=near(1.234), optimizer_kwargs=saver.load()).fit(
        X, Y, callback=saver
    )
    second = search(n_iter=14, scoring=near(1.234), optimizer_kwargs=saver.load()).fit(X, Y)
    assert len(second.optimizers_[0].Xi) == 16
    assert len(set(tried(first) + tried(second))) == 16 - 1  # one is the test for noise
    assert second.best_score_ > first.best_score_


def test_a_saved_best_that_is_not_beaten_is_the_one_refitted():
    fitted = search(n_iter=3, optimizer_kwargs={"x0": [[0.0], [2.0]], "y0": [4, 0]}).fit(X, Y)
    assert (fitted.best_estimator_.a, fitted.best_score_, fitted.best_index_) == (2, 0, 3)


def test_each_saved_point_goes_to_its_own_space():
    spaces = [LINE, {**LINE, "other": ["x", "y"]}]
    first = search(spaces=spaces, n_iter=2).fit(X, Y).cv_results_
    saved = {"x0": first["params"], "y0": -first["mean_test_score"]}
    second = search(spaces=spaces, n_iter=1, optimizer_kwargs=saved).fit(X, Y)
    known = [point for optimizer in second.optimizers_ for point in optimizer.Xi[:2]]
    assert known == [list(params.values()) for params in first["params"]]


def test_optimizer_kwargs():
    kwargs = {"base_estimator": "RF", "space_constraint": lambda x: x[0] < -1}
    with pytest.warns(UserWarning, match="ignores base_estimator") as caught:
        fitted = search(spaces=[LINE, LINE], n_iter=5, optimizer_kwargs=kwargs).fit(X, Y)
    assert len(caught) == 1
    assert max(fitted.cv_results_["param_a"]) < -1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spaces": []}, r"search_spaces is \[\]"),
        ({"spaces": [(LINE,)]}, "search_spaces is"),
        ({"spaces": [LINE, {"a": 3}]}, r"search_spaces\['a'\] is 3"),
        ({"spaces": [(LINE, 0)]}, "n_iter=0"),
        ({"spaces": {"a": []}}, r"search_spaces\['a'\] is \[\]: it must hold"),
        ({"spaces": {"a": "abc"}}, r"search_spaces\['a'\] is 'abc'"),
        ({"spaces": {"a": (2.0, 1.0, "uniform")}}, "lower bound 2.0 has to be less"),
        ({"spaces": {"a": range(0, 10**12, 2)}}, "between 1 and 100,000 values"),
        ({"spaces": {"a": stats.uniform(0, -1)}}, "parameters are not valid"),
        ({"optimizer_kwargs": {"x0": [9.0]}}, "x0 has a = 9.0, outside"),
        ({"optimizer_kwargs": {"x0": {"b": 1}}}, r"x0 has no value for \['a'\]"),
        ({"optimizer_kwargs": {"x0": [[1], [2]], "y0": [1]}}, "x0 has 2 points and y0 has 1"),
        ({"optimizer_kwargs": {"x0": [[1]], "y0": [None]}}, "y0 holds None"),
        ({"optimizer_kwargs": {"x0": {"a": 9.0}, "y0": [1]}}, "x0 has a = 9.0, outside"),
        ({"optimizer_kwargs": {"y0": [1]}}, "x0 has 0 points"),
        ({"optimizer_kwargs": {"x0": [[1], [2]]}, "n_iter": 1}, "n_iter is 1, too few for the 2"),
        ({"n_points": 0}, "n_points=0"),
        ({"scoring": two_metrics, "refit": False}, "refit is False.*'left', 'right'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        search(**options).fit(X, Y)


def test_a_tuple_of_spaces_is_a_list_of_them():
    fitted = search(spaces=({"a": (0.0, 1.0)}, {"a": (2.0, 3.0)}), n_iter=2).fit(X, Y)
    assert [a > 1.5 for a in tried(fitted)] == [False, False, True, True]


def test_a_start_for_an_integer_reaches_the_estimator_as_one():
    options = {"spaces": {"a": stats.randint(0, 9)}, "optimizer_kwargs": {"x0": {"a": 2.0}}}
    first = search(n_iter=1, **options).fit(X, Y).cv_results_["params"][0]["a"]
    assert first == 2
    assert isinstance(first, int | np.integer)


def test_an_empty_space_is_the_estimator_as_it_is():
    options = {"optimizer_kwargs": {"space_constraint": lambda x: x[0] < 0}, "n_iter": 3}
    fitted = search(Bowl(a=2.0), [{}, LINE], **options).fit(X, Y)
    assert (fitted.best_params_, fitted.best_score_, fitted.total_iterations) == ({}, 0, 4)
    assert_same_results(fitted.cv_results_, as_grid(fitted).cv_results_)
    saved = {"x0": fitted.cv_results_["params"], "y0": -fitted.cv_results_["mean_test_score"]}
    resumed = search(Bowl(a=2.0), [{}, LINE], n_iter=1, optimizer_kwargs=saved).fit(X, Y)
    assert [len(optimizer.Xi) for optimizer in resumed.optimizers_] == [2, 4]
    assert search(spaces={}).fit(X, Y).cv_results_["params"] == [{}]


@pytest.mark.filterwarnings("ignore:Dimension .* was inferred")
@pytest.mark.parametrize("pair", [[0.5, 2], (0.5, 2)])
@pytest.mark.parametrize("error_score", ["raise", np.nan])
def test_a_fit_that_fails_between_two_listed_numbers_says_how_they_were_read(pair, error_score):
    options = {"n_iter": 1, "error_score": error_score}
    with pytest.raises(ValueError, match=r"read as a range.* 1.25 .*Categorical\(\[0.5, 2\]\)"):
        search(DecisionTreeClassifier(), {"min_samples_split": pair}, **options).fit(X, Y)


@pytest.mark.parametrize(
    ("default", "values", "middle"),
    [
        (None, range(2, 11), 6),
        ("scale", stats.loguniform(1e-4, 1), pytest.approx(0.01)),
        (0.0, Real(1, 3), 2),
        (np.nan, Real(1, 3), 2),
        (2.5, Integer(1, 9), 5),
        (None, [16, 1, 4], 4),
    ],
)
def test_a_default_outside_the_space_starts_from_the_middle(default, values, middle):
    start = {"x0": Bowl(a=1.5, other=default).get_params()}
    with pytest.warns(UserWarning, match="x0 has {'other': .*from the middle") as caught:
        fitted = search(spaces={**LINE, "other": values}, n_iter=1, optimizer_kwargs=start).fit(
            X, Y
        )
    assert fitted.cv_results_["params"] == [{"a": 1.5, "other": middle}]
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_start_goes_to_the_space_that_holds_it_before_it_is_moved():
    spaces, start = [{"a": (0.0, 1.0)}, {"a": (2.0, 3.0)}], {"x0": {"a": 2.25}}
    assert tried(search(spaces=spaces, n_iter=1, optimizer_kwargs=start).fit(X, Y)) == [0.5, 2.25]


class FailsOnOneFold(Bowl):
    def fit(self, X, y):
        warnings.warn("the estimator's own", DeprecationWarning, stacklevel=1)
        if self.a <= 0 and not y.any():
            raise RuntimeError("one class only")
        return super().fit(X, y)


def test_what_scikit_learn_says_of_the_results_is_said_once():
    cv = [(np.arange(5), np.arange(5, 9)), (np.arange(170), np.arange(170, 178))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = search(FailsOnOneFold(), n_iter=8, cv=cv, error_score=np.nan).fit(X, Y)
    assert np.isnan(fitted.cv_results_["mean_test_score"]).sum() > 1
    counts = Counter(each.category for each in caught)
    assert counts == {FitFailedWarning: 1, UserWarning: 1, DeprecationWarning: 17}


def test_scores_that_are_nan_give_one_warning():
    with pytest.warns(UserWarning, match="non-finite") as caught:
        search(n_iter=8, scoring=lambda model, X, y: model.a if model.a > 0 else np.nan).fit(X, Y)
    assert len(caught) == 1
