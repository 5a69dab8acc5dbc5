"""Runs that between them pass through every phase."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from qcom_adapters import AutoSettings, Categorical, Integer, PaperSettings, QCOMStrategy, Real

BOX = [(-5, 5)] * 3
NAMED = {"a": Real(0.1, np.inf, log=True), "b": Integer(-5, 5), "c": Categorical("xyz")}


@dataclass
class Scenario:
    phases: set
    options: dict
    steps: int = 100
    in_flight: int = 1
    noise: float = 0
    constrained: bool = False
    bounds: object = field(default_factory=lambda: BOX)

    def begin(self):
        return QCOMStrategy(self.bounds, seed=2, **self.options)

    def step(self, strategy):
        """Fill up the candidates in flight, tell one of them, and return them all."""
        strategy.ask(max(self.in_flight - len(strategy.pending), 0))
        pending, rng = strategy.pending, np.random.default_rng(strategy.nfev)
        rows = list(map(numbers, pending.x))
        i = rng.integers(len(rows))
        x = np.array(rows[i], float).clip(-1e9, 1e9)
        value = ((x - 1.25) ** 2).sum() + x[0] ** 4 + self.noise * rng.normal()
        values = [value if strategy.nfev % 23 else np.nan, x @ x][: strategy.n_objectives]
        if strategy.n_residuals is not None:
            values = [np.append(x - 1.25, values)]
        strategy.tell(
            pending.ids[i],
            values,
            [x.sum() - 1, -x[0]] if self.constrained else None,
            gradients=2 * x if strategy.needs_gradients else None,
        )
        return np.array(rows, float)


def numbers(point):
    values = point.values() if isinstance(point, dict) else point
    return [value if isinstance(value, int | float) else value == "y" for value in values]


def alone(search, budget=100, **settings):
    return {"budget": budget, "settings": AutoSettings(search=search, **settings)}


def paper(method):
    return {"settings": PaperSettings.named(method, 0.01, k_max=4, n_points=2)}


SCENARIOS = {
    "default": Scenario({"guided"}, {}, steps=40, in_flight=4),
    "rough": Scenario({"guided", "noise test"}, {}, steps=48, noise=1000),
    "named": Scenario({"guided"}, {}, steps=30, constrained=True, bounds=NAMED),
    "descent": Scenario(
        {"descent", "polish"},
        {"settings": AutoSettings(search="descent", polish=True)},
        constrained=True,
    ),
    "swarm": Scenario({"swarm"}, alone("swarm"), in_flight=3, constrained=True),
    "integers": Scenario({"swarm"}, {**alone("swarm"), "integrality": True}, steps=60),
    "annealing": Scenario({"annealing"}, alone("annealing"), in_flight=3, constrained=True),
    "noisy annealing": Scenario({"annealing"}, alone("annealing", noisy=True), noise=1),
    "cloud": Scenario({"cloud"}, alone("cloud"), steps=60, in_flight=3, constrained=True),
    "objectives": Scenario({"swarm"}, {**alone("swarm"), "n_objectives": 2}, in_flight=2),
    "guided objectives": Scenario({"guided"}, {"n_objectives": 2}, steps=20, in_flight=2),
    "fit": Scenario({"fit", "differences"}, {"residuals": True, "budget": 50}, 50, in_flight=2),
    "noisy fit": Scenario({"noisy fit"}, {"residuals": True, "budget": 45}, steps=45, noise=1),
    "paper": Scenario({"paper", "polish"}, paper("M-QCOM"), steps=70, in_flight=2),
    "differences": Scenario({"paper"}, paper("M-COM/FDGA"), steps=30),
    "gradient": Scenario({"paper"}, paper("M-COM"), steps=8),
}


@pytest.fixture(params=SCENARIOS)
def scenario(request):
    return SCENARIOS[request.param]
