"""How the job is run: its input and output, state, processes, clock and monitoring."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from pipeline.common.addresses import split_address


class JobSettings(Struct, frozen=True, kw_only=True):
    input: Annotated[
        str | None,
        Meta(
            description="Read a trace instead of Kafka: a file, a folder, A,B,... or - for stdin."
        ),
    ] = None
    output: Annotated[
        str | None, Meta(description="With --input, the file of decisions; stdout by default.")
    ] = None
    topic: Annotated[
        str | None, Meta(description="Read this topic of log lines instead of PREFIX.requests.")
    ] = None
    start: Annotated[
        str | None,
        Meta(description="Where a job without state begins: earliest (default), latest or a time."),
    ] = None
    until_end: Annotated[bool, Meta(description="Stop at the offsets found at the start.")] = False
    init: Annotated[str | None, Meta(description="Start from a model file of `hrs train`.")] = None
    state: Annotated[
        str | None,
        Meta(description="The folder of checkpoints; on Kafka, .hrs-state/PREFIX by default."),
    ] = None
    checkpoint: Annotated[bool, Meta(description="Keep checkpoints, and resume from them.")] = True
    checkpoint_interval: Annotated[
        float, Meta(ge=0.05, le=86_400, description="Seconds between checkpoints.")
    ] = 10
    accept_new_topic: Annotated[
        bool, Meta(description="If the requests topic was recreated, go on from its start.")
    ] = False
    intensities: Annotated[bool, Meta(description="Write the topic PREFIX.intensities.")] = True
    lateness: Annotated[
        float, Meta(ge=0, le=86_400, description="Seconds of disorder that change nothing.")
    ] = 3
    idle_timeout: Annotated[
        float, Meta(gt=0, le=3600, description="Seconds until a silent partition is not awaited.")
    ] = 2
    transaction_wait: Annotated[
        float, Meta(ge=0, le=86_400, description="Seconds to wait for an open Kafka transaction.")
    ] = 90
    max_edges: Annotated[
        int, Meta(ge=1, description="The most edges at once; requests of others are rejected.")
    ] = 5000
    processes: Annotated[int, Meta(ge=1, le=64, description="Processes on this host.")] = 1
    addresses: Annotated[
        tuple[str, ...], Meta(description="For several hosts: the HOST:PORT of every process.")
    ] = ()
    process_id: Annotated[
        int, Meta(ge=0, description="This process's place in --addresses, from 0.")
    ] = 0
    metrics_address: Annotated[
        str | None,
        Meta(
            description="Serve /metrics and /health at [HOST:]PORT; HOST is 127.0.0.1 by default."
        ),
    ] = None
    origin_price: Annotated[
        float | None, Meta(description="What a GB of origin traffic costs, to show money saved.")
    ] = None
    currency: Annotated[str, Meta(description="The unit of the price.")] = "USD"
    json: Annotated[bool, Meta(description="Print the summary as JSON.")] = False

    def __post_init__(self) -> None:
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
        if self.origin_price is not None and not 0 <= self.origin_price <= 1e9:
            raise ValueError(
                f"--origin-price is {self.origin_price}: expected a price per GB, such as 0.02"
            )
        if self.metrics_address:
            split_address(self.metrics_address, "--metrics-address")

    @property
    def process_count(self) -> int:
        """The processes of the dataflow. A supervisor gives its workers their `addresses`."""
        return len(self.addresses) or 1


class LogSettings(Struct, frozen=True, kw_only=True):
    log_format: Annotated[Literal["plain", "json"], Meta(description="The form of log lines.")] = (
        "plain"
    )
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], Meta(description="The least that is logged.")
    ] = "info"
