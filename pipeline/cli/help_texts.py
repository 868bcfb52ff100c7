"""Each command's summary and examples, and the order of its flags in the help."""

from typing import NamedTuple


class CommandHelp(NamedTuple):
    summary: str
    examples: tuple[str, ...]
    required: tuple[str, ...] = ()  # the flags that `-h` and `--help` list first
    usual: tuple[str, ...] = ()  # the other flags that `-h` lists
    heading: str = "Required"  # above the required flags
    edge: str = ""  # what --edge means, if more than the edge of rows that name none


GUIDES = {
    "compare": CommandHelp(
        "Estimate what HRS would save on a log, beside nginx and other policies.",
        (
            "hrs compare access.log --partial",
            "hrs compare trace.csv --capacity 200,2000 --report report.html",
        ),
        usual=(
            *("--capacity", "--partial", "--min-uses", "--policies", "--warmup", "--video-pattern"),
            *("--topic", "--from", "--origin-price", "--target-hit-rate", "--report", "--json"),
        ),
        edge="Score only this edge; rows that name none belong to it.",
    ),
    "inspect": CommandHelp(
        "Show how a log or trace is read.",
        ("hrs inspect access.log", "hrs inspect trace.csv --columns time=ts,video=id"),
        usual=(
            *("--video-pattern", "--video-paths", "--columns", "--line-format", "--parts"),
            *("--edge", "--topic", "--from", "--until", "--json"),
        ),
    ),
    "demo": CommandHelp(
        "Run the job on generated traffic, and compare it with LRU.",
        ("hrs demo",),
        usual=("--requests", "--capacity"),
    ),
    "setup": CommandHelp(
        "Read nginx's configuration, and prepare it and our settings.",
        ("hrs setup", "hrs setup --apply", "hrs setup --apply --brokers kafka:9092 --edge paris"),
        usual=("--apply", "--undo", "--nginx-conf", "--output", "--brokers", "--removal-port"),
    ),
    "serve": CommandHelp(
        "Drive the cache of one server, with no Kafka.",
        ("hrs serve --config /etc/hrs/hrs.toml",),
        usual=("--dry-run", "--origin-price", "--metrics-address", "--write-budget", "--state"),
    ),
    "check": CommandHelp(
        "Check an edge, and say what to fix.", ("hrs check --config /etc/hrs/hrs.toml",)
    ),
    "replay": CommandHelp(
        "Send a trace, or a growing log, to Kafka.",
        (
            "hrs replay trace.csv --brokers kafka:9092",
            "hrs replay access.log --follow --edge paris --brokers kafka:9092",
        ),
        required=("--brokers",),
        usual=(
            *("--topic-prefix", "--follow", "--speed", "--partial", "--edge", "--video-pattern"),
            "--kafka",
        ),
    ),
    "run": CommandHelp(
        "Run the job: requests in, admit and evict decisions out.",
        (
            "hrs run --brokers kafka:9092 --capacity 500GB --partial",
            "hrs run --brokers kafka:9092 --capacity 500GB --partial --topic cdn-logs",
            "hrs run trace.csv --capacity 200 -o decisions.jsonl",
        ),
        required=("--capacity", "--brokers"),
        usual=(
            *("--partial", "--topic-prefix", "--output", "--edge", "--video-pattern", "--state"),
            "--origin-price",
            *("--topic", "--start", "--processes", "--metrics-address", "--kafka"),
        ),
        heading="Required (a TRACE can take the place of --brokers)",
    ),
    "edge": CommandHelp(
        "Run the agent: apply the job's decisions to a cache.",
        (
            "hrs edge --store proxy-cache --config edge.toml --print-config > hrs.conf",
            "hrs edge --store proxy-cache --config edge.toml --send-log --partial",
        ),
        required=("--edge", "--video-paths", "--cache-dir", "--brokers"),
        usual=(
            *("--store", "--print-config", "--origin", "--max-size", "--print-additions"),
            *("--cache-zone", "--send-log", "--partial", "--dry-run"),
        ),
        heading="Required (files also needs --origin; purge needs --agent-dir, not --cache-dir)",
        edge="The edge whose decisions to obey.",
    ),
    "pin": CommandHelp(
        "Keep a video in the cache until a time, such as before its premiere.",
        (
            "hrs pin v1 --until 2030-05-13T20:00 --size 4GB --config /etc/hrs/hrs.toml",
            "hrs pin v1 --unpin --edge paris --brokers kafka:9092",
        ),
        required=("--until",),
        usual=(
            "--brokers",
            "--edge",
            "--size",
            "--unpin",
            "--timezone",
            "--topic-prefix",
            "--kafka",
        ),
        heading="Required (--unpin takes the place of --until)",
    ),
    "purge": CommandHelp(
        "Remove a video from the caches, such as after it was replaced at the origin.",
        (
            "hrs purge film --config /etc/hrs/hrs.toml",
            "hrs purge --prefix /vod/2024/ --edge paris --brokers kafka:9092",
        ),
        usual=("--brokers", "--prefix", "--edge", "--timeout", "--shield"),
    ),
    "follow": CommandHelp(
        "Print decisions, or what is cached now.",
        (
            "hrs follow --config /etc/hrs/hrs.toml",
            "hrs follow --brokers kafka:9092 --edge paris --contents",
        ),
        usual=("--brokers", "--edge", "--contents", "--until-end", "--topic-prefix", "--kafka"),
        edge="Only this edge.",
    ),
    "explain": CommandHelp(
        "List an edge's top videos, or say why one is cached.",
        (
            "hrs explain --edge paris --brokers kafka:9092",
            "hrs explain v1 trace.csv --edge paris --capacity 200 --plot v1.png",
        ),
        required=("--brokers", "--input", "--capacity"),
        usual=("--edge", "--at", "--plot", "--parts", "--topic-prefix", "--json", "--output"),
        heading="Required (--brokers, or else a trace and --capacity)",
        edge="The edge to explain, if there are several.",
    ),
    "tune": CommandHelp(
        "Find the model settings that suit a trace.",
        ("hrs tune trace.csv --capacity 200 -o tuned.toml",),
        required=("--capacity",),
        usual=("--output", "--parts", "--model", "--vary", "--max-trials"),
    ),
    "train": CommandHelp(
        "Fit a model file that the job can start from.",
        ("hrs train trace.csv -o model.hrs",),
        required=("--output",),
        usual=("--parts", "--model", "--edge", "--video-pattern"),
    ),
    "generate": CommandHelp(
        "Write a generated trace.",
        (
            "hrs generate --requests 100000 --days 14 -o trace.csv",
            "hrs generate trace.csv --parts -o segments.csv",
        ),
        usual=(
            "--output",
            "--parts",
            "--requests",
            "--videos",
            "--edges",
            "--days",
            "--sizes",
            "--seed",
        ),
    ),
    "compile": CommandHelp("Compile ahead of time, so that commands start fast.", ("hrs compile",)),
}

# The sections of `--help`, in order, each with its flags or classes of settings. A flag that is
# named here leaves the section of its class. Any other class gets a section before these.
SECTIONS = {
    "Cache": ("CacheSettings", "CacheChoices"),
    "Input and output": ("JobSettings", "ServeSettings"),
    "Kafka": ("KafkaSettings", "TopicSettings"),
    "Reading a trace": ("TraceSettings", "SourceSettings", "PositionSettings"),
    "State": (
        "StateSettings",
        "--init",
        "--state",
        "--checkpoint",
        "--checkpoint-interval",
        "--accept-new-topic",
    ),
    "Event time": ("--lateness", "--idle-timeout", "--transaction-wait"),
    "Processes": ("--processes", "--addresses", "--process-id"),
    "Monitoring": ("LogSettings", "--metrics-address"),
    "Model": ("ModelSettings",),
}
