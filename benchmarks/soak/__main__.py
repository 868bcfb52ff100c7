"""Play one edge of a trace through nginx with `hrs edge`, and through plain nginx. Needs root.

hrs generate iqiyi.csv.gz --parts --segment-seconds 60 --video-minutes 25 -o parts.csv
python -m benchmarks.soak parts.csv --edge G

nginx logs the trace's time, which the viewer sends in a header, in place of the clock's. So the
model sees the trace's own pace, and playing faster only lengthens the loop's delay. The job and
both caches start empty. With --tuned both nginx have the best proxy_cache_min_uses, and the job a
budget of that nginx's writes. A run takes five minutes, or ten with --tuned. The exit status is
1 if a check fails.
"""

import contextlib
import json
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

import click
from rich.console import Console
from rich.table import Table

from benchmarks.soak.servers import Edge, Server, Service
from benchmarks.soak.traffic import SLICE, VIDEO_PATHS, Origin, Request, Viewer, read_requests
from pipeline.edge.decisions import DecisionConsumer, KafkaDecisions
from pipeline.kafka.settings import KafkaSettings
from tests.support.jobs import HRS, flags_of
from tests.support.kafka_server import KafkaServer, free_port
from tests.support.nginx import open_folder

EDGES = "driven", "plain"
# A turnover is `max_size` bytes from the origin to the driven cache, the slower of the two. The
# warm-up is counted in what is written instead, since under min_uses a cache fills far more slowly.
WARMUP_FILLS, LAST_TURNOVERS = 1.5, 1.5
LEAST_WRITTEN = 0.025  # of the requested bytes, for which enough of the trace is read
# While this many requests await the job, the viewer slows to a trickle. So a restart, which takes
# seconds, does not span a turnover, which in real life takes hours.
UNDECIDED_REQUESTS, TRICKLE_SECONDS = 100, 0.1
REQUESTS_A_SECOND = 180
DELAY_SECONDS, HOLD_SECONDS = 0.15, 0.3  # the loop's usual delay by the wall clock, and twice that
# About Linux's 30 s in the trace's time. With longer, removed files would never reach the disk.
WRITEBACK_SECONDS = 0.15
LEAST_SAVING, MOST_GROWTH, WRITES_WITHIN = 0.9, 0.05, 0.2
# The job would load SciPy at its first refit, and those 40 MB would look like a leak.
JOB = sys.executable, "-c", "import scipy.optimize, pipeline.cli.main as cli; cli.main()"


class Sample(NamedTuple):
    inodes: int
    plain_inodes: int
    agent_memory: int
    job_memory: int


class Policy(NamedTuple):
    min_uses: int
    write_budget: str | None
    delay: int  # in the trace's seconds

    @property
    def flags(self) -> list[str]:
        budget = [f"--write-budget={self.write_budget}"] if self.write_budget else []
        return [f"--min-uses={self.min_uses}", *budget, f"--delay={self.delay}"]


class Score(NamedTuple):
    """What the scored turnovers showed. Pairs are of the driven and the plain edge."""

    requests: range
    origin_bytes: list[int]
    written_bytes: list[int]
    disk_use: list[float]
    delay: float
    samples: list[Sample]


class Soak:
    """Sends each request to both edges, as fast as the job's decisions keep up."""

    def __init__(
        self,
        requests: list[Request],
        edges: list[Edge],
        agents: list[Service],
        job: Service,
        port: int,
    ) -> None:
        self.requests, self.edges, self._agents, self._job = requests, edges, agents, job
        self.played, self._metrics = 0, Viewer(port)
        self._delays: list[float] = []  # of each change, in the trace's seconds
        self._changed_at = self._decided = 0.0

    def follow(self, kafka: KafkaSettings, stop: threading.Event) -> None:
        """Note the delay of each change. Runs in a thread of its own."""
        for item in DecisionConsumer(KafkaDecisions(kafka)).read():
            if stop.is_set():
                return
            if item and item[0]["type"] == "change" and item[0]["time"] > self._changed_at:
                self._changed_at = item[0]["time"]
                self._delays.append(self.requests[self.played].second - self._changed_at)

    def write_back(self, stop: threading.Event) -> None:
        """Runs in a thread of its own."""
        while not stop.wait(WRITEBACK_SECONDS):
            self._on_every_server(Server.write_back)

    def run(self, warmup: float, turnovers: int, max_size: int) -> Score:
        say("warming up")
        for edge, formatted in [(edge, edge.total(Server.written_bytes)) for edge in self.edges]:
            while edge.total(Server.written_bytes) - formatted < warmup * max_size:
                self._play(max_size / 4)
        score = self._play_scored(turnovers, max_size)
        # Not scored for bytes: for a minute, a restarted nginx does not know how full it is.
        say("delete every cached file, then kill all of nginx")
        self._on_every_server(lambda server: server.purge("/"))
        self._play(LAST_TURNOVERS / 2 * max_size)
        self._on_every_server(Server.kill_and_restart)
        self._play(LAST_TURNOVERS / 2 * max_size)
        for service in (*self._agents, self._job):
            service.check()
        return score

    def _play_scored(self, turnovers: int, max_size: int) -> Score:
        first, before = self.played, [edge.origin.sent for edge in self.edges]
        written = [-edge.total(Server.written_bytes) for edge in self.edges]
        self._delays.clear()
        samples, used, faults = [], [], self._faults()
        schedule = {at * 4 * turnovers // len(faults): own for at, own in enumerate(faults)}
        for quarter in range(4 * turnovers):
            if quarter in schedule:
                name, cause = schedule[quarter]
                say(f"turnover {quarter / 4:g}, request {self.played:,}: {name}")
                cause()
            self._play(max_size / 4)
            inodes = (edge.total(Server.inodes) for edge in self.edges)
            memory = sum(map(Service.memory, self._agents)), self._job.memory()
            samples.append(Sample(*inodes, *memory))
            if quarter % 4 == 3:
                used.append([edge.total(Server.cached_bytes) / max_size for edge in self.edges])
        sent = [edge.origin.sent - old for edge, old in zip(self.edges, before, strict=True)]
        for number, edge in enumerate(self.edges):
            written[number] += edge.total(Server.written_bytes)
        disk_use = list(map(mean, zip(*used, strict=True)))
        return Score(
            range(first, self.played), sent, written, disk_use, median(self._delays), samples
        )

    def _play(self, origin_bytes: float) -> None:
        """Play until the driven edge has fetched this much more."""
        origin, due = self.edges[0].origin, time.monotonic()
        end = origin.sent + origin_bytes
        while origin.sent < end:
            if not self._job_keeps_up():
                time.sleep(TRICKLE_SECONDS)
            time.sleep(max(0, due - time.monotonic()))
            due = time.monotonic() + 1 / REQUESTS_A_SECOND
            for edge in self.edges:
                edge.watch(self.requests[self.played])
            self.played += 1

    def _job_keeps_up(self) -> bool:
        """Ask for its watermark if need be, since under --min-uses changes are rare."""
        needed = self.requests[max(0, self.played - UNDECIDED_REQUESTS)].second
        if needed > max(self._changed_at, self._decided):
            metrics = self._metrics.get("/metrics", {}) or b""
            if found := re.search(rb"\nhrs_watermark_seconds (.*)", metrics):
                self._decided = float(found[1])
        return needed <= max(self._changed_at, self._decided)

    def _faults(self) -> list[tuple[str, Callable[[], object]]]:
        """Our own processes are killed in the first half, as a restart would hide a leak."""
        kills = [
            ("kill an agent", self._agents[0].kill_and_restart),
            ("kill the job", self._job.kill_and_restart),
        ]
        others = [
            ("reload nginx", lambda: self._on_every_server(Server.reload)),
            ("rotate the log", lambda: self._on_every_server(Server.rotate_log)),
            ("purge the video that is being watched", self._purge_video),
            ("kill nginx's worker", lambda: self._on_every_server(Server.kill_worker)),
        ]
        return [*kills, *others[:2], *kills, *others[2:], *others, *others]

    def _purge_video(self) -> None:
        video = self.requests[self.played - 1].path.split("/")[2]
        self._on_every_server(lambda server: server.purge(f"/vod/{video}/"))

    def _on_every_server(self, action: Callable[[Server], None]) -> None:
        for edge in self.edges:
            for server in edge.servers:
                action(server)


def say(step: str) -> None:
    click.echo(f"{time.strftime('%X')} {step}", err=True)


def start(
    stack: contextlib.ExitStack,
    folder: Path,
    kafka: KafkaSettings,
    requests: list[Request],
    max_size: int,
    servers: int,
    policy: Policy,
) -> Soak:
    """Start everything on `stack`, and wait until the job and the agents are up."""

    def serve(name: str, ready: str, port: int, *command: str) -> Service:
        flags = [*flags_of(kafka), "--partial", f"--metrics-address={port}"]
        service = stack.enter_context(Service([*command, *flags], folder / f"{name}.log"))
        service.wait_until(lambda: Viewer(port).get(ready, {}))
        return service

    edges = [
        Edge(stack, folder / name, requests, max_size, servers, policy.min_uses) for name in EDGES
    ]
    port = free_port()
    job_flags = f"--capacity={max_size}B", f"--state={folder}/state", *policy.flags
    job = serve("job", "/health", port, *JOB, "run", *job_flags)
    agent_flags = "--send-log", f"--hold-seconds={HOLD_SECONDS}"
    agents = [  # an agent is not healthy until the first decision
        serve(f"agent-{number}", "/metrics", free_port(), *server.command, *agent_flags)
        for number, server in enumerate(edges[0].servers)
    ]
    soak, stop = Soak(requests, edges, agents, job, port), threading.Event()
    for work in (partial(soak.follow, kafka), soak.write_back):
        (thread := threading.Thread(target=work, args=[stop], daemon=True)).start()
        stack.callback(thread.join)
    stack.callback(stop.set)
    return soak


def predict(soak: Soak, score: Score, max_size: int, policy: Policy) -> list[dict]:
    """Return `hrs compare`'s rows on the job's own input: of both edges, and of tuned nginx."""
    logs = [log for server in soak.edges[0].servers for log in server.access_logs()]
    zero, first, last = (
        soak.requests[at].second for at in (0, score.requests[0], score.requests[-1])
    )
    warmup = first - zero // 3600 * 3600  # it counts from the start of the first hour
    rows = compare(
        *(max_size, *logs, "--policies=hrs,nginx,nginx-tuned", *policy.flags),
        *(f"--warmup={warmup / 86_400}", f"--until={last}"),
    )
    return [rows[name] for name in ("hrs", "nginx", "nginx-tuned")]


def tune(requests: list[Request], max_size: int, folder: Path) -> tuple[int, str | None]:
    """Return the min_uses and the budget that `hrs compare` advises for about these requests."""
    with Origin(requests) as origin, (log := folder / "plan.txt").open("w") as file:
        planned = requests[: len(requests) * 2 // 3]
        file.writelines(request.log_line(origin.sizes[request.path]) for request in planned)
    warmup = (planned[len(planned) // 10].second - planned[0].second // 3600 * 3600) / 86_400
    rows = compare(max_size, log, "--policies=hrs-min-uses,nginx-tuned", f"--warmup={warmup}")
    return rows["nginx-tuned"]["min_uses"], rows.get("hrs-min-uses", {}).get("write_budget")


def compare(max_size: int, *arguments: object) -> dict[str, dict]:
    """Return the rows of `hrs compare` by policy."""
    command = [
        *(*HRS, "compare", *map(str, arguments), "--partial", f"--slice-size={SLICE}", "--json"),
        *("--edge=A", f"--video-paths={VIDEO_PATHS}", f"--capacity={max_size}B"),
    ]
    rows = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["rows"]
    return {row["policy"].lower(): row for row in rows}


def report(soak: Soak, score: Score, rows: list[dict]) -> bool:
    """Print the figures and the checks, and tell whether all passed."""
    wrong = [edge.total(lambda server: server.viewer.wrong_bodies) for edge in soak.edges]
    errors = [edge.total(lambda server: server.viewer.errors) for edge in soak.edges]
    predicted = [1 - row["byte_hit_rate"] for row in rows[:2]]
    requested = sum(soak.edges[0].origin.sliced_bytes(soak.requests[at]) for at in score.requests)
    writes = [row["bytes_written_per_byte"] * requested for row in rows[:2]]
    series = dict(zip(Sample._fields, zip(*score.samples, strict=True), strict=True))
    table = Table("", *EDGES, box=None)
    table.add_row("origin, MB", *(f"{sent / 1e6:,.0f}" for sent in score.origin_bytes))
    table.add_row("predicted miss rate", *(f"{rate:.1%}" for rate in predicted))
    table.add_row("written, MB", *(f"{size / 1e6:,.0f}" for size in score.written_bytes))
    table.add_row("predicted writes, MB", *(f"{size / 1e6:,.0f}" for size in writes))
    table.add_row("max_size in use", *(f"{share:.1%}" for share in score.disk_use))
    table.add_row("wrong bodies", *map(str, wrong))
    table.add_row("failed requests", *map(str, errors))
    table.add_row("most inodes", *(f"{max(series[n]):,}" for n in ("inodes", "plain_inodes")))
    Console(width=100).print(table)
    click.echo(
        f"{len(score.requests):,} requests scored, at a median delay of {score.delay:.0f} s."
    )
    click.echo(f"On these requests, plain nginx does best with min_uses {rows[2]['min_uses']}.")

    saving, expected = (1 - driven / plain for driven, plain in (score.origin_bytes, predicted))
    share = saving / expected if expected > 0 else 0
    # No model predicts the file system's own writes, so they are taken from the plain edge.
    written = score.written_bytes[0] / (writes[0] + score.written_bytes[1] - writes[1])
    checks = {
        "no wrong body": not any(wrong),
        "no more failed requests than plain nginx": errors[0] <= errors[1],
        f"saving {saving:.1%}: {share:.0%} of the predicted {expected:.1%}": share >= LEAST_SAVING,
        f"writes: {written:.0%} of the predicted": abs(written - 1) <= WRITES_WITHIN,
    }
    levels = {
        # Relative, as either nginx makes its thousands of folders only as it needs them.
        "inodes per 100 of plain nginx": [100 * s.inodes / s.plain_inodes for s in score.samples],
        "agent's memory, MB": [size / 1e6 for size in series["agent_memory"]],
        "job's memory, MB": [size / 1e6 for size in series["job_memory"]],
    }
    for name, values in levels.items():
        quarter = len(values) // 4
        growth = mean(values[-quarter:]) / mean(values[-2 * quarter : -quarter]) - 1
        check = f"{name}: {growth:+.1%} in the last quarter, to {values[-1]:.0f}"
        checks[check] = growth <= MOST_GROWTH
    for check, passed in checks.items():
        click.echo(f"{'ok    ' if passed else 'FAILED'} {check}")
    return all(checks.values())


@click.command(context_settings={"show_default": True})
@click.argument("trace", type=click.Path(exists=True, path_type=Path))
@click.option("--edge", "edge_name", required=True, help="The trace's edge to play.")
@click.option("--gigabytes", default=30.0, help="The edge's disk, before --shrink.")
@click.option("--shrink", default=150, help="Divides every size.")
@click.option("--servers", default=1, help="Servers that share the edge's disk and traffic.")
@click.option("--turnovers", default=20, type=click.IntRange(1), help="Those that are scored.")
@click.option("--warmup", default=WARMUP_FILLS, help="Times that the caches are filled first.")
@click.option("--tuned", is_flag=True, help="Against nginx at its best proxy_cache_min_uses.")
@click.option("--brokers", help="Use this Kafka, and start none.")
@click.option("--keep-logs", type=click.Path(path_type=Path), help="Copy all logs to this folder.")
def main(
    trace: Path,
    edge_name: str,
    gigabytes: float,
    shrink: int,
    servers: int,
    turnovers: int,
    warmup: float,
    tuned: bool,
    brokers: str | None,
    keep_logs: Path | None,
) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the disks are unmounted
    max_size = int(gigabytes * 1e9 / shrink)
    filling = warmup / LEAST_WRITTEN if tuned else 2 * warmup
    enough = int((filling + 2 * (turnovers + LAST_TURNOVERS)) * max_size)
    requests = read_requests(trace, edge_name, shrink, enough, aligned=tuned)
    with open_folder() as folder:
        speed = REQUESTS_A_SECOND * (requests[-1].second - requests[0].second) / len(requests)
        settings = tune(requests, max_size, folder) if tuned else (1, None)
        policy = Policy(*settings, delay=round(DELAY_SECONDS * speed))
        say(f"with {' '.join(policy.flags)}")
        with contextlib.ExitStack() as stack:
            if keep_logs:
                stack.callback(copy_logs, folder, keep_logs)
            brokers = brokers or stack.enter_context(KafkaServer(folder / "kafka")).address
            kafka = KafkaSettings(brokers=brokers, topic_prefix=f"soak-{time.time_ns()}")
            soak = start(stack, folder, kafka, requests, max_size, servers, policy)
            score = soak.run(warmup, turnovers, max_size)
        for edge in soak.edges:
            for kind, times in sum(map(Server.logged_errors, edge.servers), Counter()).items():
                say(f"{edge.name} nginx logged {times} times: {kind}")
        predicted = predict(soak, score, max_size, policy)
    raise SystemExit(0 if report(soak, score, predicted) else 1)


def copy_logs(folder: Path, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for log in [*folder.glob("*.log"), *folder.glob("*/*.log*")]:
        (target / "-".join(log.relative_to(folder).parts)).write_bytes(log.read_bytes())


if __name__ == "__main__":
    main()
