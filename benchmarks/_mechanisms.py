"""The default's mechanisms, the runs in which each can act, and how to take it out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

from benchmarks._optimizers import OURS
from benchmarks._runner import Record
from qcom_adapters import AutoSettings
from qcom_adapters.auto.annealing import search as annealing
from qcom_adapters.auto.annealing.directions import Directions
from qcom_adapters.auto.guided import acquisition
from qcom_adapters.auto.local.descent import Descent
from qcom_adapters.auto.plan import opening, schedule, searches
from qcom_adapters.auto.population import cloud, swarm_moves
from qcom_adapters.core.engine.streams import random_signs

Removal = Callable[[], AbstractContextManager]


class Setting(NamedTuple):
    """A kind of run. With no `batch`, a generation is asked at a time."""

    label: str
    n: int
    budget: int
    settings: AutoSettings = AutoSettings()
    batch: int | None = None
    batches_in_flight: int = 1
    #: The deviation of the normal noise that is added. Final errors are mostly from 10 to 1,000.
    noise: float = 0.0
    constrained: bool = False
    #: For each function. Cheap settings have more.
    runs: int = 4
    #: These functions of BBOB, in the place of CEC 2017's.
    bbob: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.label}, N = {self.n}, {self.budget:,}"


class Mechanism(NamedTuple):
    setting: Setting
    instead: str
    removal: Removal


def value(owner: object, name: str, new: object) -> Removal:
    return partial(patch.object, owner, name, new)


def nothing(*_: object) -> None:
    return None


def random_rows(_: Directions, run, first: int, count: int):
    return random_signs(run.random(0), (count, run.variables.n_free))


def by_count(self: annealing.Annealing, step, pairs: int) -> None:
    self.age += pairs / len(step)


@contextmanager
def no_models() -> Iterator[None]:
    with value(schedule, "guided_part", nothing)(), value(opening, "_REGION_VARIABLES", 0)():
        yield


def alone(search: str, **others: object) -> AutoSettings:
    return AutoSettings(search=search, **others)


LONG = Setting("default", 10, 15_000, runs=20)
SHORT = Setting("default", 30, 2500, runs=2)
OPENING = Setting("default, one at a time", 10, 100, batch=1, runs=2)
EARLY = OPENING._replace(budget=30, runs=4)
BATCHES = Setting("default, batches of 64", 10, 4000, batch=64, runs=2)
ANNEALING = Setting("annealing", 30, 2500, alone("annealing"))
NOISY = Setting("annealing, noise", 10, 1200, alone("annealing", noisy=True), noise=30)
LOUD = NOISY._replace(label="annealing, strong noise", noise=1000)
SMOOTH = NOISY._replace(label="annealing, smooth, noise", noise=1, bbob=(1, 6, 8, 9, 14), runs=12)
CONSTRAINED = Setting("annealing, a constraint", 10, 1000, alone("annealing"), constrained=True)
LATE = Setting("cloud, 256 in flight", 10, 5000, alone("cloud"), batch=32, batches_in_flight=8)
SWARM = Setting("swarm", 10, 2500, alone("swarm"))
DESCENT = Setting("descent", 30, 300, alone("descent"))

NO_ADDED_GAIN = tuple((time, radius, 0.0) for time, radius, _ in annealing._SCHEDULE)

MECHANISMS = {
    "tests": Mechanism(SHORT, "f counts as a bowl", value(schedule, "WORTH_TESTING", math.inf)),
    "polish": Mechanism(LONG, "global searches only", value(schedule, "can_polish", lambda *_: 0)),
    "opening": Mechanism(OPENING, "descent and polish", no_models),
    "trust-region": Mechanism(OPENING, "the polish", value(opening, "_REGION_VARIABLES", 0)),
    "trend": Mechanism(OPENING, "none in the model", value(acquisition, "_TREND", 0.0)),
    "late-exploring": Mechanism(
        EARLY, "it explores from the start", value(acquisition, "_ROWS_TO_EXPLORE", 1)
    ),
    "early-handover": Mechanism(
        SHORT, "annealing cools fully", value(searches, "POLISH_TIME", 1.0)
    ),
    "cloud-for-workers": Mechanism(
        BATCHES, "annealing takes all", value(schedule, "CROWD_SHARE", 1.0)
    ),
    "newton-limit": Mechanism(ANNEALING, "no limit", value(annealing, "_NEWTON_STEPS", math.inf)),
    "adaptive-cooling": Mechanism(
        ANNEALING, "cooling by the count of sweeps", value(annealing.Annealing, "_cool", by_count)
    ),
    "added-gain": Mechanism(ANNEALING, "none", value(annealing, "_SCHEDULE", NO_ADDED_GAIN)),
    "wall-brake": Mechanism(ANNEALING, "probes are clipped", value(annealing, "_WALL_REACH", 1.0)),
    "hadamard-signs": Mechanism(ANNEALING, "random signs", value(Directions, "rows", random_rows)),
    "widening-in-noise": Mechanism(NOISY, "the schedule's radius", value(annealing, "_SIGNAL", 0)),
    "averaging": Mechanism(NOISY, "the best point seen", value(annealing, "_AVERAGE_FROM", 1.0)),
    "averaging-strong": Mechanism(
        LOUD, "the best point seen", value(annealing, "_AVERAGE_FROM", 1.0)
    ),
    "averaging-smooth": Mechanism(
        SMOOTH, "the best point seen", value(annealing, "_AVERAGE_FROM", 1.0)
    ),
    "adaptive-penalty": Mechanism(CONSTRAINED, "a fixed one", value(annealing, "_WEIGHT_STEP", 1)),
    "late-discount": Mechanism(LATE, "late results count fully", value(cloud, "_LAG", 0.0)),
    "success-memory": Mechanism(
        SWARM, "fixed F and CR", value(swarm_moves.SuccessMemory, "learn", nothing)
    ),
    "parabola": Mechanism(
        DESCENT, "the best probe", value(Descent, "_triple_values", lambda *_: [math.nan] * 3)
    ),
}

# Rivals for other suites: our default, without the named mechanism.
WITHOUT = {"no-trend": "trend", "no-late-exploring": "late-exploring"}


def measure_rival(measure: Callable[[str, int], Record], optimizer: str, seed: int) -> Record:
    """Call `measure(optimizer, seed)`, where the optimizer may also be one of `WITHOUT`."""
    if optimizer not in WITHOUT:
        return measure(optimizer, seed)
    with MECHANISMS[WITHOUT[optimizer]].removal():
        return measure(OURS, seed)
