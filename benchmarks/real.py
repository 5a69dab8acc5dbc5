"""The three examples with many variables, over several seeds, each beside its own peer.

The peer is CMA-ES for the mirror and the pixel weights, and TwoPointsDE for the antenna.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks._optimizers import OURS
from benchmarks._report import pooled_and_error, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from examples import chirped_mirror, digit_pixel_weights, nevergrad_antenna_array

PEER = "peer"
RUNS = 10
QUICK_BUDGET = 200


def mirror(ours: bool, seed: int) -> Record:
    search = chirped_mirror.mqcom if ours else chirped_mirror.cma_es
    return {"light lost, %": float(chirped_mirror.record(search, seed)[1][-1])}


def pixels(ours: bool, seed: int) -> Record:
    training, held_out = digit_pixel_weights.error_rates(seed)
    search = digit_pixel_weights.mqcom if ours else digit_pixel_weights.cma_es
    weights = search(training, seed)[0][np.newaxis]
    return {"training error, %": training(weights)[0], "held-out error, %": held_out(weights)[0]}


def antenna(ours: bool, seed: int) -> Record:
    name = "MQCOM" if ours else "TwoPointsDE"
    return {"worst side lobe, dB": nevergrad_antenna_array.design(name, seed)}


EXAMPLES = {
    "mirror": (chirped_mirror, mirror),
    "pixel weights": (digit_pixel_weights, pixels),
    "antenna": (nevergrad_antenna_array, antenna),
}


def measure(name: str, optimizer: str, seed: int, quick: bool) -> Record:
    example, run = EXAMPLES[name]
    with patch.object(example, "BUDGET", QUICK_BUDGET if quick else example.BUDGET):
        return {"figures": run(optimizer == OURS, seed)}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(name, optimizer, seed, partial(measure, name, optimizer, seed, split == "quick"))
        for name in EXAMPLES
        for optimizer in (OURS, PEER)
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    found: dict[tuple[str, str], dict[str, list[float]]] = {}
    for record in records:
        for figure, value in record["figures"].items():
            sides = found.setdefault((record["case"], figure), {OURS: [], PEER: []})
            sides[record["optimizer"]].append(value)
    rows = (
        [*key, *(pooled_and_error([side], 2) for side in sides.values())]
        for key, sides in found.items()
    )
    legend = "Mean ± standard error (runs). Lower is better."
    return f"{legend}\n\n{table(['example', 'measure', OURS, PEER], rows)}"


if __name__ == "__main__":
    Suite("real", __doc__, (OURS, PEER), runs, report).main()
