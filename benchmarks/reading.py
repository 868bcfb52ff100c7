"""How fast each format is read, beside Arrow parsing the clean CSV file and doing nothing else."""

import gc
import gzip
import itertools
import multiprocessing
import tempfile
import time
import timeit
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path

import click
import numpy as np
import orjson
import pyarrow as pa
from pyarrow import csv, parquet

from pipeline.job.source.kafka import BATCH_RECORDS
from pipeline.kafka.admin import Admin
from pipeline.kafka.consumer import TopicReader
from pipeline.kafka.producer import ReliableProducer
from pipeline.kafka.settings import KafkaSettings
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import GenerateSettings
from pipeline.traces.reader import Trace
from pipeline.traces.records import RecordDecoder
from pipeline.traces.settings import TraceSettings
from tests.support.kafka_server import KafkaServer

CLIENTS = 50_000
PATTERN = "/videos/([^/]+)"

WARM_UP_ROWS = 2000


def records(table: pa.Table) -> Iterator[dict]:
    for batch in table.to_batches():
        yield from batch.to_pylist()


def log_line(number: int, record: dict) -> str:
    client = number % CLIENTS
    return (
        f"10.0.{client >> 8}.{client & 255} - - "
        f"[{datetime.fromtimestamp(record['time'], UTC):%d/%b/%Y:%T %z}] "
        f'"GET /videos/{record["video"]}/{number % 100}.ts HTTP/1.1" 200 900000 "-" "Player/1.0"\n'
    )


def cdn_line(number: int, record: dict) -> bytes:
    client = number % CLIENTS
    fields = {
        "ClientIP": f"10.0.{client >> 8}.{client & 255}",
        "ClientRequestHost": "cdn.example.com",
        "ClientRequestMethod": "GET",
        "ClientRequestURI": f"/videos/{record['video']}/{number % 100}.ts",
        "ClientRequestUserAgent": "Player/1.0",
        "EdgeColoCode": record["edge"],
        "EdgeResponseBytes": 900_000,
        "EdgeResponseStatus": 200,
        "EdgeStartTimestamp": int(record["time"] * 1e9),
        "RayID": f"{number:016x}",
    }
    return orjson.dumps(fields) + b"\n"


def write_files(folder: Path, rows: int) -> None:
    folder.mkdir()
    clean = folder / "clean.csv"
    write_csv(generate(GenerateSettings(requests=rows, videos=20_000, days=30)), clean)
    (folder / "clean.csv.gz").write_bytes(gzip.compress(clean.read_bytes(), compresslevel=1))
    table = csv.read_csv(clean)
    csv.write_csv(table.take(np.random.default_rng(0).permutation(rows)), folder / "shuffled.csv")
    stamps = pa.array(np.round(table["time"].to_numpy() * 1000).astype("datetime64[ms]"))
    csv.write_csv(table.set_column(0, "time", stamps), folder / "iso-times.csv")
    parquet.write_table(table, folder / "table.parquet")
    with (folder / "table.jsonl").open("wb") as file:
        file.writelines(orjson.dumps(record) + b"\n" for record in records(table))
    with (folder / "combined.log").open("w") as file:
        file.writelines(log_line(*numbered) for numbered in enumerate(records(table)))
    with (folder / "cloudflare-log.jsonl").open("wb") as file:
        file.writelines(cdn_line(*numbered) for numbered in enumerate(records(table)))
    numbers = np.arange(rows)
    columns = {"part": numbers % 100, "bytes": 900_000 + numbers % 100, "client": numbers % CLIENTS}
    csv.write_csv(
        pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns),
        folder / "parts.csv",
    )


def fill_topic(kafka: KafkaSettings, log: Path) -> None:
    Admin(kafka).create_missing([kafka.topic("log")], partitions=1)
    writer = ReliableProducer(kafka)
    with log.open("rb") as lines:
        writer.send(kafka.topic("log"), (line.rstrip() for line in lines), itertools.repeat("a"))
    writer.confirm()


def parse_only(path: Path) -> None:
    for _ in csv.open_csv(path, csv.ReadOptions(use_threads=False)):
        pass


def read_trace(path: Path) -> None:
    pattern = PATTERN if "log" in path.name else None
    for _ in Trace([path], TraceSettings(video_pattern=pattern, parts="parts" in path.name)):
        pass


def records_of(kafka: KafkaSettings, rows: int) -> Iterator[list[bytes]]:
    with closing(TopicReader(kafka, kafka.topic("log"), partitions=1, keys=False)) as reader:
        reader.limits = {0: rows}
        reader.seek(0, 0)
        reader.fetch_only({0})
        while not reader.has_reached(0, rows):
            yield reader.read(BATCH_RECORDS, 0.1).values


def consume_only(kafka: KafkaSettings, rows: int) -> None:
    for _ in records_of(kafka, rows):
        pass


def read_topic(kafka: KafkaSettings, rows: int) -> None:
    """Do what `hrs run --topic` does before its flow, which folds the viewings."""
    decoder = RecordDecoder(TraceSettings(video_pattern=PATTERN))
    assert sum(len(decoder.decode(values).requests) for values in records_of(kafka, rows)) == rows


def measure(read: Callable[..., None], warm_up: tuple, *arguments: object) -> tuple[float, int]:
    """Return the processor's seconds, the best of three runs, and the peak in MiB."""
    read(*warm_up)  # loads the compiled code, which takes as long for any number of rows
    seconds = min(
        timeit.repeat(
            lambda: read(*arguments), timer=time.process_time, setup=gc.enable, number=1, repeat=3
        )
    )
    # Unlike getrusage, Linux's own figure leaves out the parent's peak.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return seconds, int(peak) >> 10


@click.command(help=__doc__)
@click.option("--rows", default=2_000_000, show_default=True)
@click.option("--brokers", help="Kafka's HOST:PORT; else one is started for the run.")
def main(rows: int, brokers: str | None) -> None:
    spawn = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        pool = stack.enter_context(ProcessPoolExecutor(1, spawn, max_tasks_per_child=1))
        small, large = root / "small", root / "large"
        write_files(small, WARM_UP_ROWS)
        write_files(large, rows)

        def report(name: str, read: Callable[..., None], *arguments: object) -> None:
            seconds, peak = pool.submit(measure, read, *arguments).result()
            print(f"| {name} | {rows / seconds / 1e6:.2f} | {limit / seconds:.2f} | {peak} |")

        clean = (small / "clean.csv",), large / "clean.csv"
        limit = pool.submit(measure, parse_only, *clean).result()[0]
        print(f"Arrow alone parses {rows / limit / 1e6:.1f}M rows per second.\n")
        print("| input | million rows per second | share of Arrow alone | peak MiB |")
        print("|---|--:|--:|--:|")
        for path in sorted(large.iterdir()):
            report(path.name, read_trace, (small / path.name,), path)

        brokers = brokers or stack.enter_context(KafkaServer(root / "kafka")).address
        kafka = KafkaSettings(brokers=brokers, topic_prefix=f"reading-{uuid.uuid4().hex[:8]}")
        fill_topic(kafka, large / "combined.log")
        report("combined.log from a topic", read_topic, (kafka, WARM_UP_ROWS), kafka, rows)
        report("that topic, only consumed", consume_only, (kafka, WARM_UP_ROWS), kafka, rows)


if __name__ == "__main__":
    main()
