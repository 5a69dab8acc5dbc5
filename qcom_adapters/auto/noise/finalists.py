"""The best few points of a noisy run, and which of them is the answer.

The favourite is annealing's average, or else the best point of the guided search's model. Both rest
on many results. So another finalist takes its place only if repeats show that it is better.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.auto import repeats
from qcom_adapters.auto.guided.acquisition import Acquisition
from qcom_adapters.auto.guided.sample import Sample
from qcom_adapters.auto.noise import detection
from qcom_adapters.auto.noise.estimate import Neighbourhood
from qcom_adapters.core.engine import blas
from qcom_adapters.core.engine.plan import Answer
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import UPDATE
from qcom_adapters.core.history.results import HUGE, Results

# One finalist is better than another if it leads by so many standard errors of the difference.
_SIGNIFICANT = 1.5
# A noisy constraint counts as met with a margin of so many standard errors. A finalist that lacks
# less than the second number of them does not lose to a far worse one that is safe.
_MARGIN, _TOLERATED = 1.75, 0.9
# The search for such a point moves from neighbour to neighbour at most so many times.
_MOVES = 3
# Noise is faint below this share of the span from the best value to this quantile of the values.
_FAINT, _BAD = 0.005, 0.9


class Finalist(NamedTuple):
    """A point, what to expect there, and how many results it has."""

    x: Floats
    value: float
    error: float
    noise: float
    results: int
    #: By how many standard errors the worst constraint misses its margin, or 0.
    risk: float

    def beats(self, other: Finalist) -> bool:
        """Whether it is plainly better than the other."""
        if max(self.risk, other.risk) > _TOLERATED and self.risk != other.risk:
            return self.risk < other.risk
        return self.value + _SIGNIFICANT * math.hypot(self.error, other.error) < other.value


def answer(run: Run, latest: Results, seen: Answer) -> Answer:
    """Improve on the best that was ``seen``. The archive does not have the ``latest`` results yet.

    With several objectives the point stays, and each objective gets an estimate.
    """
    if not run.noisy:
        zero = 0.0 if run.n_objectives == 1 else np.zeros(run.n_objectives)
        return seen._replace(error=zero) if detection.is_ruled_out(run) else seen
    if run.residuals is not None and (bet := run.residuals.bet(float(seen.value))):
        return Answer(run.variables.decode(bet.u[None])[0], bet.squares, bet.error)
    if not len(rows := _evidence(run, latest)) or run.best.value >= HUGE:
        return seen
    with blas.one_thread():
        if run.n_objectives == 1:
            leader = _finalists(run, rows, fewest=2)[0]
            return Answer(leader.x, leader.value, leader.error)
        near = Neighbourhood(run.variables, rows, run.variables.encode(seen.x[None])[0])
        found = list(map(near.estimate, near.rows.objectives.T, _exact_outputs(rows)))
    values, errors = np.array([(each.mean[0], each.error[0]) for each in found]).T
    return Answer(seen.x, values, errors)


def is_faint(run: Run) -> bool:
    """Whether the noise near the best point is small beside the span of the values."""
    values = run.archive.value[run.archive.value < HUGE]
    span = np.quantile(values, _BAD) - values.min() if values.size else 0.0
    return bool(noise_at_best(run) < _FAINT * span)


def noise_at_best(run: Run) -> float:
    """Return the standard deviation of a value near the best point, or NaN if it is unknown."""
    if not len(rows := _evidence(run)):
        return math.nan
    near = Neighbourhood(run.variables, rows, run.incumbent())
    with blas.one_thread():
        return near.estimate(near.rows.value).noise


def contenders(run: Run) -> list[Finalist]:
    """Return the leader, and then the finalists that it does not plainly beat."""
    if not len(rows := _evidence(run)) or run.best.value >= HUGE:
        return []
    leader, *rivals = _finalists(run, rows, fewest=0)
    return [leader, *(rival for rival in rivals if not leader.beats(rival))]


def _finalists(run: Run, rows: Results, fewest: int) -> list[Finalist]:
    """The finalists, the leader first. A rival needs ``fewest`` results among ``rows``."""
    favourite, *rivals = _points(run, rows)
    rivals = [x for x in rivals if len(_at(rows, x)) >= fewest]
    found: list[Finalist] = []
    for finalist in (_judged(run, rows, x) for x in [favourite, *rivals]):
        if not any((finalist.x == other.x).all() for other in found):
            leads = bool(found) and finalist.results > 1 and finalist.beats(found[0])
            found.insert(0 if leads else len(found), finalist)
    return found


def _evidence(run: Run, latest: Results | None = None) -> Results:
    """The results that were kept whatever their values: the latest, and earlier finalists'."""
    rows = run.archive if latest is None else Results.join([run.archive, latest])
    rows = run.with_repeats(rows[-run.ledger.archive.n_latest :])
    return rows[rows.value < HUGE]


def _points(run: Run, rows: Results) -> list[Floats]:
    """The favourite, the best point seen, and the last point that was repeated."""
    known = run.archive
    favourite = None if run.average is None else run.variables.decode(run.average.u[None])[0]
    if favourite is None or np.isnan(_at(known, favourite)).any():
        known = known[(known.value < HUGE) & _is_finished(run, known)]
        ranked = Acquisition(run, Sample.of(run), False, run.random(UPDATE)).ranked
        row_at = {u.tobytes(): row for row, u in enumerate(known.u)}
        best = [row_at[u.tobytes()] for u in ranked if u.tobytes() in row_at]
        favourite = known.x[best[0]] if best else run.front.x[0]
    rows = rows[(rows.violation == 0) & _is_finished(run, rows)]
    again = rows.x[repeats.twins(rows.x)[1]]
    points = _whole(run, np.vstack([favourite, run.front.x[0], *again[-1:]]))
    return list(points[np.sort(np.unique(points, axis=0, return_index=True)[1])])


def _at(rows: Results, x: Floats) -> Floats:
    """The values that a point has had."""
    values: Floats = rows.value[((rows.x == x) | np.isnan(rows.x)).all(axis=1)]
    return values


def _judged(run: Run, rows: Results, x: Floats) -> Finalist:
    """The estimate at ``x``. If that may break a constraint, at the best neighbour that is safe."""
    is_exact, is_noisy = _exact_outputs(rows)[0], _has_changed(rows)[1:]
    for moves_left in range(_MOVES, -1, -1):
        near = Neighbourhood(run.variables, rows, run.variables.encode(x[None])[0])
        found, risk = near.estimate(near.rows.objectives[:, 0], is_exact), _risks(near, is_noisy)
        is_open = np.append(True, _is_finished(run, near.rows))
        best = int(np.lexsort((found.mean, risk, ~is_open))[0])
        if risk[0] == 0 or best <= near.count or not moves_left:
            break
        x = _whole(run, near.rows.x[[best - 1]])[0]
    return Finalist(x, found.mean.item(0), found.error.item(0), found.noise, near.count, risk[0])


def _has_changed(rows: Results) -> Mask:
    """For each objective and then each constraint, whether it has had two values at one point."""
    earlier, later = repeats.twins(rows.x)
    constraints = np.zeros(rows.constraints.shape[1], bool)
    for first, again in zip(rows.constraints[earlier], rows.constraints[later], strict=True):
        constraints |= repeats.changed_constraints(first, again)
    return np.append((rows.objectives[earlier] != rows.objectives[later]).any(axis=0), constraints)


def _exact_outputs(rows: Results) -> Mask:
    """Those that have stayed the same while another changed, as a model's size beside its score."""
    changed = _has_changed(rows)
    return ~changed & changed.any()


def _risks(near: Neighbourhood, is_noisy: Mask) -> Floats:
    """For the point and each row, ``Finalist.risk``. It is inf where an exact constraint fails."""
    is_broken = (near.rows.constraints[:, ~is_noisy] > 0).sum(axis=1) > 0
    risk = np.where(np.append(is_broken[: near.count].any(), is_broken), math.inf, 0.0)
    for column in near.rows.constraints.T[is_noisy]:
        if (column >= 0).all():  # a flag, or clipped at 0: it is to be met more often than not
            column = np.where(column > 0, 1.0, -1.0)
        mean, error, _ = near.estimate(column)
        with np.errstate(divide="ignore", invalid="ignore"):
            risk = np.fmax(risk, mean / error + _MARGIN)
    return risk


def _is_finished(run: Run, rows: Results) -> Mask:
    """Which values are no forecasts for a training that was stopped."""
    curves = map(run.curves.shown.get, run.ledger.seen.keys(rows.x))
    return np.array([curve is None or curve.state != "pruned" for curve in curves], bool)


def _whole(run: Run, x: Floats) -> Floats:
    """The nearest points of the space, with a value for each variable that was inactive."""
    variables = run.variables
    if np.isnan(x).any():
        x = variables.completed(x, variables.decode(run.incumbent()[None])[0])
    return variables.nearest(x)
