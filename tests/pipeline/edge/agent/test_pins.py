"""`hrs pin`, Kafka, `hrs run --partial`, the agent and nginx."""

import json
import time

from click.testing import CliRunner

from pipeline.cli.main import hrs
from tests.support.driven import Driven
from tests.support.jobs import Job, flags_of, send

SIZE = 100_000
FILM = [f"/vod/x/film/{number}.ts" for number in range(3)]
TRAILER = "/files/trailer.mp4"


def test_a_warmed_title_stays_while_it_is_pinned(folder, origin, kafka):
    origin.files |= dict.fromkeys([*FILM, TRAILER, "/files/other.mp4"], bytes(SIZE))
    edge = Driven(folder, kafka, origin=origin.url, downloads=1)
    viewers = iter(range(1000))

    def run(*arguments):
        result = CliRunner().invoke(hrs, [*arguments, *flags_of(kafka)])
        assert result.exit_code == 0, result.output
        return result.stdout

    def demand(videos):
        """Report viewings of other videos, enough to fill the cache."""
        head = {"time": time.time(), "edge": "A", "part": "1.ts", "bytes": SIZE}
        send(kafka, [head | {"video": video, "client": next(viewers)} for video in videos * 5])

    flags = "--partial", f"--capacity={6 * SIZE}B", "--lateness=0", "--idle-timeout=0.2"
    flags += "--no-checkpoint", f"--tick-hours={1 / 3600}"  # `explain` is as of the last tick
    with edge.nginx(), Job(*flags_of(kafka), *flags) as job:
        job.until_healthy()
        demand(list("abcdefgh"))
        job.until_metric("hrs_requests_total", 40)
        with edge.agent():
            edge.reaches("removing", 1)  # it prefetches nothing from the topic's history
            run("pin", "film", "--until=+1h", f"--size={3 * SIZE}B")
            run("pin", "other", "--until=+1h", "--edge=B")
            run("pin", "trailer", "--until=+1h", "--edge=A", f"--size={SIZE}B")
            edge.holds(TRAILER)  # by a prefetch
            for path in [*FILM, "/files/other.mp4"]:
                edge.get(path)
            demand(list("abcdefgh"))
            edge.holds(TRAILER, *FILM)
            held = json.loads(run("follow", "--contents", "--edge=A"))["videos"]
            assert {"film", "trailer"} <= set(held) and len(held) <= 4, "pins take their room"
            assert "pinned" in run("explain", "film", "--edge=A").lower()

            run("pin", "film", "--unpin")
            time.sleep(1.1)  # a pin acts after the requests of its own second
            demand(list("stuvwxyz") * 10)  # so much that they displace whatever is not pinned
            edge.holds(TRAILER)
