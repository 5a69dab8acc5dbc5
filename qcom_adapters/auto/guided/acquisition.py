"""The acquisition: expected improvement, times the chance to be feasible, less for a high cost."""

from __future__ import annotations

import math

import numpy as np
import scipy

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.auto.guided import hypervolume, priors, process
from qcom_adapters.auto.guided.branches import Branches
from qcom_adapters.auto.guided.feasibility import Feasibility, margins
from qcom_adapters.auto.guided.process import GaussianProcess, Inputs, squared_distances
from qcom_adapters.auto.guided.sample import Sample
from qcom_adapters.auto.guided.warps import InputWarp, OutputWarp
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import ranking

# An improvement counts from this size on, in deviations of the warped values. Otherwise the search
# creeps about on the best step of a stepped score, where every trial ties.
_LEAST_GAIN = 0.1
# The model's variance is multiplied by a factor between these two, which is halfway at that
# roughness. On a smooth f the best basin is soon used up, so the search looks further.
_ROUGH_INFLATION, _SMOOTH_INFLATION, _HALFWAY_ROUGHNESS = 0.8, 4.0, 0.015
# Until the model has this many rows, its deviation counts in proportion to them. So the search
# first follows its best lead, and explores once it can tell where, much as GP-UCB's weight grows
# (Srinivas, Krause, Kakade and Seeger, 2010). Exploring sooner only visits the corners. Where costs
# differ it does not wait, since it can explore with cheap trials.
_ROWS_TO_EXPLORE = 30
# The prior variances of the linear trend's slopes add up to this. With a trend, what a variable did
# in one place says something about it everywhere.
_TREND = 16.0
# A new point keeps this many times the noise's deviation from all others, in warped units. So steps
# are fine where f is smooth, and no trial retrains much the same model where it is rough.
_SPACING = 0.1
# A point that costs four times as much must promise twice the gain.
_THRIFT = 0.5
# A priori a value follows the earlier studies' mean guess with this weight, give or take as much.
_TRUST = 0.5
# Of the points in flight, so many are shown to the model. The rest are only kept clear of.
_MOST_ASSUMED = 48


class Acquisition:
    """Models of the objectives, the constraints and the cost. Some trial must have a value."""

    def __init__(self, run: Run, sample: Sample, is_wide: bool, rng: np.random.Generator) -> None:
        self._run, self._branches = run, Branches(run.variables, sample.u)
        limits = margins(sample)
        violation = np.maximum(limits, 0).sum(axis=1)
        kept = sample.for_model(violation, is_wide, run.noisy, rng)
        valued = kept[sample.has_value[kept]]
        trials = sample[valued]

        output = OutputWarp(trials.values)
        self.warp = InputWarp(run.variables, trials.u, output.is_worse(trials.values))
        self._usual_guesses = priors.guesses(run, trials.u).mean(axis=0)
        inputs, prior = self._inputs(trials.u)
        warped = output.forward(trials.values)
        log_noise = process.NOISY if run.noisy else process.QUIET
        self.model = GaussianProcess(inputs, self.warp.owner, warped - prior, log_noise)
        #: The unexplained variance, unless it is noise. Only then is it a chance of a better score.
        self.roughness = 0.0 if run.noisy else self.model.noise

        #: The features of every point that has been tried, or is in flight.
        self._taken = self.warp.features(sample.u)
        self._feasibility = None
        if violation[kept].any():
            features = self._taken[kept]
            self._feasibility = Feasibility(features, self.warp.owner, limits[kept], run.noisy)
            if run.noisy:
                violation[kept] = self._feasibility.smoothed

        #: The unit rows that have a value, the best first.
        self.ranked = trials.u
        if run.noisy and run.n_objectives == 1:
            warped = self.model.smoothed + prior
            self.ranked = trials.u[ranking(warped[:, 0], violation[valued])]
        self._set_goals(warped, trials, violation[valued] == 0, output, rng)

        self._cost_slopes = priors.cost_slopes(self._taken, sample.seconds / sample.done)
        self._daring = 1.0 if self._cost_slopes.any() else min(len(warped) / _ROWS_TO_EXPLORE, 1.0)
        self._n_assumed = 0
        self.assume(run.pending[::-1])

    def _set_goals(
        self,
        warped: Floats,
        trials: Sample,
        counts: Mask,
        output: OutputWarp,
        rng: np.random.Generator,
    ) -> None:
        """The value to beat, or with several objectives, points beyond the front."""
        self._goals, self._volumes = warped[counts].min(axis=0, initial=np.inf), None
        if self._run.n_objectives > 1 and counts.any():
            goals, self._volumes = hypervolume.beyond_front(trials.values[counts], rng)
            self._goals = output.forward(goals)

    def _inputs(self, u: Floats) -> tuple[Inputs, Floats]:
        """The model's inputs and its prior mean."""
        features, n_hints = self.warp.features(u), len(self._run.hints)
        guesses = _TRUST * (priors.guesses(self._run, u) - self._usual_guesses)
        # Several objectives cannot all follow one guess, so there the results alone weigh them.
        prior = guesses.sum(axis=1, keepdims=True) / max(n_hints, 1) * (self._run.n_objectives == 1)
        trend = np.hstack(
            [features * math.sqrt(_TREND / u.shape[1]), guesses / math.sqrt(max(n_hints, 1))]
        )
        return Inputs(features, trend), prior

    def as_used(self, u: Floats) -> Floats:
        """Return rows as the user will get them: rounded, and with NaN where inactive."""
        return self._branches.as_used(u)

    def assume(self, u: Floats) -> None:
        """Note points that are in flight, so that others are worth more."""
        if not len(u):
            return
        u = self.as_used(u)
        self._taken = np.concatenate([self._taken, self.warp.features(u)])
        if len(u := u[: max(_MOST_ASSUMED - self._n_assumed, 0)]):
            inputs, prior = self._inputs(u)
            predicted = self.model.predict(inputs)[0] + prior
            self.model.assume(inputs)
            self._n_assumed += len(u)
            if self._volumes is not None:
                self._volumes *= ~(predicted[:, None] <= self._goals).all(axis=2).any(axis=0)
            elif self._feasibility is None:
                self._goals = np.minimum(self._goals, predicted.min())

    def restrict_to(self, given: Floats) -> None:
        """Aim at the best point that has the values of ``given``, whose NaN are free."""
        self.ranked = np.where(np.isnan(given), self.ranked, given)
        if self._volumes is None and np.isfinite(self._goals).all():
            inputs, prior = self._inputs(self.as_used(self.ranked))
            predicted = (self.model.predict(inputs)[0] + prior)[:, 0]
            self.ranked, self._goals = (
                self.ranked[predicted.argsort()],
                predicted.min(keepdims=True),
            )

    def __call__(self, u: Floats) -> Floats:
        """Return the log of each unit row's worth."""
        inputs, prior = self._inputs(self.as_used(u))
        features = inputs.features
        logs = self._log_weight(features)
        if np.isfinite(self._goals).all():  # else nothing is feasible yet, and that alone counts
            logs += np.log(np.maximum(self._improvement(inputs, prior), 1e-300))
        # Small moves add up over many variables.
        spacing = _SPACING**2 * self.model.noise * max(u.shape[1] / 4, 1)
        is_repeat = squared_distances(features, self._taken).min(axis=1) < spacing
        worth: Floats = logs - 1e6 * is_repeat
        return worth

    def outlook(self, u: Floats) -> tuple[Floats, Floats]:
        """Return each unit row's predicted warped values, and the log of its weight."""
        inputs, prior = self._inputs(self.as_used(u))
        return self.model.predict(inputs)[0] + prior, self._log_weight(inputs.features)

    def _log_weight(self, features: Floats) -> Floats:
        """The log of the chance to be feasible, less for a high cost."""
        logs: Floats = -_THRIFT * features @ self._cost_slopes
        return logs if self._feasibility is None else logs + self._feasibility.log_chance(features)

    def _improvement(self, inputs: Inputs, prior: Floats) -> Floats:
        mean, deviation = self.model.predict(inputs)
        smoothness = 1 / (1 + self.roughness / _HALFWAY_ROUGHNESS)
        inflation = _ROUGH_INFLATION + (_SMOOTH_INFLATION - _ROUGH_INFLATION) * smoothness
        deviation = np.sqrt(inflation * (self._daring * deviation) ** 2 + self.roughness)
        if self._volumes is None:
            return expected_improvement(self._goals - _LEAST_GAIN - mean - prior, deviation)[:, 0]
        chances = scipy.special.ndtr((self._goals - mean[:, None]) / deviation[:, None]).prod(
            axis=2
        )
        gain: Floats = chances @ self._volumes
        return gain


def expected_improvement(mean: Floats, deviation: Floats) -> Floats:
    """Return the mean of max(gain, 0), for a gain that is normally distributed."""
    z = np.maximum(mean / deviation, -30.0)  # beyond that it underflows
    gain: Floats = deviation * (
        z * scipy.special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    )
    return gain
