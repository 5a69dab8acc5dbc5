"""The polish's line search: parabolic steps on an exact penalty of f and the constraints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.polish.readings import SAME, Reading, offsets, readings
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results
from qcom_adapters.storage.fields import ANY, Range, Shape

# Trials of one line search: enough to fall back by ten orders of magnitude.
_MAX_TRIALS = 12
# Further workers try this many other lengths at a time.
_SURPLUS = 16
# A parabola's minimum within this factor of the best step is not worth another evaluation.
_CLOSE_ENOUGH = 1.15
# How far one trial may reach beyond, or fall back from, the step before.
_MAX_STRETCH = 10.0


@dataclass
class LineSearch:
    """Trials along one direction. The merit is f plus a penalty for each broken constraint."""

    here: Reading
    direction: Annotated[Floats, Shape("N", within=Range(-1.8e308, 1.8e308))]
    penalties: Annotated[Floats, Shape("m", within=ANY)]
    #: The merit's derivative at the start, and the length to try next.
    slope: Annotated[float, Range(high=0)]
    length: Annotated[float, Range(0, 1e20)]
    #: Rows of a length and its reading.
    trials: Annotated[Floats, Shape("t", ("m", 2), within=ANY)]

    def rows(self, run: Run, u: Floats, block: int) -> Floats:
        return self._along(run, u, self._lengths(run, block))

    def _lengths(self, run: Run, block: int) -> Floats:
        if block == 0:
            return np.array([self.length])
        return self.length * np.exp(run.random(block).normal(size=_SURPLUS))

    def _along(self, run: Run, u: Floats, lengths: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return run.variables.clip(u + lengths[:, None] * self.direction)

    def take(self, run: Run, results: Results, u: Floats) -> tuple[Floats, Floats, float] | None:
        """Return the best trial's point, reading and gain, or None to try another length."""
        now = results.generation == run.generation
        if not now.any():
            return None
        slots = results.slot[now]
        blocks = range(1 + -(-int(slots.max()) // _SURPLUS))
        asked = np.concatenate([self._lengths(run, block) for block in blocks])[slots]
        new = np.concatenate([asked[:, None], readings(results, len(self.here))[now]], axis=1)
        # A slot that would have repeated a point was moved off the line, and counts as failed.
        off = np.abs(offsets(run.variables, results.u[now], self._along(run, u, asked))) > SAME
        new[off.any(axis=1), 1:] = np.nan
        self.trials = np.concatenate([self.trials, new])

        tried, rises = self.trials[:, 0], self._merit(self.trials[:, 1:]) - self._merit(self.here)
        rises[np.isnan(rises)] = np.inf
        length = next_length(tried, rises, self.slope)
        if length is not None and len(tried) < _MAX_TRIALS:
            points = run.variables.decode(self._along(run, u, np.array([length, 0.0, *tried])))
            if (points[0] != points[1:]).any(axis=1).all():
                self.length = length
                return None
        best = int(rises.argmin())
        return self._along(run, u, tried[[best]])[0], self.trials[best, 1:], -float(rises[best])

    def _merit(self, values: Floats) -> Floats:
        merit: Floats = values[..., 0] + np.maximum(values[..., 1:], 0) @ self.penalties
        return merit


def next_length(lengths: Floats, rises: Floats, slope: float) -> float | None:
    """Return the step length to try next, or None if the best one tried is good enough.

    ``rises`` are the changes of the merit at ``lengths`` (inf for a failure), and ``slope`` is
    its derivative at 0.
    """
    order = lengths.argsort()
    t, f = np.concatenate([[0.0], lengths[order]]), np.concatenate([[0.0], rises[order]])
    best = int(f.argmin())
    if best == 0:
        return float(min(max(_vertex(t[1], f[1], slope), t[1] / _MAX_STRETCH), t[1] / 2))
    if best == len(t) - 1:
        guess = min(_vertex(t[best], f[best], slope), t[best] * _MAX_STRETCH)
    elif np.isfinite(f[best - 1] + f[best + 1]):
        left, right = t[best] - t[best - 1], t[best + 1] - t[best]
        rise_left, rise_right = f[best - 1] - f[best], f[best + 1] - f[best]
        shift = right**2 * rise_left - left**2 * rise_right
        guess = t[best] + shift / (2 * (right * rise_left + left * rise_right))
    else:
        return None
    worthwhile = np.isfinite(guess) and np.abs(np.log(guess / t[1:])).min() > np.log(_CLOSE_ENOUGH)
    return float(guess) if worthwhile else None


def _vertex(length: float, rise: float, slope: float) -> float:
    """The minimum of the parabola with ``slope`` at 0 that passes through (length, rise)."""
    bend = rise - slope * length
    return -slope * length**2 / (2 * bend) if bend > 0 else np.inf
