import numpy as np
import pytest


class Sphere:
    """A shifted sphere that keeps its points. At call number `at` it first runs `action`."""

    def __init__(self, at=None, action=None):
        self.points = []
        self.at, self.action = at, action

    def __call__(self, x):
        if len(self.points) == self.at:
            self.last = x.copy()
            self.at = None
            self.action()
        self.points.append(x.copy())
        return self.value(x)

    @staticmethod
    def value(x):
        return ((np.asarray(x) - 1.25) ** 2).sum(axis=-1)


@pytest.fixture
def sphere():
    """The class `Sphere`."""
    return Sphere
