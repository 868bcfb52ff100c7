from typing import NamedTuple

import numpy as np

from operators.stream.hashing import keys_of
from operators.stream.table import NONE, Table


class Counts(NamedTuple):
    seen: np.ndarray


def test_keys_never_change_since_stored_state_is_filed_under_them():
    assert keys_of(np.array([""], object)).tolist() == [0x2D06800538D394C2]  # XXH3's own vector


def test_a_table_agrees_with_a_dict_as_it_grows_shrinks_and_is_restored():
    random, table, expected = np.random.default_rng(0), Table(Counts(np.array([100]))), {}
    for _ in range(20):
        names = np.array([f"v{i}" for i in random.integers(3000, size=400)], object)
        rows = table.rows(keys_of(names), names)
        np.add.at(table.columns.seen, rows, 1)
        for name in names:
            expected[name] = expected.get(name, 100) + 1
        assert table.names[rows].tolist() == names.tolist()

        wanted = random.random(len(table)) < 0.9
        dropped = table.keys[: len(table)][~wanted]
        table.keep(wanted)
        expected = {
            name: expected[name] for name, kept in zip(expected, wanted, strict=True) if kept
        }
        assert (table.find(dropped) == NONE).all()
        stored, table = table.snapshot(), Table(Counts(np.array([100])))
        table.restore(stored)
        assert list(zip(table.names, table.columns.seen, strict=True)) == list(expected.items())
