"""ffmpeg, nginx, its origin, `hrs edge --send-log --parts`, Kafka and `hrs run --parts`."""

import shutil
import subprocess

from tests.support.driven import Driven
from tests.support.edge import running
from tests.support.jobs import HRS, Job, flags_of, read_topic
from tests.support.kafka_server import free_port
from tests.support.media import StaticOrigin, play
from tests.support.nginx import running_nginx


def test_the_edge_comes_to_hold_the_stream_that_its_viewers_watch(folder, media, kafka):
    for video in ("hit", "rare"):
        shutil.copytree(media / "vod/2024/show/high", folder / "vod/2024" / video)
    size = sum(file.stat().st_size for file in (folder / "vod/2024/hit").iterdir())
    origin = StaticOrigin(folder, folder / "origin.log", [origin_port := free_port()])
    edge = Driven(folder, kafka, origin=f"http://127.0.0.1:{origin_port}", hold_seconds=3)
    command = [*HRS, "edge", *edge.flags(), *flags_of(kafka), "--send-log", "--parts"]
    config = subprocess.check_output([*command, "--print-config"], text=True)
    frames, viewers = play(folder / "vod/2024/hit/media.m3u8"), iter(range(100))

    def watch(video):
        url = f"http://127.0.0.1:{edge.port}/vod/2024/{video}/media.m3u8"
        assert play(url, "-user_agent", f"viewer {next(viewers)}") == frames

    job_flags = [
        "--parts",
        "--capacity",
        f"{int(1.5 * size)}B",
        "--lateness",
        0,
        "--idle-timeout",
        0.2,
    ]
    with (
        running_nginx(folder, config + origin.config, edge.port),
        Job(*flags_of(kafka), "--no-checkpoint", *job_flags) as job,
    ):
        job.until_healthy()
        for _ in range(4):
            watch("hit")
        with running(command, folder / "agent.log") as agent:
            job.until(lambda: edge.health() == "ok")
            agent.terminate()
            assert agent.wait() == 0, (folder / "agent.log").read_text()
        watch("hit")  # while the agent is down
        (folder / "access.log").rename(folder / "access.log.1")
        watch("rare")
        (folder / "access.log").touch()
        with running(command, folder / "agent.log"):
            job.until(lambda: "/rare/" not in str(edge.keys()))
            watch("hit")
            lines = len((folder / "access.log.1").read_text().splitlines())
            job.until_metric("hrs_records_read_total", lines)
        records = read_topic(kafka, "requests")
        assert len(records) == lines, "none was lost or sent twice"
        misses = (folder / "access.log.1").read_text().count(" MISS ")
        assert str(records).lower().count("miss") == misses > 0
    sent = origin.sent(origin_port)
    for file in (folder / "vod/2024/hit").glob("*.m4s"):
        assert sent[f"/vod/2024/hit/{file.name}"] == file.stat().st_size
