"""QCOMSearchCV(racing=True)."""

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.base import BaseEstimator
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, ShuffleSplit, cross_val_score

from qcom_adapters.skopt import QCOMSearchCV

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).normal(size=(20, 1))
Y, GROUPS = np.zeros(20), np.arange(20) % 5
FITS = []


class Bowl(BaseEstimator):
    """Scores best near a = 2. The rows differ far more than good candidates do."""

    def __init__(self, a=0.0, fails_below=-np.inf):
        self.a, self.fails_below = a, fails_below

    def fit(self, X, y):
        FITS.append(self.a)
        if self.a <= self.fails_below:
            raise RuntimeError("a is too small")
        return self

    def score(self, X, y):
        return 10 * X.mean() - (self.a - 2 - 0.01 * X.mean()) ** 2


def race(estimator=None, groups=None, **options):
    options = {"n_iter": 14, "cv": 5, "random_state": 0, "racing": True, **options}
    search = QCOMSearchCV(estimator or Bowl(), {"a": (-5.0, 5.0)}, **options)
    return search.fit(X, Y, **({} if groups is None else {"groups": groups}))


def splits(search, name="test_score"):
    columns = [search.cv_results_[f"split{fold}_{name}"] for fold in range(search.n_splits_)]
    return np.column_stack(columns)


def test_hopeless_candidates_skip_folds_rank_last_and_teach_the_search():
    FITS.clear()
    search = race(n_iter=20, refit=False, return_train_score=True)
    results, is_skipped = search.cv_results_, np.isnan(splits(search))
    is_stopped = is_skipped.any(axis=1)
    assert (search.n_splits_, search.cv, is_skipped.shape) == (5, 5, (20, 5))
    assert len(FITS) == (~is_skipped).sum() < 70
    np.testing.assert_array_equal(np.isnan(splits(search, "train_score")), is_skipped)
    np.testing.assert_array_equal(np.isnan(results["mean_test_score"]), is_stopped)
    assert set(results["rank_test_score"][is_stopped]) == {(~is_stopped).sum() + 1}
    assert (results["mean_fit_time"] > 0).all()
    assert search.best_params_["a"] == pytest.approx(2, abs=0.1)
    assert search.best_score_ == cross_val_score(Bowl(**search.best_params_), X, Y).mean()
    assert search.optimizer_results_[0].x == [search.best_params_["a"]]


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "cv", [GroupKFold(4), ShuffleSplit(3, random_state=0), LeaveOneOut(), [*KFold(3).split(X)]]
)
def test_any_splitter_races_on_its_own_folds(cv, routing):
    groups = GROUPS if isinstance(cv, GroupKFold) else None
    with sklearn.config_context(enable_metadata_routing=routing):
        search = race(cv=cv, groups=groups, n_iter=8)
    expected = cross_val_score(search.best_estimator_, X, Y, cv=cv, groups=groups)
    np.testing.assert_array_equal(splits(search)[search.best_index_], expected)
    assert np.isnan(splits(search)).any()


def test_the_metric_that_refit_names_decides_the_race():
    search = race(scoring={"other": lambda model, X, y: -model.a, "own": Bowl.score}, refit="own")
    np.testing.assert_array_equal(splits(search, "test_own"), splits(race()))
    np.testing.assert_array_equal(
        *(np.isnan(splits(search, f"test_{m}")) for m in ("other", "own"))
    )


def test_a_callable_refit_chooses_among_the_finished_candidates():
    search = race(refit=lambda results: int(np.argmax(results["mean_test_score"])))
    assert np.isnan(search.cv_results_["mean_test_score"][: search.best_index_]).any()
    assert search.cv_results_["rank_test_score"][search.best_index_] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("n_jobs", "n_points"), [(2, 1), (8, 1), (6, 3)])
def test_the_race_is_the_same_with_any_number_of_workers(n_jobs, n_points):
    with joblib.parallel_config("threading"):
        parallel = race(n_jobs=n_jobs, n_points=n_points)
    np.testing.assert_array_equal(splits(parallel), splits(race(n_points=n_points)))


def test_a_candidate_that_fails_costs_one_fit_once_two_have_finished():
    FITS.clear()
    with pytest.warns(FitFailedWarning), pytest.warns(UserWarning, match="non-finite"):
        search = race(Bowl(fails_below=-1), error_score=np.nan)
    assert search.best_params_["a"] == pytest.approx(2, abs=0.5)
    assert FITS.count([a for a in FITS if a <= -1][-1]) == 1


class Shaky(Bowl):
    """Its scores are noisy, as with no `random_state`."""

    def score(self, X, y):
        return super().score(X, y) + 0.3 * np.random.default_rng(len(FITS)).normal()


def test_under_noise_a_repeat_gets_all_its_folds_and_the_result_has_an_estimate():
    FITS.clear()
    search = race(Shaky(), n_iter=30, refit=False)
    (result,), tried = search.optimizer_results_, search.cv_results_["params"]
    repeats = [i for i, params in enumerate(tried) if params in tried[:i]][1:]  # after the test
    assert len(repeats) >= 2
    assert not np.isnan(splits(search)[repeats]).any()
    truth = (result.recommended_x[0] - 2) ** 2 - 10 * X.mean()
    assert abs(result.recommended_fun - truth) < 3 * result.standard_error < 0.6


def test_forecasts_for_a_candidate_that_is_stopped_twice_are_no_noise():
    space = {"a": [-4.0, -2.0, 0.0, 1.0, 2.0, 5.0]}
    search = QCOMSearchCV(Bowl(), space, n_iter=21, cv=5, random_state=0, racing=True).fit(X, Y)
    (result,) = search.optimizer_results_
    assert np.isnan(splits(search)[6:]).any()
    assert (result.noisy, result.standard_error) == (False, 0)
