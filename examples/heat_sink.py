"""The lightest heat sink that keeps a 60 W chip under 70 °C, in 100 calls of a simulator.

One call gives the mass and four constraints. The number of fins is a whole number, so SLSQP, which
gets the same 100 calls, has to try one count after another.
"""

import contextlib

import numpy as np
import scipy.optimize

from qcom_adapters import minimize

CALLS = 100
NAMES = ["fins", "fin thickness", "fin height", "base thickness", "length"]
BOUNDS = np.array([(10, 50), (0.3, 1.2), (10, 50), (1, 10), (30, 100)])  # sizes in millimetres
LIMITS = ["chip at most 70 °C", "gaps at least 1.5 mm", "fins at most 50:1", "fan out of stall"]

WIDTH, CHIP_WIDTH, POWER, AMBIENT = 0.08, 0.02, 60.0, 25.0
ALUMINIUM_DENSITY, ALUMINIUM_CONDUCTIVITY = 2700.0, 200.0
AIR_DENSITY, AIR_VISCOSITY, AIR_CONDUCTIVITY, AIR_HEAT = 1.16, 1.85e-5, 0.026, 1007.0
FAN_PRESSURE, FAN_FLOW = 35.0, 0.012  # with no flow, in Pa; and with no pressure, in m³/s


def simulate(x: np.ndarray) -> tuple[float, list[float]]:
    """Return the mass in grams, and a number for each limit that is at most 0 if it is kept."""
    fins, (thickness, height, base, length) = int(x[0]), x[1:] / 1000
    gap = (WIDTH - fins * thickness) / (fins - 1)
    channels = (fins - 1) * gap * height

    # The fan settles where its pressure equals the loss to laminar friction, entry and exit.
    def spare_pressure(flow: float) -> float:
        speed = flow / channels
        loss = 12 * AIR_VISCOSITY * length * speed / gap**2 + 0.75 * AIR_DENSITY * speed**2
        return FAN_PRESSURE * (1 - (flow / FAN_FLOW) ** 2) - loss

    flow = scipy.optimize.brentq(spare_pressure, 0, FAN_FLOW, xtol=1e-16)

    # Heat transfer between plates: a blend of developed flow and of a growing boundary layer.
    reynolds = AIR_DENSITY * flow / channels * gap**2 / (AIR_VISCOSITY * length)
    prandtl = AIR_VISCOSITY * AIR_HEAT / AIR_CONDUCTIVITY
    developed, growing = reynolds * prandtl / 2, 0.664 * reynolds**0.5 * prandtl ** (1 / 3)
    transfer = (developed**-3 + growing**-3) ** (-1 / 3) * AIR_CONDUCTIVITY / gap
    decay = np.sqrt(2 * transfer / (ALUMINIUM_CONDUCTIVITY * thickness))
    to_air = 2 * transfer * length * np.tanh(decay * height) / decay

    # The base carries the heat sideways from the chip. It has one node under each fin.
    to_neighbour = ALUMINIUM_CONDUCTIVITY * base * length / (gap + thickness)
    links = np.diff(np.eye(fins), axis=0)
    heating = np.exp(-((np.linspace(-WIDTH, WIDTH, fins) / CHIP_WIDTH) ** 2))
    conductance = to_neighbour * links.T @ links + to_air * np.eye(fins)
    chip = AMBIENT + np.linalg.solve(conductance, POWER * heating / heating.sum()).max()

    grams = 1000 * ALUMINIUM_DENSITY * length * (WIDTH * base + fins * thickness * height)
    return grams, [chip - 70, 1.5 - 1000 * gap, height / thickness - 50, 0.4 - flow / FAN_FLOW]


def slsqp() -> tuple[float, np.ndarray]:
    """The lightest design among SLSQP's calls. Each count of fins starts from the last design."""
    calls: dict[tuple[float, ...], tuple[float, list[float]]] = {}

    def call(sizes: np.ndarray, fins: int) -> tuple[float, list[float]]:
        if (x := (fins, *sizes)) not in calls:
            if len(calls) == CALLS:
                raise StopIteration
            calls[x] = simulate(np.array(x))
        return calls[x]

    sizes = BOUNDS[1:].mean(axis=1)
    with contextlib.suppress(StopIteration):
        for fins in sorted(range(10, 51, 4), key=lambda fins: abs(fins - 30)):
            limits = {"type": "ineq", "fun": lambda *a: -np.array(call(*a)[1]), "args": (fins,)}
            sizes = scipy.optimize.minimize(
                lambda *a: call(*a)[0],
                sizes,
                (fins,),
                "SLSQP",
                bounds=BOUNDS[1:],
                constraints=limits,
            ).x
    grams, x = min((grams, x) for x, (grams, limits) in calls.items() if max(limits) <= 1e-6)
    return grams, np.array(x)


def main() -> None:
    integrality = [name == "fins" for name in NAMES]
    result = minimize(
        simulate, BOUNDS, integrality=integrality, n_constraints=len(LIMITS), budget=CALLS, seed=0
    )
    grams, x = slsqp()
    print(f"{'':16}{'qcom':>8}{'SLSQP':>8}")
    for name, ours, theirs in zip(
        [*NAMES, "grams"], [*result.x, result.fun], [*x, grams], strict=True
    ):
        print(f"{name:16}{ours:8.4g}{theirs:8.4g}")
    for limit, value in zip(LIMITS, result.constraints, strict=True):
        print(f"{limit}: {'kept with room' if value < -1e-3 else 'at the limit'}")


if __name__ == "__main__":
    main()
