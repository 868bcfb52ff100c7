"""The rules of removal, on a clock of the test's own."""

import time

import pytest

from hrs_cache import CacheMirror
from pipeline.edge.agent.agent_dir import AgentDir
from pipeline.edge.agent.index import BLOCK, CacheIndex, CacheItem
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.removal_policy import BATCH, RemovalPolicy, RemovalRules
from tests.support.decisions import change, contents

START = 1_800_000_000
EAGER = RemovalRules(grace_seconds=60, max_silence=300)


class Scene:
    """Times are seconds from the agent's first start. An item is named VIDEO/PART."""

    def __init__(self, folder, rules=EAGER):
        self.index, self.mirror, home = CacheIndex(None, ""), CacheMirror(), AgentDir(folder, "A")
        home.inherit(START)
        self.policy = RemovalPolicy(self.index, self.mirror, home, rules)
        self.policy.on_caught_up()

    def miss(self, at, name, sliced=0):
        stored = START + at
        self.policy.on_store(CacheItem(name, name[0], BLOCK, stored, 0, sliced, stored, name[2:]))

    def decide(self, at, message, late=0):
        update = self.mirror.apply(message | {"time": START + at - late})
        return self.policy.on_decision(message["type"] == "change", update, START + at)

    def removed(self, at):
        names = [item.name for item in self.policy.removals(START + at)]
        for name in names:
            self.index.forget(name)
        return names


@pytest.fixture
def scene(tmp_path):
    scene = Scene(tmp_path)
    scene.decide(0, change(1, ["a"]))
    scene.miss(1, "a/1")
    assert scene.removed(62) == []
    yield scene
    scene.index.close()


def test_a_miss_waits_for_the_hold_and_the_jobs_delay(scene):
    scene.miss(100, "b/1")
    scene.decide(110, change(2), late=5)
    assert scene.removed(164) == [] and scene.removed(166) == ["b/1"]


def test_an_evict_and_an_admit_keep_just_the_last_minute(scene):
    scene.miss(100, "a/2")
    scene.decide(120, change(2, evict=["a"]))
    admit = change(3, ["a", "b", "c"]) | {"prefetch": ["a", "b"]}
    assert scene.decide(121, admit) == ["b"], "a is stored, and the job did not fetch c ahead"
    assert scene.removed(121) == ["a/1"] and scene.removed(300) == []


def test_the_slices_of_a_long_download_wait_for_its_end(scene):
    for number in range(4):
        scene.miss(100 + 40 * number, f"b/{number}", sliced=7)
        assert scene.removed(139 + 40 * number) == []
    assert len(scene.removed(281)) == 4


def test_a_job_that_goes_back_to_a_checkpoint_costs_nothing(scene):
    history = [change(2, ["b"], ["a"]), change(3, ["a"])]
    for message in history:
        scene.decide(70, message)
    assert scene.removed(70) == ["a/1"]
    scene.miss(71, "a/1"), scene.miss(71, "b/1")
    for message in [*contents(1, ["a"]), *history]:
        scene.decide(200, message)
        assert scene.removed(200) == []
    assert scene.removed(300) == []


def test_a_job_that_starts_afresh_does_not_empty_the_cache(scene):
    scene.miss(100, "b/1")
    scene.decide(1000, contents(0, [])[0])
    scene.miss(1001, "c/1")
    scene.decide(1002, change(1, ["a"]))
    assert scene.removed(1100) == ["c/1"]
    scene.decide(1101, change(2, evict=["a"]))
    assert scene.removed(1101) == ["a/1"]


def test_a_job_that_works_off_a_backlog_is_obeyed_once_it_has_caught_up(scene):
    scene.miss(400, "b/1"), scene.miss(400, "c/1")
    for message in [change(2, evict=["a"]), change(3, ["a", "b"])]:
        assert scene.decide(4000, message, late=3000) == scene.removed(4000) == []
    scene.decide(4010, change(4))
    assert scene.removed(4100) == ["c/1"]


def test_decisions_about_an_old_trace_count_from_their_arrival(scene):
    scene.miss(400, "b/1")
    scene.decide(500, change(2), late=300_000_000)
    assert scene.removed(500) == ["b/1"]


def test_without_max_size_a_trimmed_stretch_goes_at_once(scene):
    scene.miss(2, "a/5")
    scene.decide(100, change(2) | {"stretches": {"a": {"*": [0, 5]}}})
    assert scene.removed(100) == ["a/5"]


def test_with_max_size_what_has_been_spare_and_idle_longest_makes_room(tmp_path):
    scene = Scene(tmp_path, RemovalRules(1, 300, max_sizes=(5 * BLOCK,)))  # 99% is four items
    scene.decide(0, change(1, ["a"]))
    for at, name in enumerate(["a/1", "b/1", "c/1", "d/1"]):
        scene.miss(at, name)
    assert scene.removed(10) == []
    scene.decide(11, change(2, ["c"], ["a"]))
    scene.policy.on_hit("b", "1", START + 12)
    removed = []
    for number in range(5):
        scene.miss(20 + number, f"c/{2 + number}")
        removed.append(scene.removed(20 + number))
    assert removed == [["d/1"], ["a/1"], ["b/1"], [], []], "the rest is wanted, and left to nginx"


def test_with_max_size_what_the_cache_held_before_makes_room_first(tmp_path):
    scene = Scene(tmp_path, RemovalRules(1, 300, max_sizes=(3 * BLOCK,)))
    for stored, name in enumerate(["a/1", "b/1"]):
        scene.index.put(CacheItem(name, name[0], BLOCK, stored))
    scene.decide(0, contents(0, [])[0])
    scene.decide(1, change(1, ["a"]))
    scene.miss(2, "c/1")
    assert scene.removed(10) == ["b/1"]


def test_under_a_write_budget_a_miss_goes_before_it_is_written_and_else_stays(tmp_path):
    scene = Scene(tmp_path, RemovalRules(60, 300, (100 * BLOCK,), writeback_seconds=30))
    scene.decide(0, change(1, ["a"]), late=5)
    scene.miss(1, "a/1"), scene.miss(1, "b/1")
    assert scene.removed(20) == [] and scene.removed(22) == ["b/1"]
    scene.miss(40, "c/1")
    scene.decide(80, change(2, evict=["a"]))
    assert scene.removed(80) == [], "both are on the disk by now, and there is room"


def test_a_backlog_is_counted_and_fails_the_health_check(scene):
    for number in range(2 * BATCH + 1):
        scene.miss(100, f"b/{number}")
    assert len(scene.removed(200)) == BATCH and scene.policy.has_backlog
    assert scene.policy.backlog_bytes(START + 200) == (BATCH + 1) * BLOCK
    scene.removed(200), scene.removed(200)
    assert scene.policy.backlog_bytes(START + 200) == 0
    now = time.monotonic()
    status = AgentStatus(error=None, backlog_bytes=10**9, updated=now, caught_up_at=now - 40)
    assert status.health_error() == "removals have lagged for 40 s, by 1 GB"
