"""The names that a log's reader and the agent must agree on: of the edge, videos and parts."""

from typing import Annotated

from msgspec import Struct

from operators.settings import about

DRIVEN = ("proxy-cache", "purge")  # the stores that cache by themselves, and that the agent drives

Templates = Annotated[
    tuple[str, ...], about("Where videos are: /files/{video}.mp4, or /vod/*/{video}/index.m3u8.")
]


class EdgeName(Struct, frozen=True, kw_only=True):
    edge: Annotated[str, about("The edge, where the trace names none.")] = ""


class NamingSettings(EdgeName, frozen=True, kw_only=True):
    video_paths: Templates = ()
    token_pattern: Annotated[
        str | None,
        about("With --parts, a regular expression whose groups are a path's tokens.", store=DRIVEN),
    ] = None
    slice_size: Annotated[
        str | None,
        about("With --parts, the slices that the cache stores (1MiB), or whole.", store=DRIVEN),
    ] = None
    part_query: Annotated[
        tuple[str, ...],
        about("With --parts, the query parameters that tell parts apart.", store=DRIVEN),
    ] = ()
