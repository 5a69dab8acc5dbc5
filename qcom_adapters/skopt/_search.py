"""`QCOMSearchCV`, in the place of skopt's `BayesSearchCV`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state
from skopt.callbacks import check_callback
from skopt.space import Categorical, check_dimension
from skopt.utils import eval_callbacks

from qcom_adapters._checks import whole_number
from qcom_adapters.core.settings import Settings
from qcom_adapters.skopt._arguments import (
    ignore_surrogate_arguments,
    settings_for,
)
from qcom_adapters.skopt._cv_log import CVLog
from qcom_adapters.skopt._dimensions import Point, own_space
from qcom_adapters.skopt._optimizer import QCOMOptimizer


class QCOMSearchCV(BaseSearchCV):  # type: ignore[misc]
    """Cross-validated hyperparameter search with M-QCOM, a drop-in for `skopt.BayesSearchCV`.

    Parameters
    ----------
    estimator
        A scikit-learn estimator or pipeline.
    search_spaces
        A dict from parameter names to skopt dimensions, or a list of such dicts and of
        (dict, n_iter) pairs, which are searched in turn.
    optimizer_kwargs
        `space_constraint`, which gets the values in the order of their sorted names. skopt's
        surrogate arguments are ignored, with one warning.
    n_iter
        Candidates to try in each space.
    n_points
        Candidates to evaluate at once. `n_jobs` spreads their fits over processes.
    fit_params
        Passed to the estimator's `fit`, under those given to our `fit`.
    random_state
        None, a seed or a `RandomState`.
    settings
        `AutoSettings` (the default) or `PaperSettings`.
    iid
        Has no effect, as in skopt.
    scoring, n_jobs, refit, cv, verbose, pre_dispatch, error_score, return_train_score
        As in `GridSearchCV`. With several metrics, `refit` names the one to optimize.

    Attributes
    ----------
    optimizers_, optimizer_results_
        For each space, its `QCOMOptimizer` and its skopt result, whose values are negated scores.
        All the attributes of a fitted `GridSearchCV` are there too.
    """

    def __init__(
        self,
        estimator: Any,
        search_spaces: Any,
        optimizer_kwargs: Mapping[str, Any] | None = None,
        n_iter: int = 50,
        *,
        scoring: Any = None,
        fit_params: Mapping[str, Any] | None = None,
        n_jobs: int | None = 1,
        n_points: int = 1,
        iid: Any = "deprecated",
        refit: Any = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: int | np.random.RandomState | None = None,
        error_score: float | str = "raise",
        return_train_score: bool = False,
        settings: Settings | None = None,
    ) -> None:
        super().__init__(
            estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.search_spaces = search_spaces
        self.optimizer_kwargs = optimizer_kwargs
        self.n_iter = n_iter
        self.fit_params = fit_params
        self.n_points = n_points
        self.iid = iid
        self.random_state = random_state
        self.settings = settings

    @property
    def total_iterations(self) -> int:
        """How many candidates `fit` tries, over all spaces."""
        return sum(n_iter for _, n_iter in self._spaces())

    def fit(self, X: Any, y: Any = None, *, callback: Any = None, **params: Any) -> QCOMSearchCV:
        """Search, then refit the best candidate.

        `callback` is one or a list of skopt's callbacks. Each gets the current space's result
        after every batch, and ends the search of that space by returning a true value. `params`
        are as in `GridSearchCV.fit`, `groups` included.
        """
        ignored = dict(self.optimizer_kwargs or {})
        ignored.pop("space_constraint", None)
        ignored.pop("random_state", None)  # BayesSearchCV overrides it too.
        ignore_surrogate_arguments("QCOMSearchCV's optimizer_kwargs", ignored)
        self._callbacks = check_callback(callback)
        try:
            super().fit(X, y, **{**(self.fit_params or {}), **params})
        finally:
            self.__dict__.pop("_callbacks", None)
        return self

    def _run_search(
        self, evaluate_candidates: Callable[..., dict[str, Any]], *, callback_ctx: Any = None
    ) -> None:
        # Off the estimator, which scikit-learn pickles to its workers: they may hold a lock.
        callbacks = self.__dict__.pop("_callbacks")
        n_points = whole_number("n_points", self.n_points, 1)
        rng = check_random_state(self.random_state)
        plans = [
            (sorted(space), n_iter, self._optimizer(space, n_iter, rng, callbacks))
            for space, n_iter in self._spaces()
        ]
        log = CVLog(self, evaluate_candidates)
        n_batches = sum(len(range(0, n_iter, n_points)) for _, n_iter, _ in plans)
        with self._task(callback_ctx, "search", n_batches) as search_task:
            for names, n_iter, optimizer in plans:
                for done in range(0, n_iter, n_points):
                    points = optimizer.ask(min(n_points, n_iter - done))
                    candidates = [_as_params(names, optimizer, point) for point in points]
                    scores = self._scores(log, candidates, search_task)
                    result = optimizer.tell(points, [-score for score in scores])
                    if eval_callbacks(callbacks, result):
                        break
        log.finish()
        self.optimizers_ = [optimizer for _, _, optimizer in plans]
        self.optimizer_results_ = [optimizer.get_result() for optimizer in self.optimizers_]

    def _scores(self, log: CVLog, candidates: list[dict[str, Any]], parent: Any) -> list[float]:
        if parent is None:
            return log.scores(candidates)
        n_fits = len(candidates) * self.n_splits_
        with self._task(parent, "batch", n_fits, sequential_subtasks=False) as task:
            return log.scores(candidates, callback_ctx=task)

    @contextmanager
    def _task(self, parent: Any, name: str, size: int, **options: bool) -> Iterator[Any]:
        """A step for scikit-learn's own callbacks; None in releases that have none."""
        if parent is None:
            yield None
            return
        task = parent.subcontext(task_name=name, max_subtasks=size, **options)
        task.call_on_fit_task_begin(estimator=self)
        yield task
        task.call_on_fit_task_end(estimator=self)

    def _spaces(self) -> list[tuple[Mapping[str, Any], int]]:
        listed = (
            self.search_spaces if isinstance(self.search_spaces, list) else [self.search_spaces]
        )
        pairs = [each if isinstance(each, tuple) else (each, self.n_iter) for each in listed]
        if not pairs or not all(len(p) == 2 and isinstance(p[0], Mapping) and p[0] for p in pairs):
            raise ValueError(
                f"search_spaces is {self.search_spaces!r}. Pass a dict from parameter names to "
                "dimensions, or a list of such dicts and of (dict, n_iter) pairs, none empty."
            )
        return [(space, whole_number("n_iter", n_iter, 1)) for space, n_iter in pairs]

    def _optimizer(
        self, space: Mapping[str, Any], n_iter: int, rng: Any, callbacks: list[Any]
    ) -> QCOMOptimizer:
        names, dimensions = sorted(space), []
        for name in names:
            try:
                dimensions.append(check_dimension(space[name]))
            except ValueError as error:
                raise ValueError(
                    f"search_spaces[{name!r}] is {space[name]!r}: {error}. Pass a Real, Integer or "
                    "Categorical from skopt.space."
                ) from None
        named = own_space(dimensions, (self.optimizer_kwargs or {}).get("space_constraint"))
        named.dimension_names = [d.name or name for d, name in zip(named, names, strict=True)]
        settings = settings_for(callbacks, self.settings)
        return QCOMOptimizer(named, n_calls=n_iter, random_state=rng, settings=settings)


def _as_params(names: list[str], optimizer: QCOMOptimizer, point: Point) -> dict[str, Any]:
    """Python's own numbers, as in BayesSearchCV, and categories as they were given."""
    return {
        name: value if isinstance(dimension, Categorical) else np.asarray(value).item()
        for name, dimension, value in zip(names, optimizer.space, point, strict=True)
    }
