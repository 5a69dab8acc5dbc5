"""A phase: one search, for a stretch of generations. The engine knows no phase by name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import ClassVar, NamedTuple

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results


class Reason(Enum):
    """Why a phase ends."""

    #: It has used the evaluations that it was given, and could have gone on.
    OUT_OF_TIME = auto()
    #: It has come to the end of its own schedule, or has its answer.
    FINISHED = auto()
    #: It has reached a minimum.
    CONVERGED = auto()
    #: It makes no more progress, though it may be at no minimum.
    STALLED = auto()
    #: The budget or the constraints are no longer those that it began with.
    CHANGED = auto()


class Status(NamedTuple):
    """A phase's name and three figures, for the trace. Lengths are shares of the box."""

    phase: str
    radius: float
    gain: float
    spread: float


class Phase(ABC):
    """A subclass is a dataclass of arrays and numbers, annotated as ``storage.fields`` describes.

    A generation has ``size`` base slots. Further slots never run out, so that asking never waits.
    It closes once as many of its results have come in as it has base slots.
    """

    #: Whether late and observed results count towards closing a generation too.
    eager: ClassVar[bool] = False
    #: Whether a model places its candidates. Then a generation is a single candidate, so that each
    #: result informs the next, unless ``run.in_triples`` asks for a triple.
    model_based: ClassVar[bool] = False
    #: Whether its first slot asks an old point on purpose, whatever ``avoids_repeats`` says.
    repeats_first: ClassVar[bool] = False
    #: Whether each value must come with its gradient, which ``take_gradients`` then gets.
    needs_gradients: ClassVar[bool] = False
    #: Whether it reads ``run.residuals``.
    needs_residuals: ClassVar[bool] = False

    @abstractmethod
    def size(self, run: Run) -> int:
        """Return the number of base slots of this generation."""

    @abstractmethod
    def candidates(self, run: Run, block: int) -> Floats:
        """Return unit rows: the base slots for block 0, and further slots for each later block.

        Blocks are built in order. Building one changes no saved field, and may never happen: a
        process can be told the results of slots that another one built.
        """

    @abstractmethod
    def advance(self, run: Run, results: Results) -> Reason | None:
        """Close the generation. Return why the phase has ended, or None if it goes on.

        ``results`` has at least one row: what came in for this phase since the last call, in any
        order, late results too. Its points are those that were really used, which rounding, the
        guard against repeats or a host may have changed. Its arrays must not be written to.
        """

    @abstractmethod
    def adopt(self, run: Run) -> None:
        """Take up ``run.best``, or the front, which has gained from points found elsewhere."""

    @abstractmethod
    def status(self, run: Run) -> Status:
        """Describe the phase as it stands."""

    def avoids_repeats(self, block: int) -> bool:
        """Whether a block's repeats give way to new points. If block 0's do, so do all."""
        return True

    @property
    def stays_inside(self) -> bool:
        """False if probes may leave the box. Then only the centres count for the result."""
        return True

    def take_gradients(self, run: Run, slots: Ints, gradients: Floats) -> None:
        """Take the gradients at slots of this generation."""
        raise NotImplementedError
