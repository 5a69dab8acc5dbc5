"""Design a mirror of 40 transparent layers for 500 to 800 nm, with CMA-ES beside us.

Each layer's echo helps at some wavelengths and cancels at others, so the reflectance has many local
optima in the thicknesses. This is Nevergrad's "chirped" photonics problem, computed for a whole
batch of designs at once. It needs `cmaes`, and writes chirped_mirror.png into the current folder.
"""

from collections.abc import Callable

import numpy as np
from cmaes import CMA
from matplotlib import pyplot as plt
from numpy.typing import NDArray

from qcom_adapters import minimize

Array = NDArray[np.float64]
Loss = Callable[[Array], Array]

INDICES = np.sqrt([3, 2] * 20)  # Refractive, from the air down.
SUBSTRATE = np.sqrt(3)
WAVELENGTHS = np.linspace(500, 800, 50)  # nm
THINNEST, THICKEST = 30.0, 180.0  # nm
BOUNDS = np.array([(THINNEST, THICKEST)] * len(INDICES))
BUDGET = 20_000
SEEDS = range(2)
PICTURE = "chirped_mirror.png"


def reflectance(designs: Array, wavelengths: Array = WAVELENGTHS) -> Array:
    """Return a spectrum for each row of thicknesses, adding the layers from the substrate up."""
    admittance = np.full((len(designs), len(wavelengths)), SUBSTRATE, dtype=complex)
    for index, thickness in zip(INDICES[::-1], designs.T[::-1], strict=True):
        turn = 1j * np.tan(2 * np.pi * index * thickness[:, None] / wavelengths)
        admittance = index * (admittance + index * turn) / (index + admittance * turn)
    return np.abs((1 - admittance) / (1 + admittance)) ** 2


def light_lost(designs: Array) -> Array:
    """The percentage that passes through, averaged over the band."""
    return 100 * (1 - reflectance(designs).mean(axis=1))


def mqcom(loss: Loss, seed: int) -> None:
    minimize(loss, BOUNDS, budget=BUDGET, seed=seed, vectorized=True)


def cma_es(loss: Loss, seed: int) -> None:
    """CMA-ES, clipped to the box. Its large population starts slowly but suits a rugged loss."""
    centre, sigma = BOUNDS.mean(axis=1), (THICKEST - THINNEST) / 4
    cma = CMA(centre, sigma, BOUNDS, n_max_resampling=1, seed=seed, population_size=100)
    for _ in range(BUDGET // cma.population_size):
        designs = np.array([cma.ask() for _ in range(cma.population_size)])
        cma.tell(list(zip(designs, loss(designs), strict=True)))


def record(search: Callable[[Loss, int], None], seed: int) -> tuple[Array, Array]:
    """Run a search, and return its best design and its best-so-far curve."""
    tried, values = [], []

    def loss(designs: Array) -> Array:
        tried.append(designs.copy())
        values.append(light_lost(designs))
        return values[-1]

    search(loss, seed)
    curve = np.concatenate(values)
    return np.concatenate(tried)[curve.argmin()], np.minimum.accumulate(curve)


def main() -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    fine = np.linspace(450, 900, 900)

    # The textbook design: quarter-wave layers, each for a longer wavelength than the one above.
    textbook = np.linspace(500, 800, len(INDICES))[None] / (4 * INDICES)
    right.plot(fine, 100 * reflectance(textbook, fine)[0], color="grey", lw=1, label="textbook")
    print(f"Light lost in %, {len(INDICES)} layers, {BUDGET:,} evaluations")
    print(f"{'':10}{'mean':>6}   each seed")
    print(f"{'textbook':10}{light_lost(textbook)[0]:6.2f}")

    for name, search, style in ("M-QCOM", mqcom, "C0-"), ("CMA-ES", cma_es, "C1--"):
        designs, curves = zip(*(record(search, seed) for seed in SEEDS), strict=True)
        lost = light_lost(np.array(designs))
        print(f"{name:10}{lost.mean():6.2f}  ", *(f"{value:.2f}" for value in lost))
        for curve in curves:
            left.plot(np.arange(len(curve)) + 1, curve, style, lw=1)
        spectrum = reflectance(designs[lost.argmin()][None], fine)[0]
        right.plot(fine, 100 * spectrum, style, label=name)

    left.set(xlabel="evaluations", ylabel="light lost, %", title="Best so far, one line per seed")
    left.set(xscale="log", xlim=(100, BUDGET), ylim=(None, 40))
    right.axvspan(WAVELENGTHS[0], WAVELENGTHS[-1], color="0.93", zorder=0)
    right.set(xlabel="wavelength, nm", ylabel="reflectance, %", title="The best mirror of each")
    figure.legend(loc="outside right upper")
    figure.savefig(PICTURE, dpi=120)
    print(f"wrote {PICTURE}")


if __name__ == "__main__":
    main()
