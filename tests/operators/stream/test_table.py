import pickle

import numpy as np
import pytest

from operators.stream.hashing import keys_of
from operators.stream.names import Names
from operators.stream.record import (
    NONE,
    Int32,
    Keyed,
    Named,
)
from operators.stream.table import _MIX, NamedTable, Table, pair_keys


class Seen(Named):
    seen: Int32 = 100


class Old(Keyed):
    a: float = 1.5


class New(Keyed):
    b: int = 7
    a: float = 0.0


def test_keys_never_change_since_stored_state_is_filed_under_them():
    assert keys_of(np.array([""], object)).tolist() == [0x2D06800538D394C2]  # XXH3's own vector


def counts():
    return NamedTable(Seen, twice=np.zeros(2))


def test_a_table_agrees_with_a_dict_as_it_grows_shrinks_and_is_restored():
    random, table, expected = np.random.default_rng(0), counts(), {}
    for _ in range(20):
        names = Names.of(f"v{i}" for i in random.integers(3000, size=400))
        rows, new = table.add_named(names.keys(), names)
        assert names[new].tolist() == [n for n in dict.fromkeys(names) if n not in expected]
        np.add.at(table.records["seen"], rows, 1)
        np.add.at(table.vectors("twice"), rows, 2)
        for name in names:
            expected[name] = expected.get(name, 100) + 1
        assert table.names(rows).tolist() == names.tolist()

        wanted = random.random(len(table)) < random.choice([0.9, 0.2])
        dropped = table.records["key"][~wanted]
        kept = table.names()[wanted].tolist()
        new_rows = table.keep(wanted)
        assert table.names(new_rows[wanted]).tolist() == kept
        expected = {name: expected[name] for name in kept}
        assert (table.find(dropped) == NONE).all()
        stored, table = pickle.loads(pickle.dumps(table.snapshot())), counts()
        table.restore(stored)
        seen = table.records["seen"]
        assert dict(zip(table.names(), seen, strict=True)) == expected
        assert (table.vectors("twice")[:, 1] == 2 * (seen - 100)).all()


def test_selected_rows_take_their_new_order_and_are_still_found():
    table, names = counts(), Names.of("abcde")
    table.add_named(names.keys(), names)
    table.vectors("twice")[:, 0] = np.arange(5)
    new_rows = table.select(np.array([3, 0, 4]))
    assert new_rows.tolist() == table.find(names.keys()).tolist() == [1, NONE, NONE, 0, 2]
    assert table.names().tolist() == ["d", "a", "e"]
    assert table.vectors("twice")[:, 0].tolist() == [3, 0, 4]


def test_a_field_that_a_snapshot_lacks_starts_blank():
    old, new = Table(Old), Table(New)
    old.add(np.array([5]))
    new.restore(old.snapshot())
    assert new.records[new.find(np.array([5]))][["a", "b"]].tolist() == [(1.5, 7)]


def test_keys_that_hash_to_one_slot_stay_apart():
    hashed = np.r_[np.arange(300), np.arange(1, 300) << 55] + (0x3F_FFFF << 33)
    alike = hashed * np.uint64(pow(int(_MIX), -1, 2**64)).view(np.int64)
    table = Table(Keyed)
    assert table.add(alike[::2])[0].tolist() == list(range(300))
    assert (table._slots[:299] != NONE).all()  # they start at the last slot, and wrap around
    assert table.find(alike).tolist() == [NONE if n % 2 else n // 2 for n in range(len(alike))]


def test_large_tables_that_fill_alike_grow_at_different_lengths():
    chance, tables = np.random.default_rng(1), [Table(Keyed) for _ in range(8)]
    keys, rooms = chance.integers(0, 2**63, (8, 270_000)), []
    for end in range(5000, keys.shape[1] + 1, 5000):
        for table, own in zip(tables, keys, strict=True):
            table.add(own[end - 5000 : end])
        rooms.append(sum(len(table.field("key")) > 2**18 for table in tables))
    assert rooms[-1] == 8 and np.diff(rooms).max() <= 3
    np.testing.assert_equal(tables[0].find(keys[0]), np.arange(keys.shape[1]))


@pytest.mark.parametrize("step", [1, 8, 1000, 1 << 24])
def test_keys_that_are_numbered_in_a_row_do_not_pile_up(step):
    """A producer may number a video's parts, or its clients. A search walks to a free slot."""
    table = counts()
    table.add(pair_keys(np.arange(5000) * step, np.full(5000, 12345)))
    assert np.diff(np.flatnonzero(table._slots == NONE)).max() < 50
