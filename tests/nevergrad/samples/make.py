"""Write a sample dump to the path given. Add one for each new format, and keep the old ones.

Run it on the lowest supported versions: older NumPy cannot read a newer one's pickles.
"""

import sys

import numpy as np

from qcom_adapters import AutoSettings
from qcom_adapters.nevergrad import ParametrizedMQCOM

optimizer = ParametrizedMQCOM(AutoSettings(noisy=False))(2, budget=150)
optimizer.parametrization.random_state.seed(0)
for _ in range(3):
    candidate = optimizer.ask()
    optimizer.tell(candidate, float(np.sum((candidate.value - 1) ** 2)))
optimizer.ask()
optimizer.dump(sys.argv[1])
