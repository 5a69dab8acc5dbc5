"""Whether f is noisy. To a model, noise looks like roughness: only a repeat can tell."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.forecast import Forecast
from qcom_adapters.auto.guided.quadratic import is_smooth
from qcom_adapters.core.results import HUGE, OBSERVED, Results
from qcom_adapters.core.run import Run

# The best point may be asked again after this many evaluations. A stepped score can tie by chance,
# so there are three tests.
_TESTS_AFTER = (30, 66, 150)
# A space of up to so many points gets no test: it is better spent on a point that is left.
_SMALL_SPACE = 1000
# A test is worth its evaluation if the model puts this share of the variance down to noise.
# From the second test on, one evaluation costs little, and less suspicion will do.
_SUSPECT_NOISE, _LATER_SUSPECT_NOISE = 0.04, 0.002
# A change below this share of the usual gap between values is rounding, or too small to matter.
_NEGLIGIBLE = 1e-4
# So is one below this share of the best value: threads may add up a sum in any order.
_ROUNDING = 1e-12


def look_for(run: Run) -> None:
    """Tell the run if one point of its archive has had two values."""
    if not run.noisy and run.n_objectives == 1:
        rows = run.archive
        if len(changes := _changes(rows)):
            values = rows.value[rows.value < HUGE]
            least = _NEGLIGIBLE * (np.median(values) - values.min())
            if changes.max() > max(least, _ROUNDING * abs(values.min())):
                run.found_noise()


def test_is_due(run: Run, rows: Results, forecast: Forecast) -> bool:
    """Whether to ask the best point again: if it were luck, another would be the better bet."""
    if run.noisy or run.n_objectives > 1 or getattr(run.settings, "noisy", None) is not None:
        return False
    if run.variables.n_points() <= _SMALL_SPACE:
        return False
    model, is_out = forecast.model, (np.abs(run.pending - run.incumbent()) > 1e-12).any(axis=1)
    return bool(
        model.noise > (_SUSPECT_NOISE if run.nfev < _TESTS_AFTER[1] else _LATER_SUSPECT_NOISE)
        and model.smoothed.argmin() != forecast.order[0]
        and is_out.all()
        and len(rows) == run.known
        and len(_changes(rows)) < np.searchsorted(_TESTS_AFTER, run.nfev, side="right")
        and not is_smooth(run, rows)
    )


def best_again(run: Run) -> Floats:
    """Return unit coordinates that give the best point to its last digit, if any nearby do."""
    variables, u = run.variables, run.incumbent()
    digits = np.arange(-4, 5)[:, None]
    tries = np.concatenate([[u], u + digits * np.spacing(u), u + digits * np.spacing(0.5)])
    is_same = variables.decode(tries) == run.front.x[0]
    exact: Floats = tries[is_same[:, variables.free].argmax(axis=0), np.arange(len(u))]
    return exact


def _changes(rows: Results) -> Floats:
    """The change of value at each repeat.

    A value from elsewhere may have been rounded, so it is compared only with others of its kind.
    """
    usable = rows.value < HUGE
    points = np.where(np.isnan(rows.x), np.inf, rows.x) + 0.0
    last: dict[tuple[bytes, bool], float] = {}
    changes = []
    for point, slot, value in zip(
        points[usable], rows.slot[usable].tolist(), rows.value[usable].tolist(), strict=True
    ):
        key = point.tobytes(), slot == OBSERVED
        if key in last:
            changes.append(abs(value - last[key]))
        last[key] = value
    return np.array(changes)
