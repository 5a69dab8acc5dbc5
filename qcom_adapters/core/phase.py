"""What the engine and its phases (search, polish) know of each other."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.directions import Directions
from qcom_adapters.core.results import Best, Results
from qcom_adapters.core.settings import Settings
from qcom_adapters.core.streams import PLAN, Streams
from qcom_adapters.space import Variables


@dataclass
class Run:
    """The facts of a run that outlive any phase."""

    variables: Variables
    settings: Settings
    seed: int
    budget: int | None
    x0: Floats | None
    best: Best
    generation: int = 0
    nfev: int = 0
    nfail: int = 0
    noisy: bool = False

    def __post_init__(self) -> None:
        self.streams = Streams(self.seed)
        self.directions = Directions(self.streams, self.variables.n_free)

    def random(self, block: int) -> np.random.Generator:
        """Return the random stream of one block of the current generation."""
        return self.streams.at(self.generation, block)

    def incumbent(self) -> Floats:
        """Return the unit coordinates of the best point, else of x0, else of the box's centre."""
        variables, x = self.variables, self.x0 if self.best.x is None else self.best.x
        u = np.full(variables.n_free, 0.5)
        if variables.any_unordered:  # categories have no middle
            u = np.where(variables.unordered, self.random(PLAN).random(len(u)), u)
        if x is not None:
            known = variables.encode(x[None])[0]
            u = np.where(np.isnan(known), u, known)
        return variables.clip(u)


class Status(NamedTuple):
    """A phase in four figures, for plots. Lengths are shares of the box."""

    phase: str
    radius: float
    gain: float
    spread: float


class Phase(ABC):
    """A stretch of generations. Subclasses are dataclasses of arrays and numbers."""

    #: Whether a late result that is a new best closes the generation at once.
    greedy: ClassVar[bool] = False

    @property
    def stays_inside(self) -> bool:
        """False if probes may leave the box. Then only the centres count for the result."""
        return True

    def avoids_repeats(self, block: int) -> bool:
        """Whether the engine replaces those of a block's candidates that were asked before."""
        return True

    @abstractmethod
    def size(self, run: Run) -> int:
        """Return the number of base slots of this generation."""

    @abstractmethod
    def candidates(self, run: Run, block: int) -> Floats:
        """Return unit rows: the base slots for block 0, and further slots for each later block."""

    @abstractmethod
    def advance(self, run: Run, results: Results, in_order: bool) -> bool:
        """Close the generation, and return whether the phase has ended.

        ``results`` holds what came in for this phase since the last call, late results too.
        ``in_order`` says that these are exactly the base slots, first to last.
        """

    @abstractmethod
    def adopt(self, run: Run, u: Floats, value: float, violation: float) -> None:
        """Make a better point, found elsewhere, a centre."""

    @abstractmethod
    def status(self, run: Run) -> Status:
        """Describe the phase as it stands."""
