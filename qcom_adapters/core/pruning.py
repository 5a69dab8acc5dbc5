"""When to stop a training early.

The rule is the asynchronous successive halving of Li, Jamieson and others (ASHA), with three
allowances for slow starters.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qcom_adapters.core.curves import Curve, rungs

#: A training is compared with so many of the latest ones, and with the best that has finished.
RIVALS = 128
# A training goes on if it is in this best share of those that reached its rung: the first number
# holds on the first rung, where most are stopped at next to no cost.
_FIRST_SHARE, _SHARE = 1 / 3, 1 / 2
# One training in so many is spared its first rung, one in so many of those its second, and so on.
_SPARED = 4
# Past this share of the last step, stopping saves too little.
_NEARLY_DONE = 0.6


def should_prune(curve: Curve, number: int, others: Sequence[Curve]) -> bool:
    """Whether the training with this curve and running number has fallen behind the others.

    Nothing is stopped until one has finished with a value, which also shows the last step.
    """
    others = [other for other in others if len(other.steps)]
    finished = [o for o in others if o.state == "finished" and np.isfinite(o.values[-1])]
    if not len(curve.steps) or not finished:
        return False
    if curve.steps[-1] >= _NEARLY_DONE * max(other.steps[-1] for other in finished):
        return False
    # It is judged where it reached its latest rung, so that noise gets few chances to stop it.
    rung = rungs(curve.steps)
    at = int(rung.searchsorted(rung[-1]))
    step = curve.steps[at]
    value = curve.at(step)
    if np.isfinite(curve.values[at]) and number % _SPARED ** (at + 1) == 0:
        return False
    peers = [other for other in others[-RIVALS:] if other.steps[0] <= step <= other.steps[-1]]
    leader = min(finished, key=lambda other: other.values[-1])
    if leader.steps[0] <= step <= leader.steps[-1] and value <= leader.at(step):
        return False  # the best one began no better
    values = np.array([peer.at(step) for peer in peers])
    room = max((_SHARE if at else _FIRST_SHARE) * len(peers), 1)
    if np.count_nonzero(values < value) < room:
        return False
    if at == 0:
        return True
    # It also goes on if it would be among the best after one more rung like its last.
    before = curve.steps[at - 1]
    headings = 2 * values - [peer.at(before) for peer in peers]
    return bool(np.count_nonzero(headings < 2 * value - curve.at(before)) >= room)
