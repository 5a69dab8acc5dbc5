"""Random numbers as a function of (seed, salt, generation, block): no generator is state."""

import math
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import whole_number

# Blocks from 0 up build a generation's candidates; these serve its other needs. The discrete moves
# of block b use LEVELS − b.
UPDATE, PLAN, DIRECTIONS, LEVELS = -1, -2, -3, -4
# The stream that replaces a repeat in slot s is REPEATS + s.
REPEATS = 2**32

_WORD = 2**64


def resolve_seed(seed: Any) -> int:
    """Return the integer that stands for a user's ``seed``, drawing one if need be."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**53, dtype=np.int64))
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**53))
    return whole_number("seed", seed, 0, np.inf)


class Streams:
    """One counter-based generator that is moved to the stream asked for.

    Moving it costs a tenth of building a new one.
    """

    def __init__(self, seed: int) -> None:
        self._bits = np.random.Philox(seed)
        self._generator = np.random.Generator(self._bits)
        self._state = self._bits.state

    def at(self, salt: int, generation: int, block: int) -> np.random.Generator:
        """Return the generator at the start of a stream. The next call moves it again."""
        counter = self._state["state"]["counter"]
        counter[1], counter[2], counter[3] = salt, block % _WORD, generation
        self._bits.state = self._state
        return self._generator


def random_signs(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    """Return an array of ±1, spending one random bit on each."""
    count = math.prod(shape)
    words = np.asarray(rng.bit_generator.random_raw(-(-count // 64)), dtype="<u8")
    bits = np.unpackbits(words.view(np.uint8), count=count).reshape(shape)
    return bits * 2.0 - 1.0
