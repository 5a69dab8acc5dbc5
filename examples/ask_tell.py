"""The plain ask/tell loop: tune a PID controller for a simulated oven.

Your code owns the loop, so a whole batch can be evaluated at once, here by one NumPy simulation.
Some gains make the oven overheat. Such a run is told as NaN, and the search steers away from it.
"""

import numpy as np
from numpy.typing import NDArray

from qcom_adapters import QCOMStrategy

TARGET, ROOM, CUT_OUT = 180.0, 20.0, 230.0  # °C
STEP, STEPS = 10.0, 180  # half an hour, in steps of 10 s
MAX_OVERSHOOT = 2.0  # °C


def simulate(gains: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the mean error and the overshoot for each row of gains (P, I, D)."""
    p, i, d = gains.T
    heater, air, sensor = np.full((3, len(gains)), ROOM)
    integral, rate, total_error, peak = np.zeros((4, len(gains)))
    for step in range(STEPS):
        integral += STEP * (TARGET - sensor)
        power = np.clip(p * (TARGET - sensor) + i * integral - d * rate, 0, 1)
        door_open = 100 <= step < 106
        heater += STEP * (ROOM + 400 * power - heater) / 120
        air += STEP * ((heater - air) / 200 - door_open * (air - ROOM) / 400)
        rate = (air - sensor) / 40
        sensor += STEP * rate
        total_error += np.abs(air - TARGET)
        peak = np.maximum(peak, air)
    return np.where(peak < CUT_OUT, total_error / STEPS, np.nan), peak - TARGET


def main() -> None:
    start = np.array([0.005, 1e-5, 0.01])
    error, overshoot = simulate(start[None])
    print(f"first guess: mean error {error[0]:.1f} °C, overshoot {overshoot[0]:.1f} °C")

    # The gains span decades, so the search is over their logarithms.
    strategy = QCOMStrategy([(-3, 0), (-7, -2), (-2, 2)], budget=600, x0=np.log10(start), seed=0)
    while not strategy.done:
        batch = strategy.ask()
        error, overshoot = simulate(10**batch.x)
        strategy.tell(batch.ids, error, violations=overshoot - MAX_OVERSHOOT)

    result = strategy.result()
    error, overshoot = simulate(10 ** result.x[None])
    print(f"tuned:       mean error {error[0]:.1f} °C, overshoot {overshoot[0]:.1f} °C")
    print("P = {:.3g}, I = {:.3g}, D = {:.3g}".format(*10**result.x))
    print(f"{result.message} The oven overheated in {result.nfail} of them.")


if __name__ == "__main__":
    main()
