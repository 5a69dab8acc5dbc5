"""What every phase and plan may read: the facts of a run, which outlive any phase."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.earlier import Hint, with_results
from qcom_adapters.core.engine.average import Average
from qcom_adapters.core.engine.clock import Clock
from qcom_adapters.core.engine.ledger import Ledger
from qcom_adapters.core.engine.streams import PLAN, Streams
from qcom_adapters.core.history.curves import MAX_FOLDS, Curves
from qcom_adapters.core.history.front import advanced
from qcom_adapters.core.history.residuals import Residuals
from qcom_adapters.core.history.results import Best, Results, Scale, widen
from qcom_adapters.core.settings import AutoSettings, Settings
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import Positive, Range, Shape
from qcom_adapters.storage.plain import UNSAVED


@dataclass
class Run:
    """All of it but ``budget`` stands still while a generation is open.

    So a generation's candidates, which must not depend on ``budget``, are the same whenever and
    wherever they are built. ``Phase.advance`` sees the run with the closing generation counted in.
    """

    variables: Variables = field(metadata=UNSAVED)
    settings: Settings = field(default_factory=AutoSettings)
    seed: Annotated[int, Range(0)] = 0
    #: The evaluations to plan for. It may change at any time, and the search goes on past it.
    budget: Annotated[int, Range(1)] | None = None
    n_objectives: int = field(default=1, metadata=UNSAVED)
    #: The user's start, in their coordinates. The engine puts ``first_point`` in slot 0 while it
    #: is due.
    x0: Annotated[Floats, Shape("X", within=Range(nan=True))] | None = None
    x0_is_due: bool = False
    #: Likewise for the best point of each earlier study, in the slots that follow.
    hints_are_due: bool = False
    #: Whether a slot has gone out. Until then, the plan begins anew whenever the facts change.
    has_begun: bool = False

    generation: int = 0
    #: The results that were charged to the budget, and how many of them failed.
    nfev: int = 0
    nfail: int = 0
    #: The results that were observed free of charge, such as those of earlier runs.
    nfree: int = 0
    #: How many violations a result must come with, and how many the results so far are taken to
    #: meet even if they came with fewer.
    n_constraints: int = 0
    n_assumed_met: int = 0
    #: The value of ``nfev`` when the front last improved.
    last_gain: int = 0
    #: How many candidates the caller has out at once: 1 in a sequential loop.
    in_flight: Positive = 1
    #: Whether the caller takes whole triples. If not, a model proposes one candidate at a time.
    in_triples: bool = False
    #: Whether f was declared or found to be noisy. A phase that finds noise calls ``found_noise``.
    noisy: bool = False
    #: Whether a point that was evaluated again gave the same result. ``noisy`` overrules it.
    repeatable: bool = False
    #: A checksum of the observed points. With it, another history gives other random numbers.
    salt: int = 0
    scale: Scale = field(default_factory=lambda: Scale(np.zeros(1), np.ones(1)))
    #: The best of all results under ``scale``. It lies in the space.
    best: Best = field(default_factory=Best)
    #: The best of the measured points that are not in the space, such as those between levels.
    stray: Best = field(default_factory=Best)
    #: Under noise, an average of points that is a better bet than ``best``.
    average: Average | None = None
    #: Under noise, the latest results at points that have several. The archive may drop those.
    repeats: Results | None = None
    #: The time that the evaluations may take. It keeps ``budget`` at what that allows.
    clock: Clock | None = None
    #: Earlier studies of related problems. They are no results.
    hints: list[Hint] = field(default_factory=list)
    #: The number of folds, if the curves hold the scores of a cross-validation.
    folds: Annotated[int, Range(2, MAX_FOLDS)] | None = None
    #: The vectors behind the values, if each is a sum of squares.
    residuals: Residuals | None = None

    def __post_init__(self) -> None:
        if len(self.scale.factor) != self.n_objectives:
            self.scale = Scale(np.zeros(self.n_objectives), np.ones(self.n_objectives))
        self.ledger = Ledger(self.variables, self.n_objectives)
        self.curves = Curves()
        self._streams = Streams(self.seed)

    @property
    def known(self) -> int:
        """The number of all results, charged or not."""
        return self.nfev + self.nfree

    @property
    def archive(self) -> Results:
        """The best and the latest results, up to 512, oldest first. It costs a sort to read.

        A measured point may lie between levels, off a linear constraint or a little off the box.
        """
        rows = Results.of(self.variables, self.scale, **self.ledger.archive.columns())
        if self.n_objectives > 1:
            front, keys = self.front, self.ledger.seen.keys
            rows = Results.join([front[~np.isin(keys(front.x), keys(rows.x))], rows])
        return rows

    @property
    def front(self) -> Results:
        """The results that no other beats."""
        return self.ledger.front

    @property
    def pending(self) -> Floats:
        """The unit coordinates of the earlier generations' candidates that are still in flight."""
        return self.variables.encode(self.ledger.out)

    def show_curves(self) -> None:
        """Let phases see the latest curves, and forget those that the archive has no row for."""
        self.curves.show()
        if self.curves.is_full:
            self.curves.keep(self.ledger.seen.keys(self.ledger.archive.columns()["x"]))

    def rescale(self, scale: Scale) -> None:
        """Change how objectives become values. The values that phases hold are then void."""
        self.scale = replace(scale, sizes=self.scale.sizes)
        self.average, self.repeats, self.stray = None, None, Best()
        self.ledger.front.value = scale.values(self.ledger.front.objectives)
        if self.residuals is not None:
            self.residuals.rows.value = scale.values(self.residuals.rows.objectives)
        self.update_best()

    def measure_constraints(self) -> None:
        """Size the constraints by the archive. The violations that phases hold are then void."""
        ledger, rows = self.ledger, Results.join([self.front, self.archive])
        self.scale = self.scale.sized(rows.constraints, anew=True)
        rows.violation = self.scale.violations(rows.constraints)
        if ledger.front.violation.any():
            eligible = ledger.is_reachable(rows) & np.isfinite(rows.objectives[:, 0])
            if self.residuals is not None:  # the result must have its vector
                eligible &= np.isin(rows.objectives[:, 0], self.residuals.rows.objectives)
            ledger.front = advanced(rows[:0], rows, eligible)[0]
            self.update_best()
        if (measured := ledger.measured) is not None and measured.violation.any():
            measured.violation = self.scale.violations(measured.constraints)
            rows = Results.join([measured, ledger.front])
            ledger.measured = advanced(rows[:0], rows, np.ones(len(rows), bool))[0]

    def set_results_aside(self, n_constraints: int) -> None:
        """Turn the results that have a value into hints, since they lack some constraints.

        Their points may be asked again. The failures and rejections stay.
        """
        ledger, rows = self.ledger, self.archive
        has_value = np.isfinite(rows.objectives[:, 0])
        if isinstance(self.settings, AutoSettings):
            usable = rows[has_value & (rows.violation == 0)]
            self.hints = with_results(self.hints, usable.x, usable.objectives)
        rows = rows[~has_value]
        rows.constraints = widen(
            rows.constraints, max(n_constraints, rows.constraints.shape[1]), np.nan
        )
        ledger.restart(rows)
        if self.residuals is not None:
            self.residuals = Residuals(rows[:0], count=self.residuals.count)
        self.best, self.stray, self.average, self.repeats = Best(), Best(), None, None

    def update_best(self) -> None:
        """Take ``best`` from the front."""
        if len(front := self.front):
            stand_in = self.incumbent() if self.best.u is None else self.best.u
            self.best = Best.at(front, int(front.value.argmin()), stand_in)
        if self.average is not None and not self.average.could_beat(self.best.value):
            self.average = None

    def offer_average(self, average: Average) -> None:
        """Keep the average that spans the most values, unless it is plainly worse than the best."""
        is_longest = self.average is None or average.count >= self.average.count
        if is_longest and average.could_beat(self.best.value):
            self.average = replace(average, u=average.u.copy())

    def with_repeats(self, rows: Results) -> Results:
        """Return the rows, after the kept repeats of the points that they lack."""
        if (old := self.repeats) is None:
            return rows
        keys = self.ledger.seen.keys
        return Results.join([old[~np.isin(keys(old.x), keys(rows.x))], rows])

    def keep_repeats(self, rows: Results) -> None:
        """Add to ``repeats`` from rows that were not chosen by their values."""
        rows = self.with_repeats(rows)
        keys = self.ledger.seen.keys(rows.x)
        _, point, counts = np.unique(keys, return_inverse=True, return_counts=True)
        self.repeats = rows[counts[point] > 1][-self.ledger.archive.n_latest // 4 :]

    def found_noise(self) -> None:
        """Note that one point gave two values, unless the user has said whether f is noisy."""
        self.noisy |= isinstance(self.settings, AutoSettings) and self.settings.noisy is None

    def random(self, block: int, generation: int | None = None) -> np.random.Generator:
        """Return the random stream of one block of this generation. The next call moves it."""
        generation = self.generation if generation is None else generation
        return self._streams.at(self.salt, generation, block)

    def start(self) -> Floats:
        """Return the unit coordinates of x0, the best stray, the best hint, or the box's centre."""
        variables = self.variables
        u = np.full(variables.n_free, 0.5)
        if variables.any_unordered:  # categories have no middle
            u = np.where(variables.unordered, self.random(PLAN).random(len(u)), u)
        given = u
        if self.x0 is not None:
            given = variables.encode(self.x0[None])[0]
        elif self.stray.u is not None and self.stray.beats(self.best):
            given = self.stray.u
        elif self.hints:
            given = variables.encode(self.hints[0].x[:1])[0]
        u = variables.clip(np.where(np.isnan(given), u, given))
        return u if variables.linear is None else variables.encode(variables.decode(u[None]))[0]

    def first_point(self) -> Floats:
        """Return the values at ``start``: x0 to the last digit, if it is a point of the space."""
        x = self.variables.decode(self.start()[None])
        if self.x0 is not None:
            given = np.where(np.isnan(self.x0) | (self.variables.step > 0), x, self.x0)
            x = given if self.variables.allows(given)[0] else x
        return x[0]  # type: ignore[no-any-return]

    def first_points(self, with_hints: bool) -> Floats:
        """Return the rows that are due before any other: the start, and each hint's best."""
        start = self.first_point()
        hints = self.hints if with_hints and self.hints_are_due else []
        rows = np.array([start, *(hint.x[0] for hint in hints)])
        rows[1:] = self.variables.nearest(np.where(np.isnan(rows[1:]), start, rows[1:]))
        return rows if self.x0_is_due else rows[1:]

    def incumbent(self) -> Floats:
        """Return the unit coordinates of the best point, or while there is none, of the start."""
        return self.start() if self.best.u is None else self.variables.clip(self.best.u.copy())

    def left(self) -> int | None:
        """Return the evaluations left to plan for. Past its budget, a run has none to go by."""
        return None if self.budget is None or self.budget <= self.nfev else self.budget - self.nfev
