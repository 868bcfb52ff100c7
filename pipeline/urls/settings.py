"""The names that a log's reader and the agent must agree on: of the edge, videos and parts."""

from typing import Annotated

from msgspec import Struct

from operators.settings import about

DRIVEN = ("proxy-cache", "purge")  # the stores that cache by themselves, and that the agent drives


class EdgeName(Struct, frozen=True, kw_only=True):
    edge: Annotated[str, about("The edge, where the trace names none.")] = ""


class VideoNames(EdgeName, frozen=True, kw_only=True):
    video_paths: Annotated[
        tuple[str, ...],
        about("Where videos are: /files/{video}.mp4, or /vod/*/{video}/index.m3u8."),
    ] = ()
    video_pattern: Annotated[
        str | None, about("A regular expression whose group takes the id from a URL.", store=DRIVEN)
    ] = None


class NamingSettings(VideoNames, frozen=True, kw_only=True):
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
        about("With --parts, the query parameters that tell parts apart, or *.", store=DRIVEN),
    ] = ()
