import pickle

import numpy as np
import pytest

from operators.records import Requests
from operators.stream.names import Names
from operators.stream.requests import KeyedRequests


def requests_of(count, varied):
    times, videos = np.arange(count) + 0.5, [f"é{row}" * (row % 40) for row in range(count)]
    sizes = np.arange(count) == count - 1 if varied else np.full(count, 7)
    requests = Requests.of(times, videos, ["A"] * count, sizes.astype(np.int64))
    return KeyedRequests.of(requests, times + varied * (times > count - 1))


@pytest.mark.parametrize("varied", [False, True])
@pytest.mark.parametrize("count", [0, 1, 2, 100])
def test_rows_reach_another_process_as_they_were(count, varied):
    sent = requests_of(count, varied)
    received = pickle.loads(pickle.dumps(sent))
    for name, column in vars(sent).items():
        if isinstance(column, Names):
            assert getattr(received, name).tolist() == column.tolist()
        else:
            np.testing.assert_array_equal(getattr(received, name), column, strict=True)


def test_columns_that_say_nothing_new_are_not_sent():
    plain, varied = (len(pickle.dumps(requests_of(1000, varied))) for varied in (False, True))
    assert varied - plain == pytest.approx(2 * 8 * 1000, abs=100)
