"""The fits of one round after another, through failures, and the `cv_results_` that they make.

scikit-learn raises when every fit of a round fails, and forgets the round. A grid search has one
round, so that means that nothing works; in a sequential search it is just one bad candidate.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection._search import BaseSearchCV

from qcom_adapters.skopt._rounds import Rounds

#: What scikit-learn knows of one fit: its scores and times.
Fit = dict[str, Any]

# scikit-learn's error has no class of its own.
_ALL_FITS_FAILED = re.compile(r"\s*All the \d+ fits failed")


class Candidate(NamedTuple):
    """Its parameters, and its fits so far in the order of the folds. None is one that failed."""

    params: dict[str, Any]
    fits: list[Fit | None]


class CVLog:
    """Fits candidates for a search, and in the end writes its `cv_results_`.

    `evaluate` is scikit-learn's own function, which must return all fits so far as "fits".
    """

    def __init__(self, search: Any, rounds: Rounds, evaluate: Callable[..., Fit]) -> None:
        self._search, self._rounds, self._evaluate = search, rounds, evaluate
        self.candidates: list[Candidate] = []
        self._results: dict[str, Any] = {}
        self._failure: Exception | None = None
        self._partial_failures: list[str] = []  # of the rounds in which only some fits failed

    def fit_round(self, candidates: list[Candidate], advice: str, **keywords: Any) -> None:
        """Give candidates that have come equally far their next folds.

        `advice` is added to the message if a fit fails.
        """
        rounds, count = self._rounds, len(candidates) * self._rounds.size
        rounds.first = len(candidates[0].fits)
        try:
            with self._holding_warnings(advice):
                self._results = self._evaluate([each.params for each in candidates], **keywords)
            fits = self._results["fits"][-count:]
        except Exception as error:
            if advice and len(error.args) == 1:
                error.args = (f"{error.args[0]}{advice}",)
            is_failed_round = isinstance(error, ValueError) and _ALL_FITS_FAILED.match(str(error))
            if self._search.error_score == "raise" or not is_failed_round:
                raise
            self._failure, fits = error, [None] * count
        for i, candidate in enumerate(candidates):
            candidate.fits.extend(fits[i * rounds.size : (i + 1) * rounds.size])
            del candidate.fits[rounds.n_folds :]

    def scores(self, candidate: Candidate) -> list[float]:
        """The candidate's test scores in the metric that leads the search."""
        failed = self._search.error_score
        scores = [failed if fit is None else fit["test_scores"] for fit in candidate.fits]
        return [each[self._leading(each)] if isinstance(each, dict) else each for each in scores]

    def finish(self) -> None:
        """Write the results in place: scikit-learn keeps this very dict as `cv_results_`."""
        if self._failure is not None and not self._results:
            raise self._failure
        self._warn_of_failures()
        n_folds, example = self._rounds.n_folds, self._results.pop("fits")[0]
        # Skipped folds stand in as zeros, or scikit-learn would warn of scores that are not finite.
        failed, skipped = _fit_like(example, self._search.error_score), _fit_like(example, 0.0)
        fits = [
            [fit or failed for fit in each.fits] + [skipped] * (n_folds - len(each.fits))
            for each in self.candidates
        ]
        params, results = [each.params for each in self.candidates], self._results
        flat = [fit for row in fits for fit in row]
        results.update(BaseSearchCV._format_results(self._search, params, n_folds, flat))
        n_done = np.array([len(each.fits) for each in self.candidates])
        for name in ("fit_time", "score_time"):
            times = [[fit[name] for fit in row[:n]] for row, n in zip(fits, n_done, strict=True)]
            results[f"mean_{name}"][:] = list(map(np.mean, times))
            results[f"std_{name}"][:] = list(map(np.std, times))
        for name in [key.removeprefix("split0_") for key in results if key.startswith("split0_")]:
            for fold in range(n_folds):
                results[f"split{fold}_{name}"][n_done <= fold] = np.nan
            is_stopped, mean = n_done < n_folds, results[f"mean_{name}"]
            mean[is_stopped] = results[f"std_{name}"][is_stopped] = np.nan
            ranks = rankdata(np.where(np.isnan(mean), np.inf, -mean), method="min")
            results[f"rank_{name}"] = ranks.astype(np.int32)

    @contextmanager
    def _holding_warnings(self, advice: str) -> Iterator[None]:
        """Keep the warnings about failed fits for `finish`, and pass on all others."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", FitFailedWarning)
                yield
        finally:
            for each in caught:
                if each.category is FitFailedWarning:
                    self._partial_failures.append(f"{each.message}{advice}")
                else:
                    warnings.showwarning(each.message, each.category, each.filename, each.lineno)

    def _warn_of_failures(self) -> None:
        reports = []
        if self._failure is not None:
            count = sum(None in each.fits for each in self.candidates)
            where = "every fit" if self._rounds.size == self._rounds.n_folds else "a fit"
            reports.append(
                f"{count} of {len(self.candidates)} candidates failed in {where}, "
                f"and score {self._search.error_score}. The last of them:{self._failure}"
            )
        if self._partial_failures:
            reports.append(
                f"Some fits failed in {len(self._partial_failures)} batches of candidates. "
                f"In the last of them:{self._partial_failures[-1]}"
            )
        if reports:
            warnings.warn("\n".join(reports), FitFailedWarning, stacklevel=3)

    def _leading(self, scores: dict[str, float]) -> str:
        metrics, refit = list(scores), self._search.refit
        if len(metrics) == 1 or callable(refit):
            return metrics[0]
        if refit not in metrics:
            raise ValueError(
                f"refit is {refit!r}, but with several metrics it must name the one to optimize. "
                f"Pass one of {metrics}, or a function, under which the first is optimized."
            )
        return str(refit)


def _fit_like(example: Fit, score: Any) -> Fit:
    """A fit that took no time, and has this score in each of the example's metrics."""
    fit: Fit = {**example, "fit_time": 0.0, "score_time": 0.0}
    for kind in example.keys() & {"test_scores", "train_scores"}:
        is_several = isinstance(example[kind], dict)
        fit[kind] = dict.fromkeys(example[kind], score) if is_several else score
    return fit
