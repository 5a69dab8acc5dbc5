"""Five rates of an epidemic from two noisy curves, in 100 runs of its differential equations.

Each range spans two decades or more, and there is no first guess. The plot goes to calibration.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from qcom_adapters import Real, minimize

DAYS = np.arange(2, 121, 2)
CURVES = ["exposed", "infectious"]
ERROR = 0.005  # of each measurement, as a share of the population
TRUTH = {"contact": 0.6, "onset": 0.25, "recovery": 0.12, "waning": 0.02, "seeded": 0.002}
SPACE = {
    "contact": Real(0.05, 20, log=True),
    "onset": Real(0.01, 2, log=True),
    "recovery": Real(0.005, 1, log=True),
    "waning": Real(0.001, 1, log=True),
    "seeded": Real(1e-5, 0.05, log=True),
}


def simulate(contact: float, onset: float, recovery: float, waning: float, seeded: float):
    """The SEIRS model: the shares of the exposed and of the infectious, a row for each."""

    def slopes(_: float, state: np.ndarray) -> list[float]:
        susceptible, exposed, infectious = state
        infections = contact * susceptible * infectious
        return [
            waning * (1 - state.sum()) - infections,
            infections - onset * exposed,
            onset * exposed - recovery * infectious,
        ]

    start = [1 - seeded, seeded, 0]
    return solve_ivp(slopes, (0, DAYS[-1]), start, "LSODA", DAYS, rtol=1e-8, atol=1e-12).y[1:]


def main() -> None:
    measured = np.random.default_rng(0).normal(simulate(**TRUTH), ERROR)
    result = minimize(
        lambda x: (simulate(**x) - measured) / ERROR, SPACE, residuals=True, budget=100, seed=0
    )
    print(f"χ² = {result.fun:.1f}, for {measured.size - len(SPACE)} degrees of freedom")
    for name, error in zip(SPACE, np.sqrt(result.covariance.diagonal()), strict=True):
        print(f"{name:10}{result.x[name]:9.5f} ± {error:.5f}   (truly {TRUTH[name]})")

    fitted = measured + ERROR * result.residuals.reshape(measured.shape)
    figure, axes = plt.subplots(layout="constrained")
    for name, points, curve in zip(CURVES, measured, fitted, strict=True):
        (line,) = axes.plot(DAYS, curve, label=f"{name}, fitted")
        axes.errorbar(DAYS, points, ERROR, fmt=".", color=line.get_color(), label="measured")
    axes.set(xlabel="day", ylabel="share of the population")
    axes.legend()
    figure.savefig("calibration.png")


if __name__ == "__main__":
    main()
