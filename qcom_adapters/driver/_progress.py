"""The progress bar."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np

from qcom_adapters._checks import flag
from qcom_adapters.core import QCOMStrategy


def wants_bar(progress: bool | None) -> bool:
    """Whether to show a bar. By default only a terminal or a notebook gets one, not a log."""
    if progress is not None:
        return flag("progress", progress)
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def shown(fun: Any) -> str:
    """Return a value, or a row of them, as short text."""
    text = ", ".join(f"{value:.6g}" for value in np.ravel(fun))
    return f"({text})" if np.ndim(fun) else text


class Bar:
    """Evaluations done, with the best value."""

    def __init__(self, strategy: QCOMStrategy) -> None:
        with warnings.catch_warnings():
            # In a notebook without ipywidgets tqdm warns, and then draws a good text bar.
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm

        self._strategy = strategy
        self._bar = tqdm(total=strategy.budget, initial=strategy.nfev, unit="eval", miniters=1)

    def update(self) -> None:
        """Show the strategy as it stands."""
        strategy, best = self._strategy, self._strategy.best
        text = f"best={shown(best.fun)}"
        if best.x is not None and best.violation:
            text += f", infeasible by {best.violation:.3g}"
        if strategy.nfail:
            text += f", failed={strategy.nfail}"
        self._bar.total = strategy.budget  # which max_time keeps changing
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(strategy.nfev - self._bar.n)

    def close(self) -> None:
        """Leave the last state on the screen."""
        self.update()
        self._bar.close()
