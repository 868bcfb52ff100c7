"""Vendors' logs, one TOML file each. To add a vendor, add a file with the fields of `Preset`."""

import functools
import re
import tomllib
import unicodedata
from collections.abc import Sequence
from importlib import resources

import msgspec


class Line(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    looks: str  # a regular expression that tells such a line
    format: str  # its fields, as --line-format takes them


class Preset(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A log is told either by its `marks` or by its `lines`."""

    name: str = ""
    marks: tuple[tuple[str, ...], ...] = ()  # sets of fields; it has all of one of them
    lines: tuple[Line, ...] = ()
    columns: dict[str, tuple[str, ...]] = {}  # in place of a role's usual names, best first
    events: tuple[str, ...] = ()  # the values of the `event` column that are requests
    lookup: str = ""  # a field that shows a cache, where `cache` is left out for a miss
    utc: bool = False  # times without a zone are UTC, whatever --timezone says
    adds_slash: bool = False  # paths are logged without their first slash
    escapes_twice: bool = False


NO_PRESET = Preset()


@functools.lru_cache(4096)
def plain(name: str) -> str:
    """Drop case, spaces and punctuation, so that `Video ID` is `video_id`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


@functools.cache
def presets() -> list[Preset]:
    files = sorted(resources.files(__name__).iterdir(), key=lambda file: file.name)
    return [
        msgspec.convert(tomllib.loads(file.read_text("utf-8")), Preset)
        for file in files
        if file.name.endswith(".toml")
    ]


def preset_of(names: Sequence[str]) -> Preset:
    """Return the preset that a table or a JSON record with these fields belongs to."""
    present = set(map(plain, names))
    for preset in presets():
        if any(present.issuperset(map(plain, marks)) for marks in preset.marks):
            return preset
    return NO_PRESET


@functools.cache
def nested_names() -> list[str]:
    """Return the presets' fields that lie in nested objects of a JSON record."""
    groups = (names for p in presets() for names in (*p.marks, *p.columns.values()))
    return list(dict.fromkeys(name for names in groups for name in names if "." in name))
