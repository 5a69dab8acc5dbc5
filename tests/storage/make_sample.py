"""Write a sample of the checkpoint format: `python tests/storage/make_sample.py PATH`.

Run it once for each new format version, and keep the older samples as they are.
"""

import sys

from qcom_adapters import QCOMStrategy

if __name__ == "__main__":
    strategy = QCOMStrategy([(-5, 5), (0, 9), (2, 2)], 400, integrality=[0, 1, 0], seed=1)
    strategy.observe([1.5, 4, 2], 0.25)
    for _ in range(40):
        batch = strategy.ask(1)
        strategy.tell(batch.ids, 1 + (batch.x**2).sum())
    strategy.tell(strategy.ask(4).ids[1], float("nan"))
    strategy.save(sys.argv[1])
