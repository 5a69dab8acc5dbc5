import numpy as np

from qcom_adapters.core.repeats import Memory
from qcom_adapters.space import Variables

SPACE = Variables([0, 0, 0], [1, 9, 9], step=[1, 1, 1])


def replaced(memory, rows):
    x = np.array(rows, dtype=float)
    memory.replace_repeats(x, set(), np.random.default_rng(0))
    return x.tolist()


def test_a_point_seen_or_asked_twice_gives_way_to_a_new_one():
    memory = Memory(SPACE)
    memory.add(np.array([[0.0, 4, 4]]))
    rows = replaced(memory, [[0, 4, 4], [1, 7, 7], [1, 7, 7]])
    assert rows[1] == [1, 7, 7]
    assert len({(0, 4, 4), *map(tuple, rows)}) == 4


def test_a_change_to_an_inactive_variable_alone_is_a_repeat():
    memory = Memory(SPACE)
    memory.add(np.array([[0.0, 4, np.nan]]))
    assert replaced(memory, [[0, 4, 8]])[0][:2] != [0, 4]
    assert replaced(memory, [[1, 4, 8]]) == [[1, 4, 8]]


def test_the_memory_does_not_grow():
    memory = Memory(Variables([0], [1]))
    memory.add(np.linspace(0, 1, 10 * memory.capacity)[:, None])
    assert len(memory.hashes()) == memory.capacity
