"""Saved state of earlier releases, rewritten as today's. It works on JSON values alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import ALL
from qcom_adapters.storage.plain import check_version, read_array, to_plain

#: The version of the state's lasting part: the problem, the ledger, the counts and the journal.
VERSION = 4
#: Raise this with any change to the fields of the default's phases or plans. State of another
#: revision keeps its lasting part, and a new plan takes over.
SEARCH_REVISION = 9
#: The paper's runs go on exactly in every release, so this never changes. A change to the fields
#: of their phases, which include the polish, needs a new ``VERSION`` and a migration.
PAPER_REVISION = 4

Plain = dict[str, Any]

# What version 1 had: its search's revision, and the value that marked a rejected candidate.
_FIRST_REVISION, _REJECTED_VALUE = 2, 1e150


def upgraded(state: Plain) -> Plain:
    """Return state of any known version in today's layout."""
    if "engine" not in state and "run" not in state:  # Optuna held the engine's part alone
        state = {"engine": state}
    check_version(state.get("engine", state)["version"], 1 if "engine" in state else VERSION)
    if "engine" in state:
        # Version 1 kept only its best point's total violation, and not the number of constraints.
        return _from_version_3(_from_version_1(state), n_assumed_met=ALL)
    if state["version"] == 2:
        state = _from_version_2(state)
    return _from_version_3(state) if state["version"] == 3 else state


def _from_version_3(state: Plain, n_assumed_met: int = 0) -> Plain:
    """Version 3 did not count the constraints, and stored 0 for one that a result lacked.

    So a column is known to have been told only if a result has another number in it.
    """
    ledger, n_constraints = state["ledger"], 0
    for rows in filter(
        None, [ledger["front"], ledger["archive"], *(r for r, _ in ledger["inbox"])]
    ):
        objectives, constraints = read_array(rows["objectives"]), read_array(rows["constraints"])
        has_succeeded = np.isfinite(objectives).all(axis=1) & ~np.isnan(constraints).any(axis=1)
        told = np.flatnonzero(constraints[has_succeeded].any(axis=0)) + 1
        n_constraints = max([n_constraints, *told.tolist()])
        n_assumed_met = max(n_assumed_met, constraints.shape[1])
    run = {**state["run"], "n_constraints": n_constraints, "n_assumed_met": n_assumed_met}
    return {**state, "version": VERSION, "run": run}


def _from_version_2(state: Plain) -> Plain:
    """Version 2 kept the average under noise in the search, which does not last."""
    plan, phase = (state["search"].get(part, {}) for part in ("plan", "phase"))
    progress = phase.get("pace", {}).get("progress", 0)
    run = {**state["run"], "average": _longest_average(plan, phase, progress)}
    phase = {name: value for name, value in phase.items() if name != "kinks"}  # None in the paper's
    if phase.get("stage", {}).get("class") == "NoiseTest":  # the polish's start had that name
        phase = {**phase, "stage": _record("Start", attempts=phase["stage"]["attempts"])}
    return {**state, "version": 3, "run": run, "search": {**state["search"], "phase": phase}}


def _longest_average(plan: Plain, phase: Plain, progress: float) -> Plain | None:
    """Of the finished rounds' average and the running one's, that which spans more values."""
    averages = [plan.get("average")]
    if phase.get("weight") is None and progress > 0.5:
        averages.append(phase.get("average"))
    return max(filter(None, averages), key=lambda average: average["count"], default=None)


def _record(name: str, **fields: Any) -> Plain:
    return {"class": name, **to_plain(fields)}


def _from_version_1(state: Plain) -> Plain:
    old, search = state["engine"], state["engine"]["search"]
    variables = Variables(**{name: read_array(a) for name, a in old["variables"].items()})
    can_go_on = search["revision"] == _FIRST_REVISION
    inbox = (
        [part for arrival in search["inbox"] for part in _arrivals(*arrival)] if can_go_on else []
    )
    # Version 1 counted a result as it came. Today it is counted when its generation closes.
    waiting = [rows for rows, cost in inbox if cost == 0]
    run = {name: old[name] for name in ("settings", "seed", "budget", "x0", "generation", "noisy")}
    run["nfev"] = old["nfev"] - sum(len(rows["slot"]) for rows in waiting)
    run["nfail"] = old["nfail"] - sum(_failures(rows) for rows in waiting)
    next_id = state.get("next_id", old["nfev"] + search.get("issued", 0))
    improvements = state.get("journal", {}).get("improvements")
    run["last_gain"] = improvements[-1][0] if improvements else old["nfev"]
    run["has_begun"] = next_id > 0
    run["x0_is_due"] = old["x0"] is not None and old["generation"] == 0
    if can_go_on:
        phase = search["phase"]
        run["average"] = _longest_average(search["rounds"], phase, phase.get("progress", 0))

    front, no_rows = _front(old["best"], variables), np.empty((0, variables.size))
    none = np.empty(0, np.int64)
    pending = state.get("pending", {"id": none, "generation": none, "slot": none, "x": no_rows})
    ledger = _record(
        "SavedLedger",
        next_id=next_id,
        pending_ids=pending["id"],
        pending=_record("SavedCandidates", **{k: pending[k] for k in ("generation", "slot", "x")}),
        out=no_rows,
        inbox=[(_record("SavedResults", **rows), cost) for rows, cost in inbox],
        front=front,
        archive=front,
        seen=None,
    )
    journal = {k: v for k, v in state.get("journal", {}).items() if k != "generation"}
    is_paper = can_go_on and old["settings"]["class"] == "PaperSettings"
    return {
        "version": 3,
        "variables": old["variables"],
        "n_objectives": 1,
        "run": {"class": "Run", **run},
        "ledger": ledger,
        "journal": {"class": "Journal", **journal, "stride": max(journal.get("stride", 1), 1)},
        "revision": PAPER_REVISION if is_paper else None,
        "search": _paper_search(search, run["nfev"], variables) if is_paper else None,
    }


def _arrivals(generation: int, slots: Plain, x: Plain, values: Plain, violations: Any) -> Any:
    slot, value = read_array(slots), read_array(values)
    constraints = np.empty((len(slot), 0)) if violations is None else read_array(violations)
    rows = {
        "generation": np.full(len(slot), generation, np.int64),
        "slot": slot,
        "x": read_array(x),
        "objectives": value[:, None],
        "constraints": constraints,
    }
    is_rejected = violations is not None and (value == _REJECTED_VALUE).all()
    return [(rows, 2 if is_rejected else 0)] if len(slot) else []


def _failures(rows: Plain) -> int:
    failed = ~np.isfinite(rows["objectives"][:, 0]) | np.isnan(rows["constraints"]).any(axis=1)
    return int(failed.sum())


def _front(best: Plain, variables: Variables) -> Plain:
    """The best point as a front of one row, whose one constraint is its total violation."""
    count = int(best["x"] is not None)
    x = read_array(best["x"])[None] if count else np.empty((0, variables.size))
    objectives, violations = (
        np.array([[float(best[k])] for _ in x]) for k in ("value", "violation")
    )
    if best["inactive"] is not None:
        x[:, variables.free[read_array(best["inactive"])]] = np.nan
    return _record(
        "SavedResults",
        generation=np.zeros(count, np.int64),
        slot=np.full(count, -1, np.int64),
        x=x,
        objectives=objectives.reshape(count, 1),
        constraints=violations.reshape(count, 1)[:, : int(violations.any())],
    )


def _paper_search(search: Plain, nfev: int, variables: Variables) -> Plain:
    phase, rounds = search["phase"], search["rounds"]
    return _record(
        "Search",
        plan=_record("PaperPlan", finished=rounds["finished"]),
        phase=_polish(phase, variables) if phase["class"] == "Polish" else phase,
        first_generation=search["phase_start"],
        first_nfev=min(rounds["start"], nfev),
        before=_record("Best"),
        issued=search["issued"],
    )


def _polish(old: Plain, variables: Variables) -> Plain:
    """Version 1 kept the fields of all stages side by side."""
    kept = ("u", "step", "end", "max_updates", "tolerance", "least_move", "rungs", "rung", "gained")
    new = {"class": "Polish", **{name: old[name] for name in kept}}
    if old["stage"] == "check":
        return {**new, "stage": _record("Start", attempts=old["updates"])}

    def part(name: str, *names: str, **others: Any) -> Plain:
        return _record(name, **{field: old[field] for field in names}, **others)

    last = None if old["last_u"] is None else [old["last_u"], old["last_gradient"]]
    new["model"] = part("Model", "held", "steps", "changes", "weights", "penalties", last=last)
    if old["stage"] == "line":
        stage = part("LineSearch", "here", "direction", "penalties", "slope", "length", "trials")
    else:
        u, step, held = (read_array(old[name]) for name in ("u", "step", "held"))
        step = step * (np.maximum(np.abs(u), 1.0) * (1.0, 0.01, 10.0, 1e4)[old["rung"]])
        rounding = np.spacing(np.abs(variables.origin) + np.abs(u) * variables.width)
        step = np.maximum(step, 4 * rounding / variables.width)
        possible = (np.array([variables.upper - u, u - variables.lower]) >= step) & ~held
        known = {"step": step, "central": old["rung"] > 0, "possible": possible}
        stage = part("Gradient", "here", "sides", "attempts", "failures", **known)
    return {**new, "stage": stage, "updates": old["updates"]}
