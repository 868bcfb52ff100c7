"""How the job is run: its input and output, state, processes, clock and monitoring."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from operators.settings import about
from pipeline.common.addresses import split_address

SERVE_STATE = ".hrs-state/serve"


class StateSettings(Struct, frozen=True, kw_only=True):
    state: Annotated[
        str | None,
        about("The job's folder; .hrs-state/PREFIX on Kafka, .hrs-state/serve for serve."),
    ] = None


class ServeSettings(StateSettings, frozen=True, kw_only=True):
    """Those of the job that `hrs serve` takes too."""

    init: Annotated[str | None, about("Start from a model file of `hrs train`.")] = None
    checkpoint_interval: Annotated[
        float, Meta(ge=0.05, le=86_400), about("Seconds between checkpoints.")
    ] = 10
    intensities: Annotated[bool, about("Write the topic of intensities, for `hrs explain`.")] = True
    lateness: Annotated[
        float, Meta(ge=0, le=86_400), about("Seconds of disorder that change nothing.")
    ] = 3
    idle_timeout: Annotated[
        float, Meta(gt=0, le=3600), about("Seconds until a silent partition is not awaited.")
    ] = 2
    metrics_address: Annotated[
        str | None,
        about("Serve /metrics and /health at [HOST:]PORT; HOST is 127.0.0.1 by default."),
    ] = None
    origin_price: Annotated[
        float | None, about("What a GB of origin traffic costs, to show money saved.")
    ] = None
    currency: Annotated[str, about("The unit of the price.")] = "USD"
    json: Annotated[bool, about("Print the summary as JSON.")] = False

    def __post_init__(self) -> None:
        if self.origin_price is not None and not 0 <= self.origin_price <= 1e9:
            raise ValueError(
                f"--origin-price is {self.origin_price}: expected a price per GB, such as 0.02"
            )
        if self.metrics_address:
            split_address(self.metrics_address, "--metrics-address")


class JobSettings(ServeSettings, frozen=True, kw_only=True):
    input: Annotated[
        str | None,
        about("Read a trace instead of Kafka: a file, a folder, A,B,... or - for stdin."),
    ] = None
    output: Annotated[
        str | None, about("With --input, the file of decisions; stdout by default.")
    ] = None
    topic: Annotated[
        str | None, about("Read this topic of log lines instead of PREFIX.requests.")
    ] = None
    start: Annotated[
        str | None,
        about("Where a job without state begins: earliest (default), latest or a time."),
    ] = None
    until_end: Annotated[bool, about("Stop at the offsets found at the start.")] = False
    checkpoint: Annotated[bool, about("Keep checkpoints, and resume from them.")] = True
    accept_new_topic: Annotated[
        bool, about("If the requests topic was recreated, go on from its start.")
    ] = False
    transaction_wait: Annotated[
        float, Meta(ge=0, le=86_400), about("Seconds to wait for an open Kafka transaction.")
    ] = 90
    max_edges: Annotated[
        int, Meta(ge=1), about("The most edges at once; requests of others are rejected.")
    ] = 5000
    processes: Annotated[int, Meta(ge=1, le=64), about("Processes on this host.")] = 1
    addresses: Annotated[
        tuple[str, ...], about("For several hosts: the HOST:PORT of every process.")
    ] = ()
    process_id: Annotated[
        int, Meta(ge=0), about("This process's place in --addresses, from 0.")
    ] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output and not self.input:
            raise ValueError("--output needs --input; on Kafka, `hrs follow` prints the decisions")
        if self.topic and self.input:
            raise ValueError("give either a trace or --topic, not both")
        if self.topic and not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", self.topic):
            raise ValueError(f"--topic is {self.topic!r}, which is not the name of one Kafka topic")
        if self.state and not self.checkpoint:
            raise ValueError("--state and --no-checkpoint contradict each other")
        if self.addresses and self.processes > 1:
            raise ValueError("--processes is for one host; with --addresses, start each process")
        if self.process_id >= max(len(self.addresses), 1):
            raise ValueError(f"--process-id {self.process_id} has no place in --addresses")
        for address in self.addresses:
            split_address(address, "--addresses")

    @property
    def process_count(self) -> int:
        """The processes of the dataflow. A supervisor gives its workers their `addresses`."""
        return len(self.addresses) or 1


class LogSettings(Struct, frozen=True, kw_only=True):
    log_format: Annotated[Literal["plain", "json"], about("The form of log lines.")] = "plain"
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], about("The least that is logged.")
    ] = "info"
