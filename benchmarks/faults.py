"""Kill the job and restart the broker at random during one replay; no decision may differ.

python -m benchmarks.faults [TRACE] [--parts | --partial]
"""

import contextlib
import json
import random
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click

from operators.records import Requests
from pipeline.kafka.replay import Replay
from pipeline.kafka.settings import KafkaSettings
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.playback import generate_parts
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import GenerateSettings, PlaybackSettings
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings
from tests.support.jobs import Job, changes_of, flags_of, read_lines, read_topic, run
from tests.support.kafka_server import KafkaServer

PARTITIONS = 8
LIFE_SECONDS = 0.6  # a fault comes at a random moment within this
HARM = ("uncounted", "lost", "different", "wrong contents")
GENERATED = GenerateSettings(requests=600_000, videos=5000, days=4)


class PacedTrace:
    """Yields a trace a little at a time, in shares, so that the replay outlasts the faults."""

    def __init__(self, requests: Requests, shares: int) -> None:
        self._requests, self._share = requests, -(-len(requests) // shares)
        self._allowed = threading.Semaphore(0)
        self.allow = self._allowed.release

    def __iter__(self) -> Iterator[Requests]:
        step = max(self._share // 6, 1)
        for start in range(0, len(self._requests), self._share):
            self._allowed.acquire()
            share = self._requests[start : start + self._share]
            for first in range(0, len(share), step):
                yield share[first : first + step]
                time.sleep(LIFE_SECONDS / 6)


def fault_run(
    trace: Path, kills: int, broker_restarts: int, seed: int, flags: tuple[str, ...]
) -> dict[str, Any]:
    chance = random.Random(seed)
    faults = ["kill"] * kills + ["broker"] * broker_restarts
    chance.shuffle(faults)
    parts = "--parts" in flags
    requests = Requests.concat(
        list(Trace([trace], TraceSettings(parts=parts, partial="--partial" in flags)))
    )
    paced, done = PacedTrace(requests, len(faults) + 1), Counter[str]()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        undisturbed = run(trace, "--output", folder / "undisturbed.jsonl", *flags)
        server = stack.enter_context(KafkaServer(folder / "kafka"))
        kafka = KafkaSettings(brokers=server.address, broker_timeout=60)
        command = [*flags, *flags_of(kafka), "--state", folder / "state", "--broker-timeout", 60]
        pool = stack.enter_context(ThreadPoolExecutor(1))
        replay = pool.submit(Replay(kafka, PARTITIONS, parts).send, paced)
        stack.callback(paced.allow, len(faults) + 1)
        job, cut_short = None, 0
        for fault in faults:
            if job is None:
                varied = ["--processes", chance.choice([1, 1, 1, 1, 2, 2, 3])]
                varied += ["--checkpoint-interval", chance.choice([0.05, 0.1, 0.3])]
                job = stack.enter_context(Job(*command, *varied))
            if running := fault == "broker" or chance.random() < 0.8:
                job.until_healthy()
            workers, saving = job.members(), None
            paced.allow()
            time.sleep(chance.uniform(0, LIFE_SECONDS))
            if running and fault == "kill" and chance.random() < 0.4:
                saving = next_file(folder / "state")
            assert job.process.poll() is None, f"the job ended by itself: {job.log}"
            if fault == "broker":
                (server.stop if done["broker restarts"] % 2 else server.kill)()
                server.start()
                done["broker restarts"] += 1
            elif workers and chance.random() < 0.5:
                chance.choice(workers).kill()
                job.until(lambda job=job, old=set(workers): not old & set(job.members()))
                done["kills of one worker"] += 1
            else:
                job.kill()
                job = None
                done["kills of the job"] += 1
            if saving and saving.encode() not in (folder / "state/checkpoints/latest").read_bytes():
                cut_short += 1
            click.echo(f"{done.total()} of {len(faults)} faults", err=True)
        paced.allow()
        replay.result()
        if job:
            job.until_healthy()
            job.stop()
        summary = run(*command, "--until-end")
        messages = read_topic(kafka)
        expected = changes_of(read_lines(folder / "undisturbed.jsonl"))
    return {
        **done,
        "kills during a checkpoint": cut_short,
        "sent": len(requests),
        "late": summary["late"],
        "uncounted": sum(abs(undisturbed[n] - summary[n]) for n in ("read", "requests", "folded")),
        **compare(messages, expected),
    }


def next_file(state: Path) -> str | None:
    """Return as soon as a checkpoint has begun to write a file, with its name."""
    known, deadline = set(state.glob("arrays/*/*")), time.monotonic() + 2 * LIFE_SECONDS
    while time.monotonic() < deadline:
        if new := set(state.glob("arrays/*/*")) - known:
            return new.pop().name
        time.sleep(0.001)
    return None


def compare(messages: list[Any], expected: dict[tuple[str, int], Any]) -> dict[str, int]:
    """Check every copy of every change, and every `contents`, against the undisturbed run."""
    changes = [message for message in messages if message["type"] == "change"]
    found = {(change["edge"], change["seq"]) for change in changes}
    contents = defaultdict(list)
    for message in messages:
        if message["type"] == "contents" and message["parts"] == 1:
            contents[message["edge"], message["seq"]].append(set(message["videos"]))
    held, wrong_contents = defaultdict(set), 0
    for place, change in sorted(expected.items()):
        held[change["edge"]].difference_update(change["evict"])
        held[change["edge"]].update(change["admit"])
        wrong_contents += sum(videos != held[change["edge"]] for videos in contents[place])
    return {
        "changes": len(expected),
        "repeated": len(changes) - len(found),
        "lost": len(expected.keys() - found),
        "different": sum(expected.get((c["edge"], c["seq"])) != c for c in changes),
        "wrong contents": wrong_contents,
    }


@click.command(help=__doc__)
@click.argument("trace", type=click.Path(exists=True, path_type=Path), required=False)
@click.option("--kills", default=200, show_default=True)
@click.option("--broker-restarts", default=10, show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option("--parts", is_flag=True, help="The rows are requests for segments.")
@click.option("--partial", is_flag=True, help="Likewise, and stretches of a video are decided on.")
@click.option("--capacity", help="[default: 200, or 20GB under --parts]")
@click.option("--model", default="pooled", show_default=True)
def main(
    trace: Path | None, parts: bool, partial: bool, capacity: str | None, model: str, **faults: int
) -> None:
    parts |= partial
    flags = ("--capacity", capacity or ("20GB" if parts else "200"), "--model", model)
    with tempfile.TemporaryDirectory() as folder:
        if trace is None:
            trace = Path(folder, "generated.csv")
            made = generate_parts(GENERATED, PlaybackSettings()) if parts else generate(GENERATED)
            write_csv(made, trace, parts=parts)
        result = fault_run(
            trace, flags=flags + ("--parts",) * parts + ("--partial",) * partial, **faults
        )
    click.echo(json.dumps(result, indent=2))
    if any(result[kind] for kind in HARM):
        raise click.ClickException("the faults changed the decisions")


if __name__ == "__main__":
    main()
