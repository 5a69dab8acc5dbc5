"""The splitter that scikit-learn sees during a search. It deals out the folds round by round."""

from __future__ import annotations

from typing import Any

from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object


class Rounds:
    """The user's folds, drawn once: a splitter that shuffles would draw others for each batch.

    scikit-learn fits as many folds in every round as it was first told of. So a last round that is
    short is filled up with the last fold, which only keeps an idle worker busy.

    Args:
        most: The most folds of a round, or None for all.
    """

    def __init__(self, cv: Any, estimator: Any, most: int | None) -> None:
        self._cv, self._estimator, self._most = cv, estimator, most
        self._splits: list[Any] = []
        #: The number of all folds, and of those in a round.
        self.n_folds = self.size = 0
        #: The first fold of the present round.
        self.first = 0

    def get_n_splits(self, X: Any, y: Any = None, **params: Any) -> int:
        """Draw the folds, and return the size of a round."""
        splitter = check_cv(self._cv, y, classifier=is_classifier(self._estimator))
        self._splits = list(splitter.split(X, y, **params))
        self.n_folds = len(self._splits)
        if not self.n_folds:
            raise ValueError(f"cv={self._cv!r} gives no fold: pass a splitter, or a list of folds.")
        self.size = min(self._most or self.n_folds, self.n_folds)
        return self.size

    def split(self, *data: Any, **params: Any) -> list[Any]:
        """Return the present round's folds."""
        return [self._splits[min(self.first + i, self.n_folds - 1)] for i in range(self.size)]

    def get_metadata_routing(self) -> Any:
        """Ask for what the user's splitter asks for, such as `groups`."""
        return get_routing_for_object(self._cv)

    def __getstate__(self) -> dict[str, Any]:
        """scikit-learn sends the search along with every fit, and that needs no folds."""
        return {}
