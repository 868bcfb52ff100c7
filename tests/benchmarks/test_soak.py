"""The soak in short: a full cache under --min-uses, beside plain nginx with the same N.

The decisions are an oracle's, which knows each file's popularity.
"""

import contextlib
import hashlib
import random
from collections import Counter

import pytest

from benchmarks.soak.servers import PACER
from benchmarks.soak.traffic import Viewer
from tests.support.driven import Driven
from tests.support.edge import eventually
from tests.support.kafka_server import free_port
from tests.support.nginx import NGINX, open_folder
from tests.support.origin import OriginServer

N, FILES, ROOM, WANTED, SIZE = 2, 150, 40, 25, 8192
ROUNDS, REQUESTS = 25, 30


class Twin:
    def __init__(self, stack, kafka):
        files = {f"/files/{video}.mp4": bytes(SIZE - 1000) for video in range(FILES)}
        folder, self.origin = map(stack.enter_context, (open_folder(), OriginServer(files)))
        self.edge = Driven(folder, kafka, origin=self.origin.url, min_uses=N, slice_size="whole")
        self.edge.settings["max_size"] = f"{ROOM * SIZE}B"
        stack.enter_context(
            self.edge.nginx(beside=PACER.format(folder=folder, port=(port := free_port())))
        )
        self._pacer, self._viewer = Viewer(port), Viewer(self.edge.port)
        stack.callback(self._pacer.close), stack.callback(self._viewer.close)
        self.writes = Counter()

    def watch(self, video):
        path, asked = f"/files/{video}.mp4", len(self.origin.asked)
        assert self._viewer.get(path, {})
        name = hashlib.md5(f"{path} ".encode()).hexdigest()
        file = self.edge.folder / "cache" / name[-1] / name[-3:-1] / name
        self.writes[video] += len(self.origin.asked) > asked and file.exists()

    def rewrites(self):
        """Count the writes of wanted files that had been stored before."""
        return sum(max(self.writes[video] - 1, 0) for video in range(WANTED))

    def is_trimmed(self):
        """Keep nginx's cache manager awake. It sleeps through its first ten seconds."""
        assert self._pacer.get(f"/{random.random()}", {})
        return len(self.edge.keys()) <= ROOM


@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
def test_the_driven_cache_fetches_less_and_writes_no_more(kafka):
    chance, weights = random.Random(0), [(1 + video) ** -0.7 for video in range(FILES)]
    with contextlib.ExitStack() as stack:
        driven, plain = Twin(stack, kafka), Twin(stack, kafka)
        stack.enter_context(driven.edge.agent())
        driven.edge.obey(admit=list(map(str, range(WANTED))))
        for _ in range(ROUNDS):
            for video in chance.choices(range(FILES), weights, k=REQUESTS):
                driven.watch(video), plain.watch(video)
            driven.edge.works_for(0.05)
            eventually(lambda: driven.is_trimmed() & plain.is_trimmed())
    assert len(driven.origin.asked) < len(plain.origin.asked)
    assert driven.writes.total() <= plain.writes.total()
    # On a busy machine, a burst of requests can outrun the agent's refreshes.
    assert driven.rewrites() < plain.rewrites() / 2
