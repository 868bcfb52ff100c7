import numpy as np

from operators.stream import heap
from operators.stream.record import NONE


def test_a_heap_pops_what_a_search_would_find():
    random, expected = np.random.default_rng(0), {}
    held = heap.HeapStore().open(50, np.full(50, NONE, np.int32))
    for _ in range(3000):
        row, key = int(random.integers(50)), random.random()
        if expected and random.random() < 0.3:
            least = min(expected, key=expected.get)
            assert heap.pop(held) == least
            del expected[least]
        elif row in expected and random.random() < 0.3:
            heap.remove(held, row)
            del expected[row]
        else:
            (heap.rekey if row in expected else heap.push)(held, row, key)
            expected[row] = key
        assert set(np.flatnonzero(held.place != NONE)) == expected.keys()
