"""Space the 33 elements of a sparse antenna array for low side lobes, through Nevergrad.

Evenly spaced a wavelength apart, they radiate a second beam as strong as the main one. Uneven gaps
break it up, but the height of the worst lobe that remains is a very rugged function of the gaps.
"""

import nevergrad as ng
import numpy as np
from numpy.typing import NDArray

import qcom_adapters.nevergrad  # noqa: F401  (registers "MQCOM")

N_GAPS = 32
NARROWEST, WIDEST = 0.5, 1.5  # In wavelengths.
BUDGET = 2000
SEEDS = range(2)
# Sines of the angles outside the main beam, about ten to a lobe.
DIRECTIONS = np.linspace(0.05, 1, 320)


def worst_lobe_db(gaps: NDArray[np.float64]) -> float:
    positions = np.r_[0, np.cumsum(gaps)]
    field = np.exp(2j * np.pi * np.outer(DIRECTIONS, positions)).mean(axis=1)
    return float(20 * np.log10(np.abs(field).max()))


def design(optimizer: str, seed: int) -> float:
    """Return the worst lobe of the array that one of Nevergrad's optimizers recommends."""
    gaps = ng.p.Array(shape=(N_GAPS,), lower=NARROWEST, upper=WIDEST)
    gaps.random_state = np.random.RandomState(seed)
    best = ng.optimizers.registry[optimizer](gaps, budget=BUDGET).minimize(worst_lobe_db)
    return worst_lobe_db(best.value)


def main() -> None:
    print(f"Worst side lobe in dB after {BUDGET:,} evaluations, for each seed")
    print(f"{'even gaps':12} {worst_lobe_db(np.ones(N_GAPS)):6.1f}")
    for name in ("MQCOM", "TwoPointsDE"):
        print(f"{name:12}", *(f"{design(name, seed):6.1f}" for seed in SEEDS))


if __name__ == "__main__":
    main()
