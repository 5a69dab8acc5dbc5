"""Weight the 64 pixels of a nearest-neighbour digit reader by its errors, with CMA-ES beside us.

The reader stores ten templates per digit and answers with the nearest. Its error count is a
staircase in the weights, with no gradient to follow. Any search also fits the accidents of its
training images, so judge it by the held-out ones. It needs `cmaes` and scikit-learn, and writes
digit_pixel_weights.png into the current folder.
"""

from collections.abc import Callable

import numpy as np
from cmaes import CMA
from matplotlib import pyplot as plt
from numpy.typing import NDArray
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from qcom_adapters import minimize

Array = NDArray[np.float64]
Loss = Callable[[Array], Array]

N_PIXELS = 64
BOUNDS = np.array([(0.0, 1.0)] * N_PIXELS)
BUDGET = 8000
SEEDS = range(2)
PICTURE = "digit_pixel_weights.png"


def error_rates(seed: int) -> tuple[Loss, Loss]:
    """Split the images, and return the training and the held-out error as functions of weights."""
    images, digits = load_digits(return_X_y=True)
    images = images.astype(np.float32)
    rest, test = train_test_split(
        np.arange(len(digits)), test_size=1 / 3, stratify=digits, random_state=seed
    )
    stored, train = train_test_split(rest, train_size=100, stratify=digits[rest], random_state=seed)
    templates, answers = images[stored], digits[stored]

    def error_rate(queries: NDArray[np.float32], truth: NDArray[np.int64]) -> Loss:
        def percent_wrong(weights: Array) -> float:
            # The weighted squared distance, less the part that is the same for every template.
            weighted = templates * weights.astype(np.float32)
            distances = queries @ (-2 * weighted.T) + (weighted * templates).sum(axis=1)
            return 100 * float(np.mean(answers[distances.argmin(axis=1)] != truth))

        return lambda rows: np.array([percent_wrong(weights) for weights in rows])

    return error_rate(images[train], digits[train]), error_rate(images[test], digits[test])


def mqcom(loss: Loss, seed: int) -> tuple[Array, Array]:
    """Return the best weights, and rows of (evaluations, best error so far)."""
    result = minimize(loss, BOUNDS, budget=BUDGET, seed=seed, vectorized=True)
    return result.x, np.vstack([result.history, (result.nfev, result.fun)])


def cma_es(loss: Loss, seed: int) -> tuple[Array, Array]:
    """The same from CMA-ES, started at the centre and clipped to the box."""
    cma = CMA(BOUNDS.mean(axis=1), 0.25, BOUNDS, n_max_resampling=1, seed=seed)
    tried, errors = [], []
    for _ in range(BUDGET // cma.population_size):
        rows = np.array([cma.ask() for _ in range(cma.population_size)])
        values = loss(rows)
        cma.tell(list(zip(rows, values, strict=True)))
        tried.extend(rows)
        errors.extend(values)
    history = np.c_[np.arange(len(errors)) + 1, np.minimum.accumulate(errors)]
    return tried[np.argmin(errors)], history


def main() -> None:
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    splits = [error_rates(seed) for seed in SEEDS]
    found = {"equal weights": [np.ones(N_PIXELS)] * len(SEEDS)}
    for name, search, colour in ("M-QCOM", mqcom, "C0"), ("CMA-ES", cma_es, "C1"):
        found[name] = []
        for seed, (training, _) in zip(SEEDS, splits, strict=True):
            weights, history = search(training, seed)
            found[name].append(weights)
            (line,) = left.step(*history.T, where="post", color=colour, lw=1)
        line.set_label(name)

    print(f"Errors in %, {N_PIXELS} weights, {BUDGET:,} evaluations: the mean, and each split")
    print(f"{'':15}{'training':26}held out")
    held_out = []
    for name, runs in found.items():
        pairs = zip(splits, runs, strict=True)
        errors = np.array([[rate(weights[None])[0] for rate in split] for split, weights in pairs])
        cells = [f"{e.mean():.2f} ({' '.join(f'{v:.2f}' for v in e)})" for e in errors.T]
        print(f"{name:15}{cells[0]:26}{cells[1]}")
        held_out.append(errors[:, 1])

    left.set(xlabel="evaluations", ylabel="error, %", title="Training, one line per split")
    left.legend()
    middle.bar(list(found), np.mean(held_out, axis=1), color=["grey", "C0", "C1"])
    middle.plot(list(found), held_out, "k.:", lw=0.7)
    middle.set(ylabel="error, %", title="Held out: the mean, and each split")
    figure.colorbar(right.imshow(np.mean(found["M-QCOM"], axis=0).reshape(8, 8), vmin=0, vmax=1))
    right.set(xticks=[], yticks=[], title="M-QCOM's mean pixel weights")
    figure.savefig(PICTURE, dpi=120)
    print(f"wrote {PICTURE}")


if __name__ == "__main__":
    main()
