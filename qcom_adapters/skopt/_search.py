"""`QCOMSearchCV`, in the place of skopt's `BayesSearchCV`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state
from skopt.callbacks import check_callback

from qcom_adapters._checks import flag, whole_number
from qcom_adapters.core import Settings
from qcom_adapters.skopt._arguments import asks_to_stop, ignore_surrogate_arguments, settings_for
from qcom_adapters.skopt._cv_log import Candidate, CVLog
from qcom_adapters.skopt._dimensions import Point
from qcom_adapters.skopt._optimizer import QCOMOptimizer
from qcom_adapters.skopt._race import Race
from qcom_adapters.skopt._rounds import Rounds
from qcom_adapters.skopt._search_spaces import counted_spaces, misread_pairs, skopt_spaces
from qcom_adapters.skopt._starts import begin, deal_starts

# The keys of optimizer_kwargs that draw no warning. BayesSearchCV overrides random_state too.
_KNOWN = ("space_constraint", "x0", "y0", "random_state")


class _Plan(NamedTuple):
    """The search of one space."""

    given: Mapping[str, Any]  # the space as the user wrote it
    optimizer: QCOMOptimizer
    n_iter: int
    first: list[Point]  # to be scored before any that the optimizer asks

    def params(self, point: Point) -> dict[str, Any]:
        """With Python's own numbers and strings in the place of NumPy's, as in BayesSearchCV."""
        values = [value.item() if isinstance(value, np.generic) else value for value in point]
        return dict(zip(sorted(self.given), values, strict=True)) if self.given else {}

    def advice(self, points: list[Point]) -> str:
        """What to add to the error if the fits of these points fail."""
        texts = (misread_pairs(self.given, self.optimizer.space, point) for point in points)
        return next(filter(None, texts), "")


class QCOMSearchCV(BaseSearchCV):  # type: ignore[misc]
    """Cross-validated hyperparameter search with M-QCOM, a drop-in for `skopt.BayesSearchCV`.

    Parameters
    ----------
    estimator
        A scikit-learn estimator or pipeline.
    search_spaces
        A dict from parameter names to skopt's dimensions, SciPy's distributions, ranges or
        lists. Or a list of such dicts and of (dict, n_iter) pairs, which are searched in turn.
        An empty dict is one candidate: the estimator as it is.
    optimizer_kwargs
        `space_constraint`, `x0` and `y0`, as in `qcom_minimize`. A point lists its values in the
        order of their sorted names; in `x0` it may also be a dict, whose values outside the space
        start from the middle. `y0` holds negated scores.
        skopt's surrogate arguments are ignored, with one warning.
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
    racing
        Whether to stop a candidate once its first folds show that it will not be the best. Its
        other folds and its mean are then NaN in `cv_results_`, and it ranks last.
    iid
        Has no effect, as in skopt.
    scoring, n_jobs, refit, cv, verbose, pre_dispatch, error_score, return_train_score
        As in `GridSearchCV`. With several metrics, `refit` names the one to optimize; if it is
        a function, the first metric is optimized.

    Attributes
    ----------
    optimizers_, optimizer_results_
        For each space, its `QCOMOptimizer` and its skopt result, whose values are negated scores.
        A candidate that was stopped has a forecast there.
        All the attributes of a fitted `GridSearchCV` are there too.
    """

    cv: Any
    racing = False  # as in a search that an earlier release pickled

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
        racing: bool = False,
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
        self.racing = racing

    @property
    def total_iterations(self) -> int:
        """How many candidates `fit` tries, over all spaces."""
        return sum(n_iter for _, n_iter in counted_spaces(self.search_spaces, self.n_iter))

    def fit(self, X: Any, y: Any = None, *, callback: Any = None, **params: Any) -> QCOMSearchCV:
        """Search, then refit the best candidate.

        `callback` is one or a list of skopt's callbacks. Each gets the current space's result
        after every batch, and ends the search of that space by returning a true value. `params`
        are as in `GridSearchCV.fit`, `groups` included.
        """
        self.optimizer_kwargs_ = dict(self.optimizer_kwargs or {})
        ignore_surrogate_arguments(
            "QCOMSearchCV's optimizer_kwargs",
            {name: value for name, value in self.optimizer_kwargs_.items() if name not in _KNOWN},
        )
        n_points = whole_number("n_points", self.n_points, 1)
        # A round of the race has one fold, or as many as keep the workers busy.
        most = max(effective_n_jobs(self.n_jobs) // n_points, 1)
        rounds = Rounds(self.cv, self.estimator, most if flag("racing", self.racing) else None)
        self._callbacks = check_callback(callback)
        given, self.cv = self.cv, rounds
        try:
            super().fit(X, y, **{**(self.fit_params or {}), **params})
        finally:
            self.cv, _ = given, self.__dict__.pop("_callbacks", None)
        self.n_splits_ = rounds.n_folds
        return self

    def _format_results(self, params: Any, n_splits: int, out: list[Any], *more: Any) -> Any:
        """Hand the fits to `CVLog`, which makes the table once, at the end."""
        return {"fits": out}

    def _select_best_index(self, refit: Any, refit_metric: str, results: dict[str, Any]) -> Any:
        """Show a callable `refit` only the candidates with a mean, since `argmax` picks a NaN."""
        means = next(column for key, column in results.items() if key.startswith("mean_test_"))
        rows = np.flatnonzero(~np.isnan(means))
        if not (self.racing and callable(refit) and len(rows)):
            return super()._select_best_index(refit, refit_metric, results)
        shown = {key: column[rows] for key, column in results.items() if key != "params"}
        shown["params"] = [results["params"][row] for row in rows]
        return int(rows[super()._select_best_index(refit, refit_metric, shown)])

    def _run_search(
        self, evaluate_candidates: Callable[..., dict[str, Any]], *, callback_ctx: Any = None
    ) -> None:
        # Off the estimator, which scikit-learn pickles to its workers: they may hold a lock.
        callbacks = self.__dict__.pop("_callbacks")
        n_points, rounds = int(self.n_points), self.cv
        plans = self._plans(callbacks)
        self.optimizers_ = [plan.optimizer for plan in plans]
        self.optimizer_results_: list[Any] = []
        log = CVLog(self, rounds, evaluate_candidates)
        # One more for each saved search, whose best may have to be scored again.
        n_batches = sum(-(-p.n_iter // n_points) + bool(p.optimizer.Xi) for p in plans)
        n_rounds = -(-rounds.n_folds // rounds.size)
        with self._task(callback_ctx, "search", n_batches * n_rounds) as task:
            for plan in plans:
                optimizer, saved = plan.optimizer, plan.optimizer.get_result()
                race = Race(rounds.n_folds, self.racing)
                for done in range(0, plan.n_iter, n_points):
                    size = min(n_points, plan.n_iter - done)
                    points = plan.first[done : done + size]
                    points += [optimizer.ask() for _ in range(size - len(points))]
                    result = optimizer.tell(points, self._losses(log, race, plan, points, task))
                    if asks_to_stop(callbacks, result):
                        break
                self.optimizer_results_.append(optimizer.get_result())
                if saved.fun < min(optimizer.yi[len(saved.x_iters) :], default=np.inf):
                    # The saved best needs a row in cv_results_, or a worse one is refitted.
                    self._losses(log, Race(rounds.n_folds, False), plan, [saved.x], task)
        log.finish()

    def _plans(self, callbacks: list[Any]) -> list[_Plan]:
        """Everything is checked here, before the first fit."""
        given, counts = zip(*counted_spaces(self.search_spaces, self.n_iter), strict=True)
        options, rng = self.optimizer_kwargs_, check_random_state(self.random_state)
        spaces = skopt_spaces(given, options.get("space_constraint"))
        starts = deal_starts(options.get("x0"), options.get("y0"), given, spaces)
        settings, plans = settings_for(callbacks, self.settings), []
        for written, space, n_iter, (x0, y0) in zip(given, spaces, counts, starts, strict=True):
            optimizer, first = begin(
                space, x0, y0, "n_iter", n_iter, random_state=rng, settings=settings
            )
            plans.append(_Plan(written, optimizer, n_iter, first))
        return plans

    def _losses(
        self, log: CVLog, race: Race, plan: _Plan, points: list[Point], parent: Any
    ) -> list[float]:
        """Fit a batch round by round, until each candidate has all folds or is stopped."""
        batch = running = [Candidate(plan.params(point), []) for point in points]
        log.candidates += batch
        optimizer = plan.optimizer
        keys = [optimizer._codec.encode(point, "x").tobytes() for point in points]
        earlier = list(map(race.first_losses.get, keys))
        # A repeat tests for noise, or measures it. Stopped when it does badly, it would do neither.
        is_noisy, lowest = optimizer._strategy.noisy, min(optimizer.yi, default=np.inf)
        spared = {
            id(candidate)
            for candidate, y in zip(batch, earlier, strict=True)
            if y is not None and (is_noisy or y == lowest)
        }
        for first in range(0, self.cv.n_folds, self.cv.size):
            n_fits = len(running) * self.cv.size
            with self._task(parent, "batch", n_fits, sequential_subtasks=False) as task:
                keywords = {} if task is None else {"callback_ctx": task}
                log.fit_round(running, plan.advice(points), **keywords)
            going_on = []
            for candidate in running:
                # Judged after every fold, so that the search is the same with any n_jobs.
                scores = log.scores(candidate)
                stops = (
                    n for n in range(first + 1, len(scores) + 1) if race.should_stop(scores[:n])
                )
                if (stop := next(stops, None)) is None or id(candidate) in spared:
                    going_on.append(candidate)
                else:
                    del candidate.fits[stop:]
            if not (running := going_on):
                break
        losses = race.losses(list(map(log.scores, batch)))
        for key, loss in zip(keys, losses, strict=True):
            race.first_losses.setdefault(key, loss)
        # A forecast that differs from a point's earlier value would pass for noise.
        return [
            loss if y is None or len(candidate.fits) >= self.cv.n_folds else y
            for candidate, loss, y in zip(batch, losses, earlier, strict=True)
        ]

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
