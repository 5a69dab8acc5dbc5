"""Write a run with constraints and rows off the grid: `python make_measured_sample.py PATH`.

Release 0.3.0 wrote samples/measured_v3.json with it.
"""

import sys

from qcom_adapters import QCOMStrategy, Real

if __name__ == "__main__":
    strategy = QCOMStrategy({"t": Real(20, 100, step=5)}, seed=0)
    points = [{"t": t} for t in (30.4, 50.2, 70, 90.3)]
    strategy.observe(points, [3, 2, 4, 1], [[-1, 0], [-2, 0], [-3, 0], [5, 0]], warn=False)
    strategy.ask(2)
    strategy.save(sys.argv[1])
