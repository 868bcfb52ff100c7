import random

import numpy as np
import pytest

from hrs_cache import CacheMirror
from operators.records import Requests
from operators.settings import Capacity
from pipeline.evaluation.decision_log import DecisionCollector
from pipeline.evaluation.driven_cache import play_driven
from pipeline.evaluation.policies.classic import lru_hits
from pipeline.evaluation.workload import Workload

DELAY, HOLD = 5, 6
PARTS = [("", 0), *((rendition, n) for rendition in ("lo/*", "hi/*") for n in range(4))]


def numbered(changes):
    head = {"v": 1, "type": "change", "edge": "default", "admit": [], "evict": []}
    return [head | {"seq": seq} | change for seq, change in enumerate(changes, 1)]


def played(requests, changes, capacity, parts=True, **options):
    workload = Workload.of([requests], default_size=7, parts=parts)
    [edge] = workload.edges
    collector = DecisionCollector([edge], workload.renditions)
    collector.add(numbered(changes))
    return edge, play_driven(edge, collector.logs()[edge.name], capacity, DELAY, **options)


def random_requests(draw):
    """Times are whole seconds, so that many fall on the ends of holds and delays."""
    time = sorted(draw.choices(range(200), k=150))
    part = draw.choices(range(len(PARTS)), k=150)
    rendition, position = zip(*(PARTS[n] for n in part), strict=True)
    columns = {"part": np.add(part, 1), "rendition": rendition, "position": position}
    return Requests.of(time, draw.choices("abc", k=150), size=np.add(part, 1) * 10, **columns)


def random_changes(draw, partial):
    def stretches():
        bounds = [[], [0], [0, 1], [0, 3], [1, 3], [0, 1, 2]]
        return {
            name: draw.choice(bounds) for name in draw.sample(["lo/*", "hi/*"], draw.randrange(3))
        }

    held = set()
    for time in sorted(draw.sample(range(200), 40)):  # the job nets the moves of each second
        flipped = set(draw.sample("abcz", draw.randrange(3)))
        change = {"time": time, "admit": sorted(flipped - held), "evict": sorted(flipped & held)}
        held ^= flipped
        reshaped = [video for video in sorted(held) if partial and draw.random() < 0.5]
        yield change | {"stretches": {video: stretches() for video in reshaped}}


def plain_disk(requests, changes, capacity):
    """Follow the five rules with dictionaries, and ask `CacheMirror` what is wanted."""
    mirror, stored, spare, hits, admitted = CacheMirror(), {}, {}, [], 0
    pairs = zip(requests.rendition, requests.position, strict=True)
    names = [rendition.replace("*", str(n)) or "index" for rendition, n in pairs]
    events = [(c["time"] + DELAY, 1, n, c) for n, c in enumerate(numbered(changes))]
    events += [(time, 0, row, None) for row, time in enumerate(requests.time)]
    events += [(time + HOLD, 2, row, None) for row, time in enumerate(requests.time)]

    def make_room():
        while spare and sum(size for size, *_ in stored.values()) > 0.99 * capacity:
            del spare[key := next(iter(spare))]
            if not mirror.wants(*key):
                del stored[key]
        while sum(size for size, *_ in stored.values()) > capacity:
            del stored[next(iter(stored))]

    for now, kind, row, change in sorted(events, key=lambda event: event[:3]):
        if change:
            for video in [*mirror.apply(change).evict, *mirror.trimmed]:
                for key in sorted(stored, key=lambda key: stored[key][2]):
                    if key[0] == video and stored[key][1] <= now and not mirror.wants(*key):
                        spare[key] = True
            continue
        key, size = (requests.video[row], names[row]), requests.size[row]
        if kind == 0:
            make_room()
            hits.append(key in stored)
            if key in spare:
                spare[key] = spare.pop(key)
            if key in stored or size <= capacity:
                stored[key] = stored.pop(key, (size, now + HOLD, row))
            make_room()
        elif now < requests.time[-1] and stored.get(key, (0, 0, None))[2] == row:
            admitted += size * mirror.wants(*key)
            spare |= {} if mirror.wants(*key) else {key: True}
    return hits, admitted


@pytest.mark.parametrize("partial", [False, True])
def test_it_equals_a_plain_disk_that_asks_the_mirror(partial):
    for seed in range(60):
        draw = random.Random(seed)
        requests, changes = random_requests(draw), list(random_changes(draw, partial))
        capacity = draw.choice([80, 300, 600, 1000])
        edge, outcome = played(requests, changes, capacity)
        hits, admitted = plain_disk(requests, changes, capacity)
        assert (outcome.hit.tolist(), outcome.admitted_bytes) == (hits, admitted), seed
        assert outcome.writes.size.sum() == edge.size[~outcome.hit & (edge.size <= capacity)].sum()


def test_with_everything_admitted_it_is_lru():
    requests = random_requests(random.Random(1))
    edge, outcome = played(requests, [{"time": -9, "admit": list("abc")}], 500)
    assert outcome.hit.tolist() == lru_hits(edge, Capacity(500, in_bytes=True)).tolist()
    assert 0.8 < outcome.disk_in_use <= 1


@pytest.mark.parametrize(("prefetch", "fetched"), [(True, [30, 7]), (False, [])])
def test_a_prefetch_costs_the_videos_bytes_and_serves_its_first_request(prefetch, fetched):
    requests = Requests.of([0, 100], ["a", "b"], size=[20, 30])
    change = {"time": 50, "admit": list("abz"), "prefetch": list("abz")}
    _, outcome = played(requests, [change], 100, parts=False, prefetch=prefetch)
    assert outcome.hit.tolist() == [False, prefetch]
    assert outcome.writes.size[outcome.writes.prefetch].tolist() == fetched
