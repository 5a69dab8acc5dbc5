"""An engine <-> its saved state, which every format wraps. Its keys:

    version                  covers all but ``search``
    variables, n_objectives  the problem, with its linear constraints
    run                      settings, seed, budget, x0, counts, whether f is noisy, the average and
                             the repeats kept then, the time spent, the earlier studies, and a
                             fit's residuals
    ledger                   pending candidates, the open generation's results, the front, the
                             front as measured, the archive, shortened learning curves, and hashes
                             of the points asked
    journal                  the result's history and trace
    space, notes             a named space's dimensions, and the host's notes
    search, revision         the plan and its phase; a release with another revision drops them

An array is ``{"array": dtype, "shape": [...], "data": base64}``, little-endian. A number that is
not finite is ``{"float": "inf"}``, ``"-inf"`` or ``"nan"``. A record names its type in ``"class"``.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.core.door.vectors import check_problem
from qcom_adapters.core.engine.engine import Engine, Search
from qcom_adapters.core.engine.ledger import PRUNED, Arrival, Ledger
from qcom_adapters.core.engine.plan import plan_for
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.seen import SavedSeen, Seen
from qcom_adapters.core.history.archive import Archive
from qcom_adapters.core.history.curves import Curves, SavedCurves
from qcom_adapters.core.history.front import advanced
from qcom_adapters.core.history.journal import Journal
from qcom_adapters.core.history.residuals import Residuals, Vector
from qcom_adapters.core.history.results import OBSERVED, SLOTS, Results, mark_failures
from qcom_adapters.core.settings import MAX_OBJECTIVES, check_fit
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import ANY, COUNTS, Range, Shape
from qcom_adapters.storage.migrations import VERSION, upgraded
from qcom_adapters.storage.plain import from_plain, read_array, to_plain

#: A slot may be claimed this far beyond those that are accounted for. The next ask builds all the
#: slots before it, so there must be a limit.
MAX_SKIPPED_SLOTS = 1024


@dataclass
class SavedCandidates:
    """Candidates as columns."""

    generation: Annotated[Ints, Shape("n", within=COUNTS, kind="i")]
    slot: Annotated[Ints, Shape("n", within=SLOTS, kind="i")]
    x: Annotated[Floats, Shape("n", "X", within=ANY)]


@dataclass
class SavedResults(SavedCandidates):
    """The columns of results that the others follow from."""

    objectives: Annotated[Floats, Shape("n", "K", within=ANY)]
    constraints: Annotated[Floats, Shape("n", "m", within=ANY)]


@dataclass
class SavedLedger:
    """The content of a ledger. A host that keeps the history itself leaves out the archive,
    the hashes and the curves.
    """

    next_id: int
    pending_ids: Annotated[Ints, Shape("n", within=COUNTS, kind="i")]
    pending: SavedCandidates
    out: Annotated[Floats, Shape("o", "X", within=ANY)]
    inbox: list[tuple[SavedResults, Annotated[int, Range(0, PRUNED)]]]
    front: SavedResults
    archive: SavedResults | None
    seen: SavedSeen | None
    curves: SavedCurves | None = None
    measured: SavedResults | None = None
    #: For a fit, the residuals of each row of the inbox.
    vectors: list[Vector | None] = field(default_factory=list)


def to_state(engine: Engine, history: bool) -> dict[str, Any]:
    """Return the engine as strict JSON values."""
    run, ledger = engine.run, engine.ledger

    def saved(rows: Results) -> SavedResults:
        return SavedResults(rows.generation, rows.slot, rows.x, rows.objectives, rows.constraints)

    front = saved(ledger.front)
    if not len(front.x):  # its width bears out the run's count of constraints
        front.constraints = np.empty((0, max(run.n_constraints, front.constraints.shape[1])))
    content = SavedLedger(
        ledger.next_id,
        np.array(list(ledger.pending), np.int64),
        SavedCandidates(*ledger.columns(list(ledger.pending.values()))),
        ledger.out,
        [
            (SavedResults(*ledger.columns(a.entries), a.objectives, a.constraints), a.cost)
            for a in ledger.inbox
        ],
        front,
        SavedResults(**ledger.archive.columns()) if history else None,
        ledger.seen.saved() if history else None,
        run.curves.saved() if history else None,
        None if ledger.measured is None else saved(ledger.measured),
        [] if run.residuals is None else ledger.vectors(),
    )
    state = {
        "version": VERSION,
        "variables": run.variables.arguments(),
        "n_objectives": run.n_objectives,
        "run": run if history else replace(run, hints=[], repeats=None),
        "ledger": content,
        "journal": engine.journal if history else Journal(),
        "revision": engine.search.plan.revision,
        "search": engine.search,
    }
    plain: dict[str, Any] = to_plain(state)
    return plain


def from_state(state: dict[str, Any]) -> Engine:
    """Undo ``to_state``, for any version. Whatever this raises means that the state is damaged."""
    state = upgraded(state)
    variables = Variables(**{name: read_array(a) for name, a in state["variables"].items()})
    count = Annotated[int, Range(1, MAX_OBJECTIVES)]
    n_objectives = from_plain(count, state["n_objectives"], {}, "n_objectives")
    sizes = {"N": variables.n_free, "X": variables.size, "K": n_objectives}
    run = from_plain(Run, state["run"], sizes, variables=variables, n_objectives=n_objectives)
    check_fit(run.settings, variables, n_objectives)
    _fill(run.ledger, from_plain(SavedLedger, state["ledger"], sizes), run)
    journal = from_plain(Journal, state["journal"], sizes)
    if any(len(row) != 1 + n_objectives or row[0] < 0 for row in journal.improvements):
        raise ValueError("its history does not fit its objectives")
    plan = plan_for(run)
    if plan.scale_free and run.n_constraints and not run.scale.sizes.size:  # up to version 3
        run.measure_constraints()
    if state["revision"] == plan.revision:
        engine = Engine(run, journal, from_plain(Search, state["search"], sizes))
    else:  # another release's search: a new plan takes over
        run.generation += 1
        engine = Engine(run, journal)
    _check_search(engine)
    return engine


def _fill(ledger: Ledger, saved: SavedLedger, run: Run) -> None:
    def table(rows: SavedResults) -> Results:
        return Results.of(run.variables, run.scale, **vars(rows))

    def enter(rows: SavedCandidates) -> list[int]:
        return list(ledger.enter(rows.generation.tolist(), rows.slot.tolist(), rows.x))

    ids = saved.pending_ids.tolist()
    if ids != sorted(set(ids)) or max(ids, default=-1) >= saved.next_id:
        raise ValueError("its pending ids are not ones that it gave out")
    lacks_columns = run.n_constraints > saved.front.constraints.shape[1] and not run.n_assumed_met
    if len(ids) != len(saved.pending.x) or run.nfail > run.nfev or lacks_columns:
        raise ValueError("its counts contradict each other")
    ledger.next_id, ledger.out = saved.next_id, saved.out
    ledger.pending = dict(zip(ids, enter(saved.pending), strict=True))
    ledger.inbox = [Arrival(enter(r), r.objectives, r.constraints, c) for r, c in saved.inbox]
    front = table(saved.front)
    ledger.measured = None if saved.measured is None else table(saved.measured)
    if not all(np.isfinite(rows.objectives).all() for rows in (front, ledger.measured or front)):
        raise ValueError("its best point has no value")
    ledger.front = front[ledger.is_reachable(front)]
    run.update_best()
    if saved.archive is not None:
        archive = table(saved.archive)
        ledger.archive = Archive(archive[ledger.is_instructive(archive)])
        # Up to version 3, rows that were measured off the space were in the archive alone.
        is_off = ledger.is_measured(archive) & ~ledger.is_reachable(archive)
        is_off &= np.isfinite(archive.objectives[:, 0])
        if ledger.measured is None and is_off.any():
            ledger.measured = advanced(ledger.front, archive, is_off)[0]
    ledger.seen = Seen(run.variables, saved.seen)
    run.curves = Curves(saved.curves)
    if run.residuals is not None:
        _fill_vectors(run, run.residuals, saved.vectors)


def _fill_vectors(run: Run, known: Residuals, vectors: list[Floats | None]) -> None:
    """Give the inbox its residuals, and check that the result will have some."""
    check_problem(run)
    ledger = run.ledger
    rows = ledger.table(ledger.inbox, run.scale)[0]
    fronts = filter(len, (ledger.front, ledger.measured or ledger.front))
    if len(vectors) != len(rows) or not all(known.is_at(front).any() for front in fronts):
        raise ValueError("some of its results lack their residuals")
    known.with_rows(rows, vectors, np.ones(len(rows), bool))  # checks their lengths
    rest = iter(vectors)
    ledger.inbox = [a._replace(vectors=[next(rest) for _ in a.entries]) for a in ledger.inbox]


def _check_search(engine: Engine) -> None:
    run, search, ledger = engine.run, engine.search, engine.ledger
    origins = zip(ledger.generations, ledger.slots, strict=True)
    slots = [slot for generation, slot in origins if generation >= run.generation]
    is_distinct = len(set(slots) - {OBSERVED}) == len(slots) - slots.count(OBSERVED)
    if not (is_distinct and max(slots, default=-1) < search.issued <= slot_limit(engine)):
        raise ValueError("its pending candidates do not fit its search")
    run.has_begun |= search.issued > 0 or bool(ledger.inbox)
    suits = search.plan.suits(run) and not (search.phase.needs_residuals and run.residuals is None)
    if not suits or engine.size < 1 or search.first_nfev > run.nfev:
        raise ValueError("its search does not fit its run")


def slot_limit(engine: Engine) -> int:
    """Return one past the highest slot of this generation that may have gone out."""
    return engine.size + len(engine.ledger.slots) + MAX_SKIPPED_SLOTS


def recall(engine: Engine, x: Floats, objectives: Floats, constraints: Floats) -> None:
    """Give a state that was saved without its history that history back."""
    run, ledger = engine.run, engine.ledger
    origin = np.zeros(len(x), np.int64), np.full(len(x), OBSERVED, np.int64)
    objectives = mark_failures(objectives, constraints)
    rows = Results.of(run.variables, run.scale, *origin, x, objectives, constraints)
    rows = rows[ledger.is_instructive(rows)]
    ledger.archive = Archive(rows)
    if run.noisy:
        run.keep_repeats(rows)
    ledger.seen.add_used(np.concatenate([x, ledger.columns(list(range(len(ledger.slots))))[2]]))
