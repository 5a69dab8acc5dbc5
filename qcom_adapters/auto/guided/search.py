"""The guided search: triples that a model of the history places.

It keeps nothing of its own. Each triple follows from the archive and the points in flight, so a run
that is rebuilt from its results goes on as well as an unbroken one.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.forecast import Forecast, weighted_values
from qcom_adapters.auto.guided.proposals import Proposals
from qcom_adapters.auto.guided.quadratic import newton_triple
from qcom_adapters.core.phase import Phase, Reason, Status
from qcom_adapters.core.results import HUGE, OBSERVED, Results
from qcom_adapters.core.run import Run
from qcom_adapters.space import moves

# The first points need no model: three triples around the start.
_FIRST_POINTS = 9
# They go on until each category has been tried, up to this many.
_MOST_FIRST_POINTS = 24
# Their probes nearly reach the walls, since the start may lie on a plateau.
_FIRST_RADIUS = 0.45
# A search has stalled if its last so many results gained under this share of all its gain.
_STALL_RESULTS, _STALL_SHARE = 6, 0.05
# Then this share of the triples may go to rival categories. The others keep refining.
_SWEEPS = 0.85


@dataclass
class Guided(Phase):
    """Ends once ``end`` results are known, or when the budget is no longer ``budget``."""

    end: int | None = None
    budget: int | None = None

    eager = True

    def __post_init__(self) -> None:
        self._generation: _Generation | None = None

    def size(self, run: Run) -> int:
        return 3

    def candidates(self, run: Run, block: int) -> Floats:
        if block == 0 or self._generation is None:
            self._generation = _Generation(run)
        return self._generation.next_triple(run.random(block))

    def avoids_repeats(self, block: int) -> bool:
        return self._generation is None or not self._generation.repeats(block)

    def advance(self, run: Run, results: Results) -> Reason | None:
        self._generation = None
        if self.end is not None and run.known >= self.end:
            return Reason.OUT_OF_TIME
        return Reason.CHANGED if self.end is not None and run.budget != self.budget else None

    def adopt(self, run: Run) -> None:
        """The archive has it already."""

    def status(self, run: Run) -> Status:
        latest = run.archive.u[-3:]
        reach = np.nan_to_num(latest - latest[:1]) if len(latest) else np.full(1, _FIRST_RADIUS)
        return Status("guided", float(np.abs(reach).max()), 0.0, 0.0)

    def recommended(self, run: Run) -> Floats | None:
        rows = run.archive
        if not run.noisy or run.n_objectives > 1 or run.best.value >= HUGE or run.best.violation:
            return None
        forecast = Forecast(run, rows, rows.value)
        bet = forecast.u[forecast.order[0]]
        return np.where(np.isnan(bet), run.incumbent(), bet)


class _Generation:
    """Builds one generation's triples in turn, each aware of those before it."""

    def __init__(self, run: Run) -> None:
        rows = run.archive
        # In the order asked, since the order of the tells must not matter.
        self._rows = rows[np.lexsort((rows.slot, rows.generation))]
        self._run, self._start = run, run.incumbent()
        self._triples: list[Floats] = []
        self._forecast: Forecast | None = None

    def repeats(self, block: int) -> bool:
        """Whether a block may ask an old point again."""
        averages = self._run.noisy and self._run.variables.n_continuous == 0
        return averages and self._forecast is not None

    def next_triple(self, rng: np.random.Generator) -> Floats:
        """Return a centre or a scout, and a mirrored pair."""
        values = weighted_values(self._run, self._rows, rng)
        if self._needs_first_points(values):
            triple = self._first_points(rng)
        elif self._triples or (newton := newton_triple(self._run, self._rows, rng)) is None:
            triple = self._forecast_triple(values, rng)
        else:
            triple = newton
        self._triples.append(triple)
        return triple

    @functools.cached_property
    def _categories(self) -> list[tuple[int, int]]:
        """The column of each choice, and its number of categories."""
        variables = self._run.variables
        counts = variables.high[variables.free] + 1
        columns = np.flatnonzero(variables.choice[variables.free]).tolist()
        return [(j, int(counts[j])) for j in columns]

    def _needs_first_points(self, values: Floats) -> bool:
        run, usable = self._run, values < HUGE
        wanted = max([_FIRST_POINTS] + [count for _, count in self._categories])
        so_far = len(values) + len(run.ledger.out) + 3 * len(self._triples)
        if so_far < min(wanted, _MOST_FIRST_POINTS) or np.count_nonzero(usable) < 3:
            return True
        return not (np.ptp(values[usable]) or np.ptp(self._rows.violation[usable]))

    def _first_points(self, rng: np.random.Generator) -> Floats:
        """The start or a scout, and a wide pair around the start, with the rarest categories."""
        run, variables = self._run, self._run.variables
        before = np.concatenate([self._rows.u, run.pending, *self._triples])
        is_given = run.x0 is not None or (self._rows.slot == OBSERVED).any()
        start = self._start if is_given or variables.any_open else np.full(variables.n_free, 0.5)
        radius = getattr(run.settings, "radius", None) or _FIRST_RADIUS
        # While nothing tells the points apart, they spread out.
        reach = radius * moves.WIDENING ** min(max(len(self._rows) - _FIRST_POINTS, 0) // 3, 200)
        reach = np.where(variables.open, reach, min(reach, 1.0))
        low, high = np.clip([start - reach, start + reach], variables.lower, variables.upper)
        reach = np.minimum(reach, np.maximum(variables.room(start), _FIRST_RADIUS / 2))
        offset = reach * rng.uniform(0.2, 1, len(start)) * rng.choice([-1, 1], len(start))
        rows = np.array([rng.uniform(low, high), start + offset, start - offset])
        rows = moves.short_of_walls(variables, start, rows, rng)
        if (run.x0_is_due and not self._triples) or not len(before):
            rows[0] = self._start
            before, fresh = np.concatenate([before, rows[:1]]), rows[1:]
        else:
            fresh = rows
        for j, count in self._categories:
            uses = np.bincount((before[before[:, j] < 1, j] * count).astype(int), minlength=count)
            fresh[:, j] = (
                np.resize((uses + rng.random(count)).argsort(), len(fresh)) + 0.5
            ) / count
        return rows

    def _forecast_triple(self, values: Floats, rng: np.random.Generator) -> Floats:
        run, rows, forecast = self._run, self._rows, self._forecast
        if forecast is None or run.n_objectives > 1:
            forecast = self._forecast = Forecast(run, rows, values)
            forecast.take(np.concatenate([rows.u[:0], *self._triples]))
        else:
            forecast.take(self._triples[-1][1:])
        proposals = Proposals(run.variables, forecast, rng)
        sweeps = _has_stalled(values, rows.violation) and rng.random() < _SWEEPS
        if not sweeps or (triple := proposals.for_rival()) is None:
            triple = proposals.near_leaders()
        return triple


def _has_stalled(values: Floats, violation: Floats) -> bool:
    values = values[(values < HUGE) & (violation == 0)]
    if len(values) < 2 * _FIRST_POINTS:
        return False
    whole_gain = np.median(values[:_FIRST_POINTS]) - values.min()
    return bool(values[:-_STALL_RESULTS].min() - values.min() <= _STALL_SHARE * whole_gain)
