import json
import random
import time
from datetime import UTC, datetime

from pipeline.serve.topics import LocalTopic
from tests.support import jobs
from tests.support.driven import keys_in

HTTP = "{zone} server { {listen} location /vod/ { proxy_cache video; proxy_pass {origin}; } }"


def serve(server, *flags):
    return jobs.Job("--config", server.config, *flags, command=(*jobs.HRS, "serve"))


def old_lines(count):
    """Viewings of last year, so that no decision depends on the wall clock."""
    chance, start = random.Random(1), time.time() - 365 * 86_400
    for viewing in range(count // 5):
        video = int(chance.paretovariate(0.5)) % 60
        for position in range(5):
            at = datetime.fromtimestamp(start + 100 * viewing + 4 * position, UTC)
            url = f"/vod/v{video}/hd/{position}.ts"
            yield (
                f'10.0.0.{viewing % 250} - - [{at:%d/%b/%Y:%H:%M:%S} +0000] "GET {url} HTTP/1.1" '
                f'200 1000000 "-" "vlc" "-" "-" MISS "-" length=1000000 slice=0 key="{url}"\n'
            )


def append(path, lines):
    with path.open("a") as file:
        file.writelines(lines)


def test_across_kills_and_rotations_it_decides_as_the_job_on_kafka_does(own, kafka):
    lines = list(old_lines(3000))
    with own(HTTP).running() as server:
        server.setup("--apply")
        log = server.log
        with serve(server, "--checkpoint-interval", 1000) as job:
            append(log, lines[:500])
            job.until_metric("hrs_records_read_total", 500)
        log.rename(log.with_name("access.log.2"))  # with no checkpoint yet
        append(log, lines[500:1500])
        with serve(server, "--checkpoint-interval", 0.2) as job:
            job.until_metric("hrs_records_read_total", 1500)
            latest = server.config.parent / "state/checkpoints/latest"
            for _ in range(2):
                saved = job.until(latest.exists) and latest.stat().st_ino
                job.until(lambda saved=saved: latest.stat().st_ino != saved)
            append(log, [*lines[1500:2000], lines[2000][:30]])
            job.until_metric("hrs_records_read_total", 2000)
        append(log, [lines[2000][30:], *lines[2001:2500]])
        log.rename(log.with_name("access.log.1"))
        append(log, lines[2500:])
        with serve(server) as job:
            job.until_metric("hrs_records_read_total", 3000)
            job.until_metric("hrs_requests_total", 2995)
            assert job.stop()["read"] == 3000
        server.hrs("follow", "--until-end", "-o", server.folder / "out")
        served = jobs.read_lines(server.folder / "out")

        append(whole := server.folder / "whole.log", lines)
        server.hrs("replay", whole, *jobs.flags_of(kafka))
        flags = "--config", server.config, "--state", server.folder / "other", "--until-end"
        jobs.run(*flags, *jobs.flags_of(kafka))
    changes = [message for message in served if message["type"] == "change"]
    on_kafka = list(jobs.changes_of(jobs.read_topic(kafka)).values())
    assert len(changes) > max(50, len(on_kafka) - 6) and changes == on_kafka[: len(changes)]


def test_it_drives_the_cache_and_answers_the_other_commands(own):
    with own(HTTP).running() as server:
        server.setup("--apply")
        assert "start `hrs serve`" in server.hrs("pin", "v", "--until", "+1h", status=1)
        flags = "--capacity", "30kB", "--max-size", "40kB", "--lateness", 0, "--delay", 0
        with serve(server, *flags, "--tick-hours", 0.0003) as job:
            job.until(lambda: "live page" in job.log and job.metric("hrs_edge_held_items") == 0)
            server.hrs("pin", "premiere", "--until", "+1h", "--size", "3kB")
            for number in range(30):
                server.get(f"/vod/rare{number}/hd/1.ts")
                server.get("/vod/hit/hd/1.ts", User_Agent=str(number))
            job.until_metric("hrs_edge_removals_total", 15)
            assert any("/hit/" in key for key in keys_in(server.folder / "cache"))
            assert job.get("/health") == (200, "ok\n") and job.get("/")[0] == 200
            contents = json.loads(server.hrs("follow", "--contents"))
            assert {"hit", "premiere"} <= {*contents["videos"]}
            assert "'hit' is cached" in server.hrs("explain", "hit")
            assert "ok   job" in server.hrs("check")
            assert job.stop()["read"] == 60


def test_a_topic_keeps_its_order_through_truncation_and_expiry(tmp_path):
    topic, other = LocalTopic(tmp_path, "a"), LocalTopic(tmp_path, "b")
    topic.create()
    topic.append([b"1", b"2"])
    other.append([b"x"])
    kept, cut = (number for number, _ in topic.after(0))
    topic.truncate(kept)
    topic.append([b"3"])
    assert [value for _, value in topic.after(cut)] == [b"3"]  # a reader at the cut goes on
    topic.expire(60)
    assert list(topic.read(None, until_end=True)) == [[b"1", b"3"], []]
    topic.expire(-1)
    assert (topic.after(0), len(other.after(0))) == ([], 1)
    topic.close(), other.close()
