"""Resuming what commit 9749c7d stored under --partial, with a pin and two processes."""

import functools
import shutil

import pytest

from hrs_cache import CacheMirror
from pipeline.job.checkpoint.store import read_record, write_record
from tests.support.jobs import create_requests, flags_of, read_topic, run, send
from tests.support.stored_state import FIXTURES


def request(row):
    """The state has read the first 600 of these, and a pin of "premiere" at all edges."""
    return {
        "time": 1_700_000_000 + 40 * row,
        "video": f"v{(row // 3) ** 2 % 23}",
        "edge": "AB"[row // 3 % 3 // 2],
        "part": f"hd/{row % 3 + row // 3 % 2 * 3}.ts",
        "bytes": 1000 + row % 7,
        "client": f"c{row // 3}",
        "cache": "HIT" if row % 4 else "MISS",
    }


def lru_origin_bytes(rows, edge):
    cache = functools.lru_cache(19)(lambda video, part: None)  # 19 parts fit in 20 kB
    missed = 0
    for row in (row for row in rows if row["edge"] == edge):
        misses = cache.cache_info().misses
        cache(row["video"], row["part"])
        missed += row["bytes"] * (cache.cache_info().misses - misses)
    return missed


@pytest.mark.parametrize("processes", [1, 2])
def test_stretches_pins_and_savings_go_on(kafka, tmp_path, processes):
    state = shutil.copytree(FIXTURES / "kafka-state-partial", tmp_path / "state")
    record = read_record(state / "checkpoints/latest")
    record.manifest = record.manifest.replace(b"kafka-state-partial", kafka.topic_prefix.encode())
    write_record(state / "checkpoints/latest", record)
    (state / "checkpoints/manifest.json").write_bytes(record.manifest)
    rows = [request(row) for row in range(900)]
    create_requests(kafka, partitions=2)
    for partition in range(2):
        send(kafka, rows[600 + partition :: 2], partition)
    flags = [*flags_of(kafka), "--capacity", "20kB", "--partial", "--key-groups", 2]
    flags += ["--state", state, "--until-end", "--accept-new-topic", "--processes", processes]
    summary = run(*flags)
    assert summary["bytes_requested"] == sum(row["bytes"] for row in rows)
    for edge, totals in summary["edges"].items():
        assert totals["lru_origin_bytes"] == lru_origin_bytes(rows, edge)
        assert totals["byte_hit_rate"] == pytest.approx(totals["lru_byte_hit_rate"], abs=0.03)

    first, *later = (message for message in read_topic(kafka) if message["edge"] == "B")
    assert (first["seq"], set(first["videos"])) == (92, {"premiere", "v8", "v3", "v16", "v1"})
    assert first["stretches"] == {"v3": {"hd/*.ts": [3]}, "v1": {"hd/*.ts": [3]}}
    mirror = CacheMirror()
    for message in (first, *later):
        mirror.apply(message)
    assert mirror.in_step and mirror.seq > 92 and "premiere" in mirror.videos
