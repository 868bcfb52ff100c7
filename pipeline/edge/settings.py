"""Settings of the commands that consume decisions."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

MIN_FREE = "1GB"  # of the files store


class FollowSettings(Struct, frozen=True, kw_only=True):
    edge: Annotated[str | None, Meta(description="Only this edge.")] = None
    until_end: Annotated[bool, Meta(description="Stop at the topic's present end.")] = False
    contents: Annotated[
        bool, Meta(description="Print what is cached now, one line an edge, and stop.")
    ] = False


class EdgeSettings(Struct, frozen=True, kw_only=True):
    store: Annotated[
        Literal["proxy-cache", "purge", "files"],
        Meta(description="Drive nginx's proxy_cache, a cache that takes PURGE, or plain files."),
    ] = "files"
    edge: Annotated[str, Meta(min_length=1, description="The edge whose decisions to obey.")]
    video_paths: Annotated[
        tuple[str, ...],
        Meta(
            min_length=1,
            description="Where videos are: /files/{video}.mp4, or /vod/*/{video}/index.m3u8.",
        ),
    ]
    cache_dir: Annotated[
        str | None,
        Meta(description="The folder of each proxy_cache_path; for files, an empty one."),
    ] = None
    origin: Annotated[
        str | None, Meta(description="Where videos come from: http(s)://HOST[:PORT].")
    ] = None
    listen: Annotated[str, Meta(description="The [HOST:]PORT where the cache serves viewers.")] = (
        "127.0.0.1:8080"
    )
    access_log: Annotated[str, Meta(description="The log that the cache writes.")] = (
        "/var/log/nginx/hrs-access.log"
    )
    origin_ca: Annotated[str, Meta(description="The certificates that an https origin needs.")] = (
        "/etc/ssl/certs/ca-certificates.crt"
    )
    ignore_query: Annotated[
        bool, Meta(description="Leave the query out of the cache's key, but for --part-query.")
    ] = False
    hold_seconds: Annotated[
        Annotated[float, Meta(gt=0, le=86_400)] | None,
        Meta(description="How long a miss waits for its admit: 60, or 1 with --max-size."),
    ] = None
    min_free: Annotated[
        str | None,
        Meta(description="The disk to leave free: 1GB for files; proxy-cache needs nginx 1.19.1."),
    ] = None
    downloads: Annotated[
        int, Meta(ge=0, le=64, description="Videos to prefetch at once; 0 leaves it to viewers.")
    ] = 2

    prefetch_address: Annotated[
        str | None, Meta(description="The [HOST:]PORT that prefetches go to; else --listen.")
    ] = None
    max_size: Annotated[
        str | None,
        Meta(description="The cache's size, one for each zone. Remove only when it is full."),
    ] = None
    write_budget: Annotated[
        str | None,
        Meta(description="proxy-cache: the job's. Saves writes, but may not meet the budget."),
    ] = None
    cache_zone: Annotated[
        str, Meta(description="proxy-cache: keys_zone's NAME or NAME:SIZE; A,B for several.")
    ] = "hrs"
    key_pattern: Annotated[
        str | None,
        Meta(description="proxy-cache: a regular expression whose group takes the id from a key."),
    ] = None
    vary_headers: Annotated[
        tuple[str, ...], Meta(description="proxy-cache: the headers that the origin's Vary names.")
    ] = ("origin", "accept-encoding")
    removal_port: Annotated[
        int, Meta(ge=1, le=65_535, description="proxy-cache: nginx's loopback port for removals.")
    ] = 8079
    purge_address: Annotated[
        str | None, Meta(description="purge: the [HOST:]PORT that takes PURGE; else --listen.")
    ] = None
    agent_dir: Annotated[
        str | None, Meta(description="The folder of the agent's own state; else CACHE_DIR-agent.")
    ] = None
    send_log: Annotated[bool, Meta(description="Also send the access log to Kafka.")] = False
    dry_run: Annotated[
        bool, Meta(description="Check the setup, and only report what would be removed.")
    ] = False
    max_silence: Annotated[
        float, Meta(gt=0, description="Seconds without a decision after which removals pause.")
    ] = 300.0
    metrics_address: Annotated[
        str | None,
        Meta(
            description="Serve /metrics and /health at [HOST:]PORT; HOST is 127.0.0.1 by default."
        ),
    ] = None

    nginx_group: Annotated[
        str | None, Meta(description="files: the group of nginx's workers; else www-data.")
    ] = None
    holding_limit: Annotated[
        str, Meta(description="files: nginx stores no miss while the holding area is larger.")
    ] = "10GB"
    download_limit: Annotated[
        str, Meta(description="files: the most to prefetch for one video.")
    ] = "20GB"
