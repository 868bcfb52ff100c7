"""Settings of the commands that consume decisions."""

from typing import Annotated, Literal

from msgspec import Meta

from operators.settings import about
from pipeline.common.settings import missing
from pipeline.urls.settings import DRIVEN, EdgeName, VideoNames

MIN_FREE = "1GB"  # of the files store
ON_NGINX = ("proxy-cache", "files")


class FollowSettings(EdgeName, frozen=True, kw_only=True):
    until_end: Annotated[bool, about("Stop at the topic's present end.", contents=False)] = False
    contents: Annotated[bool, about("Print what is cached now, one line an edge, and stop.")] = (
        False
    )


class EdgeSettings(VideoNames, frozen=True, kw_only=True):
    store: Annotated[
        Literal["proxy-cache", "purge", "files"],
        about("Drive nginx's proxy_cache, a cache that takes PURGE, or plain files."),
    ] = "files"
    cache_dir: Annotated[
        str | None,
        about("The folder of each proxy_cache_path; for files, an empty one.", store=ON_NGINX),
    ] = None
    origin: Annotated[
        str | None,
        about(
            "Where videos come from: http(s)://HOST[:PORT].", store=ON_NGINX, print_additions=False
        ),
    ] = None
    listen: Annotated[str, about("The [HOST:]PORT where the cache serves viewers.")] = (
        "127.0.0.1:8080"
    )
    access_log: Annotated[str, about("The log that the cache writes.")] = (
        "/var/log/nginx/hrs-access.log"
    )
    origin_ca: Annotated[
        str,
        about(
            "The certificates that an https origin needs.", store=ON_NGINX, print_additions=False
        ),
    ] = "/etc/ssl/certs/ca-certificates.crt"
    ignore_query: Annotated[
        bool,
        about(
            "Leave the query out of the cache's key, but for --part-query.", print_additions=False
        ),
    ] = False
    hold_seconds: Annotated[
        Annotated[float, Meta(gt=0, le=86_400)] | None,
        about("How long a miss waits for its admit: 60, or 1 with --max-size."),
    ] = None
    min_free: Annotated[
        str | None,
        about(
            "The disk to leave free: 1GB for files; proxy-cache needs nginx 1.19.1.",
            store=ON_NGINX,
            print_additions=False,
        ),
    ] = None
    downloads: Annotated[
        int, Meta(ge=0, le=64), about("Videos to prefetch at once; 0 leaves it to viewers.")
    ] = 2

    prefetch_address: Annotated[
        str | None, about("The [HOST:]PORT that prefetches go to; else --listen.", store=DRIVEN)
    ] = None
    max_size: Annotated[
        str | None,
        about("The cache's size, one for each zone. Remove only when it is full.", store=DRIVEN),
    ] = None
    min_uses: Annotated[
        int,
        Meta(ge=1, le=1000),
        about("The cache's proxy_cache_min_uses.", store="proxy-cache", loud=True),
    ] = 1
    write_budget: Annotated[
        str | None,
        about(
            "The job's. Saves writes, but may not meet the budget.", store="proxy-cache", loud=True
        ),
    ] = None
    cache_zone: Annotated[
        str, about("keys_zone's NAME or NAME:SIZE; A,B for several.", store="proxy-cache")
    ] = "hrs"
    key_pattern: Annotated[
        str | None,
        about("A regular expression whose group takes the id from a key.", store="proxy-cache"),
    ] = None
    vary_headers: Annotated[
        tuple[str, ...], about("The headers that the origin's Vary names.", store="proxy-cache")
    ] = ("origin", "accept-encoding")
    removal_port: Annotated[
        int,
        Meta(ge=1, le=65_535),
        about("nginx's loopback port for removals.", store="proxy-cache"),
    ] = 8079
    purge_address: Annotated[
        str | None, about("The [HOST:]PORT that takes PURGE; else --listen.", store="purge")
    ] = None
    agent_dir: Annotated[
        str | None,
        about("The folder of the agent's own state; else CACHE_DIR-agent.", store=DRIVEN),
    ] = None
    send_log: Annotated[
        bool, about("Also send the access log to Kafka.", store=DRIVEN, loud=True)
    ] = False
    dry_run: Annotated[
        bool, about("Check the setup, and only report what would be removed.", store=DRIVEN)
    ] = False
    max_silence: Annotated[
        float,
        Meta(gt=0),
        about("Seconds without a decision after which removals pause.", store=DRIVEN),
    ] = 300.0
    metrics_address: Annotated[
        str | None,
        about(
            "Serve /metrics and /health at [HOST:]PORT; HOST is 127.0.0.1 by default.", store=DRIVEN
        ),
    ] = None

    nginx_group: Annotated[
        str | None, about("The group of nginx's workers; else www-data.", store="files")
    ] = None
    holding_limit: Annotated[
        str, about("nginx stores no miss while the holding area is larger.", store="files")
    ] = "10GB"
    download_limit: Annotated[str, about("The most to prefetch for one video.", store="files")] = (
        "20GB"
    )

    def __post_init__(self) -> None:
        if not self.edge:
            raise missing("edge")
        if not (self.video_paths or self.video_pattern):
            raise missing("video_paths")
