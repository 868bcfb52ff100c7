"""How traces are read."""

from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

from operators.settings import ABOUT_PARTIAL, ABOUT_PARTS, ABOUT_VIEWING_GAP, VIEWING_GAP
from pipeline.urls.settings import NamingSettings

Format = Literal[
    "auto", "csv", "jsonl", "parquet", "tencent", "oracle-general", "combined", "cloudfront",
    "cloudflare", "w3c",
]  # fmt: skip


class TraceSettings(NamingSettings, frozen=True, kw_only=True):
    format: Annotated[Format, Meta(description="The kind of file; csv covers TSV too.")] = "auto"
    columns: Annotated[
        tuple[str, ...],
        Meta(description="Columns by name or position: time=ts,video=3, or time,video,-,edge."),
    ] = ()
    separator: Annotated[
        str | None, Meta(description="What separates a table's fields: a character, tab or space.")
    ] = None
    line_format: Annotated[
        str | None, Meta(description="The log's lines, as nginx's log_format string.")
    ] = None
    edge_from: Annotated[
        Literal["host", "key"] | None,
        Meta(description="Take the edge from the host that sent a line, or a Kafka record's key."),
    ] = None
    from_: Annotated[
        str | None, Meta(description="Skip rows before this time: a date, Unix seconds or -2h.")
    ] = None
    until: Annotated[str | None, Meta(description="Skip rows from this time on.")] = None
    encoding: Annotated[
        str | None, Meta(description="The code page of text that is not Unicode, such as cp1252.")
    ] = None
    timezone: Annotated[str, Meta(description="The zone of times that state none.")] = "UTC"
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        Meta(description="How to read a date such as 03/04/2015."),
    ] = None
    time_unit: Annotated[
        Literal["s", "ms", "us", "ns", "spreadsheet"] | None,
        Meta(description="The unit of numeric times, if their size does not tell."),
    ] = None
    time_origin: Annotated[
        str | None, Meta(description="The date that numeric times count from, if not 1970.")
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None, Meta(description="The decimal mark of a time like 1,234.")
    ] = None
    position_pattern: Annotated[
        str | None,
        Meta(description="A regular expression whose group is the position in a part's name."),
    ] = None
    per_host: Annotated[
        bool, Meta(description="One path on two hosts is two videos, named HOST/ID.")
    ] = False
    viewing_gap: Annotated[float, Meta(ge=0, description=ABOUT_VIEWING_GAP)] = VIEWING_GAP
    parts: Annotated[bool, Meta(description=ABOUT_PARTS)] = False
    partial: Annotated[bool, Meta(description=ABOUT_PARTIAL)] = False
    client_key: Annotated[
        str | None, Meta(description="A secret that keys the digests of clients' addresses.")
    ] = None
    catalogue: Annotated[
        str | None, Meta(description="A table with each video's size in bytes.")
    ] = None
    catalogue_columns: Annotated[
        tuple[str, ...], Meta(description="Like --columns, for the catalogue: video=id,size=3.")
    ] = ()

    def __post_init__(self) -> None:
        force_setattr(self, "parts", self.parts or self.partial)


class SourceSettings(Struct, frozen=True, kw_only=True):
    topic: Annotated[
        str | None, Meta(description="Read this Kafka topic at --brokers, in place of TRACE.")
    ] = None


class PositionSettings(Struct, frozen=True, kw_only=True):
    position: Annotated[
        str | None,
        Meta(
            description="The file that keeps a followed log's position; in .hrs-state by default."
        ),
    ] = None
