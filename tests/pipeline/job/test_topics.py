"""`hrs run` on an operator's own topic, on segments, and from the first release's state."""

import json
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

from operators.settings import CacheSettings, ModelSettings
from pipeline.errors import HrsError
from pipeline.job.checkpoint.store import read_record, write_record
from pipeline.job.config import RunConfig
from pipeline.job.connectors import Connectors
from pipeline.job.settings import JobSettings
from pipeline.kafka.admin import Admin
from pipeline.kafka.replay import Replay
from pipeline.offline import decide
from pipeline.synthetic.playback import generate_parts
from pipeline.synthetic.settings import GenerateSettings, PlaybackSettings
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings
from tests.support.jobs import changes_of, create_requests, flags_of, read_topic, run, send
from tests.support.producers import producer_for

STATE_1 = Path(__file__).parents[2] / "fixtures" / "kafka-state-1"
ADDRESS = "203.0.113."


@pytest.fixture(scope="module")
def segments():
    """Rows of (time, video, edge, part, bytes, client), many of them at the same time."""
    shape = GenerateSettings(requests=6000, videos=60, edges=2, days=0.2)
    return [
        (int(at), video, edge, part % 10**6, size, f"{ADDRESS}{client % 250}")
        for b in generate_parts(shape, PlaybackSettings())
        for at, video, edge, part, size, client in zip(
            *(column.tolist() for column in (b.time, b.video, b.edge, b.part, b.size, b.client)),
            strict=True,
        )
    ]


def publish(kafka, lines, partitions=3):
    """Deal (key, line) out to a new topic, as a shipper without a partitioner would."""
    topic, producer = kafka.topic("logs"), producer_for(kafka, lines)
    Admin(kafka).create_missing([topic], partitions)
    for number, (key, line) in enumerate(lines):
        producer.produce(topic, line, key, partition=(number + 1) % partitions)
    assert producer.flush(30) == 0
    return topic


def decisions_of(path, capacity, **trace):
    cache = CacheSettings(capacity=capacity, parts=trace.get("parts", False))
    changes = changes_of(decide(Trace([path], TraceSettings(**trace)), ModelSettings(), cache))
    assert len(changes) > 30
    return changes


def log_line(at, video, part, size, client, status=200):
    date = f"{datetime.fromtimestamp(at, UTC):%d/%b/%Y:%H:%M:%S} +0000"
    return (
        f'{client} - - [{date}] "GET /vod/{video}/{part}.ts HTTP/1.1" {status} {size} "-" "Player"'
    )


def test_a_log_topic_gives_the_decisions_of_its_files_and_leaks_no_address(
    kafka, segments, tmp_path
):
    lines = []
    for number, (at, video, edge, part, size, client) in enumerate(segments):
        lines.append((edge, log_line(at, video, part, size, client)))
        if number % 10 == 0:
            lines.append((edge, log_line(at, "missing", part, 0, client, status=404)))
    for edge in "AB":
        (folder := tmp_path / "logs" / f"edge={edge}").mkdir(parents=True)
        (folder / "access.log").write_text("".join(f"{line}\n" for e, line in lines if e == edge))
    lines.insert(3000, ("A", f"{ADDRESS}9 - - [cut off"))
    flags = [*flags_of(kafka), "--topic", publish(kafka, lines), "--edge-from", "key"]
    flags += ["--capacity", 5, "--state", tmp_path / "state", "--until-end"]
    summary = run(*flags, "--video-pattern", "/vod/([^/]+)/")
    expected = decisions_of(tmp_path / "logs", "5", video_pattern="/vod/([^/]+)/")
    assert changes_of(read_topic(kafka)) == expected
    assert (summary["read"], summary["skipped"], summary["waiting"]) == (len(lines), 600, 0)
    assert summary["folded"] > 10 * summary["requests"]
    [rejected] = read_topic(kafka, "rejected")
    assert (rejected["partition"], rejected["offset"], rejected["record"]) == (1, 1000, "")
    stored = [path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file()]
    assert not any(ADDRESS.encode() in content for content in stored)


@pytest.mark.parametrize("as_lines", [True, False])
def test_a_table_of_parts_gives_the_decisions_of_its_file(as_lines, kafka, segments, tmp_path):
    lines = ["time,video,edge,part,bytes,client", *(",".join(map(str, row)) for row in segments)]
    (path := tmp_path / "parts.csv").write_text("\n".join(lines))
    flags = [*flags_of(kafka), "--parts", "--capacity", "1GB", "--until-end", "--no-checkpoint"]
    if as_lines:  # the header is in a partition that only one of the processes reads
        flags += ["--topic", publish(kafka, [(None, line) for line in lines]), "--processes", 2]
    else:
        Replay(kafka, 3, parts=True).send(Trace([path], TraceSettings(parts=True)))
    assert run(*flags)["requests"] == len(segments)
    assert changes_of(read_topic(kafka)) == decisions_of(path, "1GB", parts=True)


def test_a_mistyped_topic_or_start_is_refused_before_a_topic_is_made(kafka):
    topic, cache = publish(kafka, []), CacheSettings(capacity="1")
    for job, message in [
        (JobSettings(topic=topic[:-1]), f"did you mean --topic {topic}"),
        (JobSettings(topic=topic, start="soon"), "--start: 'soon' is not"),
        (JobSettings(topic=kafka.topic("rejected")), "is written by this job"),
    ]:
        with pytest.raises(HrsError, match=message):
            Connectors(RunConfig(cache=cache, kafka=kafka, job=job))
    assert not Admin(kafka).partitions(kafka.topic("decisions"))


def test_the_first_release_s_state_is_dealt_out_to_two_readers(kafka, tmp_path):
    """That job had read the first 200 of these records, and still held some of them."""
    create_requests(kafka, 4)
    records = [
        {
            "time": 1_700_000_000 + 40 * row,
            "video": f"v{row * row % 23}",
            "edge": "AB"[row % 3 // 2],
        }
        for row in range(300)
    ]
    for partition in range(4):
        send(kafka, records[partition::4], partition)
    state = shutil.copytree(STATE_1, tmp_path / "state")
    manifest = state / "checkpoints" / "manifest.json"
    manifest.write_text(manifest.read_text().replace("hrs.requests", kafka.topic("requests")))
    config = tmp_path / "settings.toml"
    settings = json.loads(manifest.read_text())["settings"]
    config.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items()))
    flags = [*flags_of(kafka), "--capacity", 5, "--state", state, "--config", config]
    summary = run(*flags, "--until-end", "--processes", 2)
    assert (summary["read"], summary["requests"], summary["late"]) == (300, 300, 0)
    assert min(seq for _, seq in changes_of(read_topic(kafka))) > 1


@pytest.mark.parametrize("processes", [1, 2])
def test_no_waiting_row_of_a_two_process_release_is_lost(kafka, tmp_path, processes):
    """Commit 3d3fc2a was stopped with 21 of 600 requests waiting, in readers and in key groups."""
    state = shutil.copytree(STATE_1.with_name("kafka-state-2"), tmp_path / "state")
    record = read_record(state / "checkpoints/latest")
    record.manifest = record.manifest.replace(b"kafka-state-2", kafka.topic_prefix.encode())
    write_record(state / "checkpoints/latest", record)
    (state / "checkpoints/manifest.json").write_bytes(record.manifest)
    create_requests(kafka, partitions=2)
    flags = [*flags_of(kafka), "--capacity", "20kB", "--parts", "--key-groups", 2, "--state", state]
    summary = run(*flags, "--until-end", "--accept-new-topic", "--processes", processes)
    assert (summary["read"], summary["requests"], summary["viewings"]) == (600, 600, 200)
    assert summary["bytes_requested"] == sum(1000 + row % 7 for row in range(600))
