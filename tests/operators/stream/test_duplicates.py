from dataclasses import replace

import numpy as np
import pytest

from operators.records import Requests
from operators.stream.duplicates import DOUBLED, DuplicateFilter
from operators.stream.ordering import in_order
from operators.stream.requests import KeyedRequests
from operators.stream.snapshots import copied
from tests.support.streams import START, decisions, segments

CLEAN = segments(400)


def twice(requests, **changes):
    both = Requests.concat([requests, replace(requests, **changes)])
    return both[np.argsort(both.time, kind="stable")]


def kept(requests, seconds=np.inf):
    """Filter so many seconds at a time, with a restart after each batch."""
    rows, duplicates, found = in_order(KeyedRequests.of(requests)), DuplicateFilter(), []
    batch_of = (rows.time - START) // seconds
    for number in np.unique(batch_of):
        batch, stored, duplicates = (
            rows[batch_of == number],
            duplicates.snapshot(),
            DuplicateFilter(),
        )
        duplicates.restore(copied(stored))
        found.append(batch[~duplicates.copies(batch)])
    rows = KeyedRequests.concat(found)
    assert sum(duplicates.dropped().values()) == len(requests) - len(rows)
    return sorted(zip(rows.time, rows.video, rows.edge, rows.part, rows.client, strict=True))


def test_a_doubled_log_is_halved_and_its_true_repeats_stay():
    whole = replace(CLEAN, time=np.floor(CLEAN.time))
    log = Requests.concat([whole, whole[500::50]])
    once, halved = kept(log), kept(twice(log))
    assert len(once) == len(log)
    assert halved[50:] == once[len(once) - len(halved) + 50 :]
    assert len(halved) - len(once) == 3 * 2  # the first pairs of each edge
    assert kept(twice(log), seconds=600) == halved


def test_with_precise_times_two_shippers_may_key_their_clients_differently():
    log = replace(CLEAN, time=CLEAN.time + 0.001)
    halved = kept(twice(log, client=log.client + 10**6))
    assert [row[:-1] for row in halved] == [row[:-1] for row in kept(log)]


def test_a_second_shipper_is_noticed_when_it_starts_and_when_it_stops():
    log = CLEAN[CLEAN.edge == "e0"]
    repeat = log[-100:-99]
    requests = Requests.concat([log[:300], twice(log[300:-300]), log[-300:], repeat])
    found = kept(requests)
    assert len(found) == pytest.approx(len(log) + DOUBLED, abs=3)
    assert len([row for row in found if row[:2] == (*repeat.time, *repeat.video)]) == 2


@pytest.mark.parametrize("clients", [0, 1, 10**6])
def test_viewers_of_a_live_stream_are_no_duplicates(clients):
    random = np.random.default_rng(0)
    time = START + np.repeat(np.arange(5000), 1 + random.poisson(1, 5000))
    client = random.integers(clients + 1, size=len(time)) | (clients == 1)
    log = Requests.of(time, ["live"] * len(time), part=time // 2, client=client)
    assert len(kept(log)) == len(log)


def test_a_steady_demand_for_one_video_is_no_duplicate():
    assert len(kept(Requests.of(START + np.arange(1000) // 2, ["v"] * 1000))) == 1000


def test_the_job_decides_as_on_the_clean_log():
    log, cache = replace(CLEAN, time=CLEAN.time + 0.001), {"partial": True}
    assert decisions(twice(log), "20kB", 77, cache) == decisions(log, "20kB", 1000, cache)
