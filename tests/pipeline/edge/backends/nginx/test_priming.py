"""Which keys are primed, with no nginx."""

import random

import pytest

from hrs_cache import CacheMirror
from operators.records import MISS
from pipeline.edge.agent.index import CacheIndex, CacheItem
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.backends.nginx.priming import AHEAD, Primer
from pipeline.urls.cache_keys import KeyParser
from pipeline.urls.video_paths import VideoPaths
from tests.support.decisions import change


class Scene:
    def __init__(self):
        self.index, self.mirror, self.primed = CacheIndex(None, ""), CacheMirror(), set()
        self.primer = Primer(self.index, KeyParser(VideoPaths(["/v/{video}/i.m3u8"])), 0, None)
        self.decide(admit=["7"])

    def decide(self, admit=(), **fields):
        self.mirror.apply(change(self.mirror.seq + 1, admit) | fields)
        self._settle(["7"])

    def miss(self, name):
        request = ServedRequest("", 200, 1, "", MISS, {}, key=f"7/v/7/{name}|7")
        self.primer.on_uses(list(self.primer.uses_of(request)))
        self._settle([])

    def _settle(self, changed):
        wanted, unwanted = (
            {key.decode()[6:-2] for key in keys} for keys in self.primer.due(self.mirror, changed)
        )
        self.primed = self.primed - unwanted | wanted


@pytest.mark.parametrize(
    ("missed", "among", "count"),
    [
        (["7/seg-7.ts"], "7/seg-15.ts", 1 + AHEAD),
        (["seg-00098.ts"], "seg-00106.ts", 1 + AHEAD),
        (["seg-10.ts", "seg-8.ts"], "seg-9.ts", 3 + AHEAD),
        (["seg-1.ts", "seg-5000.ts", "seg-5001.ts"], "seg-5002.ts", None),
        (["t-900000.m4s", "t-1260000.m4s"], "t-1620000.m4s", None),
        (["init.mp4"], "init.mp4", 1),
        (["a.mp4 bytes=5-99"], "a.mp4 bytes=5-99", 1),
    ],
)
def test_the_keys_ahead_are_spelled_like_the_one_that_missed(missed, among, count):
    scene = Scene()
    for name in missed:
        scene.miss(name)
    assert among in scene.primed and len(scene.primed) <= len(missed) * (1 + AHEAD)
    assert count in (None, len(scene.primed))


@pytest.mark.parametrize("seed", range(5))
def test_just_the_wanted_parts_around_viewers_that_are_not_stored_are_primed(seed):
    scene, chance, seen = Scene(), random.Random(seed), set()
    stored = set(chance.sample(range(60), 15))
    for position in stored:
        scene.index.put(CacheItem(str(position), "7", 1, 1, part=f"seg-{position}.ts"))
    for _ in range(60):
        if chance.random() < 0.5 or not seen:
            seen.add(position := min(max(int(chance.gauss(30, 8)), 0), 59))
            scene.miss(f"seg-{position}.ts")
        else:
            bounds = sorted(chance.sample(range(70), chance.randrange(6)))
            scene.decide(stretches={"7": {"seg-*.ts": bounds}})
        names = (f"seg-{n}.ts" for n in range(min(seen), max(seen) + AHEAD + 1) if n not in stored)
        assert scene.primed == {name for name in names if scene.mirror.wants("7", name)}
