"""Cross-validation of one batch of candidates after another, through failures.

scikit-learn raises when every fit of a batch fails, and forgets the batch. A grid search has one
batch, so that means that nothing works; in a sequential search it is just one bad candidate.
For the same reason it would repeat its warnings about the results after every batch.
"""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection._search import BaseSearchCV

# scikit-learn's error has no class of its own.
_ALL_FITS_FAILED = re.compile(r"\s*All the \d+ fits failed")
# The module that formats the results, and warns of scores that are not finite.
_FORMATTER = BaseSearchCV.__module__


class _FixedFolds:
    """A splitter's first folds, for every batch: one that shuffles would draw others each time."""

    def __init__(self, splitter: Any) -> None:
        self._splitter = splitter
        self._folds: list[Any] = []

    def split(self, *data: Any, **params: Any) -> list[Any]:
        self._folds = self._folds or list(self._splitter.split(*data, **params))
        return self._folds


class CVLog:
    """Scores candidates for a search, and in the end completes its `cv_results_`."""

    def __init__(self, search: Any, evaluate_candidates: Callable[..., dict[str, Any]]) -> None:
        self._search = search
        self._evaluate_candidates = evaluate_candidates
        # A number of folds, or a list of them, gives the same folds each time as it is.
        self._folds = _FixedFolds(search.cv) if hasattr(search.cv, "split") else None
        self._candidates: list[dict[str, Any]] = []
        self._recorded: list[bool] = []
        self._results: dict[str, Any] = {}
        self._failure: Exception | None = None
        self._partial_failures: list[str] = []  # of the batches in which only some fits failed
        self._held: list[warnings.WarningMessage] = []  # about the latest table of results

    def scores(self, candidates: list[dict[str, Any]], advice: str, **keywords: Any) -> list[float]:
        """Each candidate's mean test score in the metric that leads the search.

        `advice` is added to the message if a fit fails.
        """
        try:
            with self._holding_warnings(advice):
                self._results = self._evaluate_candidates(candidates, self._folds, **keywords)
        except Exception as error:
            if advice and len(error.args) == 1:
                error.args = (f"{error.args[0]}{advice}",)
            is_failed_batch = isinstance(error, ValueError) and _ALL_FITS_FAILED.match(str(error))
            if self._search.error_score == "raise" or not is_failed_batch:
                raise
            self._failure = error
            recorded, scores = False, [self._search.error_score] * len(candidates)
        else:
            column = self._results[f"mean_test_{self._leading_metric()}"]
            recorded, scores = True, list(column[-len(candidates) :])
        self._candidates += candidates
        self._recorded += [recorded] * len(candidates)
        return scores

    @contextmanager
    def _holding_warnings(self, advice: str = "") -> Iterator[None]:
        """Keep scikit-learn's warnings about the results for `finish`, and pass on all others."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", FitFailedWarning)
                warnings.filterwarnings("always", module=_FORMATTER)
                yield
        finally:
            self._held = []
            for each in caught:
                if each.category is FitFailedWarning:
                    self._partial_failures.append(f"{each.message}{advice}")
                elif each.filename == inspect.getfile(BaseSearchCV):
                    self._held.append(each)
                else:
                    warnings.showwarning(each.message, each.category, each.filename, each.lineno)

    def finish(self) -> None:
        """Complete the results in place: scikit-learn keeps this very dict as `cv_results_`."""
        reports = []
        if self._failure is not None:
            if not self._results:
                raise self._failure
            reports.append(
                f"{self._recorded.count(False)} of {len(self._recorded)} candidates failed in "
                f"every fit, and score {self._search.error_score}. The last of them:{self._failure}"
            )
            with self._holding_warnings():
                self._results.update(self._with_failed_rows())
        if self._partial_failures:
            reports.append(
                f"Some fits failed in {len(self._partial_failures)} batches of candidates. "
                f"In the last of them:{self._partial_failures[-1]}"
            )
        if reports:
            warnings.warn("\n".join(reports), FitFailedWarning, stacklevel=2)
        for each in self._held:
            warnings.warn(each.message, stacklevel=2)
        for metric in self._metrics("train"):
            scores = np.nan_to_num(self._results[f"mean_train_{metric}"], nan=-np.inf)
            self._results[f"rank_train_{metric}"] = rankdata(-scores, method="min").astype(np.int32)

    def _metrics(self, kind: str) -> list[str]:
        prefix = f"mean_{kind}_"
        return [key.removeprefix(prefix) for key in self._results if key.startswith(prefix)]

    def _leading_metric(self) -> str:
        metrics, refit = self._metrics("test"), self._search.refit
        if len(metrics) == 1 or callable(refit):
            return metrics[0]
        if refit not in metrics:
            raise ValueError(
                f"refit is {refit!r}, but with several metrics it must name the one to optimize. "
                f"Pass one of {metrics}, or a function, under which the first is optimized."
            )
        return str(refit)

    def _with_failed_rows(self) -> dict[str, Any]:
        """The results as scikit-learn would have formatted them with every batch in."""
        results, error_score = self._results, self._search.error_score
        n_splits = sum(bool(re.match(r"split\d+_test_", key)) for key in results)
        n_splits //= len(self._metrics("test"))
        metrics = {kind: self._metrics(kind) for kind in ("test", "train")}
        fits = [
            {"fit_time": 0.0, "score_time": 0.0}
            | {
                f"{kind}_scores": {
                    name: results[f"split{split}_{kind}_{name}"][row] if recorded else error_score
                    for name in names
                }
                for kind, names in metrics.items()
            }
            for row, recorded in zip(np.cumsum(self._recorded) - 1, self._recorded, strict=True)
            for split in range(n_splits)
        ]
        complete: dict[str, Any] = self._search._format_results(self._candidates, n_splits, fits)
        for key in ("mean_fit_time", "std_fit_time", "mean_score_time", "std_score_time"):
            complete[key][self._recorded] = results[key]
        return complete
