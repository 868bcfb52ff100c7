"""How traces are generated."""

from typing import Annotated

from msgspec import Meta, Struct


class GenerateSettings(Struct, frozen=True, kw_only=True):
    requests: Annotated[int, Meta(ge=1, description="Requests in the trace.")] = 200_000
    videos: Annotated[int, Meta(ge=1, description="Videos in the catalogue.")] = 5_000
    edges: Annotated[int, Meta(ge=1, description="Edges that receive requests.")] = 5
    days: Annotated[float, Meta(gt=0, le=36_500, description="Days that the trace spans.")] = 14.0
    zipf: Annotated[float, Meta(ge=0, le=10, description="The exponent of popularity.")] = 0.9
    sizes: Annotated[bool, Meta(description="Give each video a size in bytes.")] = False
    seed: Annotated[int, Meta(ge=0, description="The seed of random numbers.")] = 0


class PlaybackSettings(Struct, frozen=True, kw_only=True):
    parts: Annotated[
        bool, Meta(description="Write segment requests, as a streaming player makes them.")
    ] = False
    segment_seconds: Annotated[
        float, Meta(ge=0.5, le=3600, description="The length of a segment.")
    ] = 10.0
    video_minutes: Annotated[
        float, Meta(gt=0, le=600, description="The median length of a video.")
    ] = 5.0
    renditions: Annotated[
        tuple[Annotated[float, Meta(ge=0.001, le=1000)], ...],
        Meta(min_length=1, description="The bit rate of each rendition, in Mbit/s."),
    ] = (0.8, 2.0, 4.5)
    patience: Annotated[
        float,
        Meta(gt=0, le=1000, description="The share of a video that the median viewer watches."),
    ] = 0.4
