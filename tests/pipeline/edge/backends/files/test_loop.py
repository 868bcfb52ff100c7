"""Client, nginx, origin, access log, `hrs replay --follow`, Kafka, `hrs run` and `hrs edge`."""

import json
import subprocess

from tests.support.edge import Edge
from tests.support.jobs import HRS, flags_of

SHOW = [f"/hls/show/{name}" for name in ("index.m3u8", "1.ts", "2.ts")]
FILM, RIVAL, RARE = (f"/files/{name}.mp4" for name in ("caf%C3%A9%201", "rival", "rare"))


def test_the_edge_comes_to_hold_what_its_viewers_watch(folder, origin, kafka):
    origin.files.update({path: path.encode() * 1000 for path in [*SHOW, FILM, RIVAL, RARE]})
    edge, viewings = Edge(folder, origin.url), []

    def watch(paths, viewers=1):
        """Return who answered the last of the viewers."""
        for _ in range(viewers):
            viewings.append(paths)
            answers = [edge.get(path, User_Agent=f"viewer {len(viewings)}") for path in paths]
            assert [answer[:2] for answer in answers] == [(200, origin.files[p]) for p in paths]
        return {answer[2] for answer in answers}

    with edge.nginx(), edge.loop(kafka, ["--capacity", 2, "--lateness", 1]) as job:
        watch(SHOW, viewers=30)
        watch([FILM], viewers=10)
        job.until(lambda: edge.cached() == {"show", "café 1"} and len(edge.files("cache")) == 4)
        assert watch([*SHOW]) == watch([FILM]) == {"cache"}

        watch([RARE])
        watch([RIVAL], viewers=30)
        job.until(lambda: edge.cached() == {"show", "rival"})
        assert watch([RIVAL]) == {"cache"}
        assert sorted(origin.asked) == sorted(origin.files), "each file was fetched just once"
        assert watch([FILM]) == {"origin"}

        job.until_metric("hrs_requests_total", len(viewings))
        assert job.metric("hrs_records_read_total") == len(viewings)
        printed = subprocess.check_output([*HRS, "follow", "--contents", *flags_of(kafka)])
        assert set(json.loads(printed)["videos"]) == edge.cached()
