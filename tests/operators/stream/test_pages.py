import numpy as np

from operators.stream.pages import allocated, moved


def test_a_move_keeps_the_rows_and_frees_their_old_pages():
    old = allocated((1_000_001, 3), np.int32)
    old[:] = expected = np.arange(old.size).reshape(old.shape)
    new = moved(old[:-5], 2_000_000)
    assert new.shape == (2_000_000, 3) and (new[: len(old) - 5] == expected[:-5]).all()
    assert not old[:-5].any()
