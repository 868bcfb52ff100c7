import random
from types import SimpleNamespace

import numpy as np
import pytest

from hrs_cache import CacheMirror
from operators.records import Requests
from operators.settings import Capacity
from pipeline.evaluation.decision_log import DecisionCollector
from pipeline.evaluation.driven_cache import play_driven
from pipeline.evaluation.policies.classic import lru_hits
from pipeline.evaluation.policies.nginx import play_plain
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


def plain_disk(requests, changes, capacity, min_uses):
    """Follow the rules with dictionaries, and ask `CacheMirror` what is wanted.

    A key with no file has the size 0. With `changes` None there is no agent.
    """
    mirror, known, spare, first_asked = CacheMirror(), {}, {}, {}
    hits, written, admitted = [], 0, 0
    pairs = zip(requests.rendition, requests.position, strict=True)
    names = [rendition.replace("*", str(n)) or "index" for rendition, n in pairs]
    events = [(time, 0, row, None) for row, time in enumerate(requests.time)]
    if changes is not None:
        events += [(c["time"] + DELAY, 1, n, c) for n, c in enumerate(numbered(changes))]
        events += [(time + HOLD, 2, row, None) for row, time in enumerate(requests.time)]

    def make_room():
        while spare and sum(entry.size for entry in known.values()) > 0.99 * capacity:
            del spare[key := next(iter(spare))]
            if not mirror.wants(*key):
                del known[key]
        while sum(entry.size for entry in known.values()) > capacity:
            del known[next(iter(known))]

    for now, kind, row, change in sorted(events, key=lambda event: event[:3]):
        if change:
            for video in [*mirror.apply(change).evict, *mirror.trimmed]:
                for key, entry in sorted(known.items(), key=lambda pair: pair[1].since):
                    if key[0] == video and entry.held_until <= now and not mirror.wants(*key):
                        spare[key] = True
            continue
        key, size = (requests.video[row], names[row]), requests.size[row]
        if kind == 2:
            if now < requests.time[-1] and key in known and known[key].stored_by == row:
                admitted += size * mirror.wants(*key)
                spare |= {} if mirror.wants(*key) else {key: True}
            continue
        make_room()
        new = SimpleNamespace(size=0, uses=0, since=row, held_until=-1, stored_by=None)
        entry, was_spare = known.pop(key, new), spare.pop(key, False)
        hits.append(entry.size > 0)
        if size > capacity:
            continue
        known[key], entry.uses = entry, entry.uses + 1
        is_named = first_asked.setdefault((key[0], requests.rendition[row]), now) < now - 1
        if not entry.size and (entry.uses >= min_uses or (is_named and mirror.wants(*key))):
            entry.size, entry.held_until, entry.stored_by = size, now + HOLD, row
            written += size
        elif was_spare or (not entry.size and changes is not None):
            spare[key] = True
        make_room()
    return hits, written, admitted


@pytest.mark.parametrize("min_uses", [1, 3])
@pytest.mark.parametrize("partial", [False, True])
def test_it_equals_a_plain_disk_that_asks_the_mirror(partial, min_uses):
    for seed in range(60):
        draw = random.Random(seed)
        requests, changes = random_requests(draw), list(random_changes(draw, partial))
        capacity = draw.choice([80, 300, 600, 1000])
        _, outcome = played(requests, changes, capacity, min_uses=min_uses)
        found = outcome.hit.tolist(), outcome.writes.size.sum(), outcome.admitted_bytes
        assert found == plain_disk(requests, changes, capacity, min_uses), seed


@pytest.mark.parametrize("min_uses", [1, 2, 4])
def test_plain_nginx_is_that_disk_with_no_agent(min_uses):
    for seed in range(30):
        draw = random.Random(seed)
        requests, capacity = random_requests(draw), draw.choice([80, 300, 600, 1000])
        [edge] = Workload.of([requests], parts=True).edges
        outcome = play_plain(edge, Capacity(capacity, in_bytes=True), min_uses)
        found = outcome.hit.tolist(), outcome.writes.size.sum(), 0
        assert found == plain_disk(requests, None, capacity, min_uses), seed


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
