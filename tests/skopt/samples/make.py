"""Write a sample optimizer and result to the path given. Add one for each new format.

Run it on the lowest supported versions: older NumPy cannot read a newer one's pickles.
"""

import sys

import skopt

from qcom_adapters.skopt import QCOMOptimizer

optimizer = QCOMOptimizer([(-5.0, 5.0)], n_calls=60, random_state=0)
result = optimizer.run(lambda x: (x[0] - 1) ** 2, 5)
skopt.dump((optimizer, optimizer.ask(), result), sys.argv[1])
