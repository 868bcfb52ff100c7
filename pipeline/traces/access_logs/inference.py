"""Working out from a sample of a log how its URLs are to be read.

The result is the values of four flags, so any reading that was inferred can be pinned.
"""

import functools
import re
import shlex
import tomllib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from importlib import resources
from typing import Any, NamedTuple

from pipeline.common.settings import flag_of
from pipeline.traces.access_logs.parsing import NOT_VIDEO
from pipeline.traces.access_logs.position_inference import find_positions
from pipeline.traces.access_logs.sample import (
    FILE_TYPES,
    PIECE_TYPES,
    PLAYLIST_TYPES,
    Fetch,
    counting_numbers,
    extension,
    in_counting_folders,
    positions_of,
)
from pipeline.traces.access_logs.token_inference import find_tokens
from pipeline.traces.access_logs.video_inference import MASK, VideoInference
from pipeline.traces.diagnostics.report import TraceReport
from pipeline.traces.settings import TraceSettings
from pipeline.urls.patterns import GuardedPattern

PART_PARAMETER = re.compile(
    r"(?i)(max|video|audio)*_?(bit_?rate|width|height)|br|quality|rendition|resolution|itag"
    r"|sq|seg(ment)?|range"
)
RARE = 0.02  # of the sample; a layout with fewer paths is not looked into
SMALLEST_SEGMENT = 100_000  # bytes, of one that is named like a picture
ENOUGH_PAIRS = 5
MASTER = re.compile(r"(?i)(/.+)/(?:master|manifest|main|playlist|stream)\.(?:m3u8|mpd)")


class Packager(NamedTuple):
    name: str
    looks: str
    video: str = ""
    token: str = ""


class Reading(NamedTuple):
    """What a sample shows, beyond the flags that were given."""

    flags: dict[str, Any]  # the settings that must change to read it right
    video_pattern: str | None = None  # it fits, even if the default rule does too
    packagers: Sequence[str] = ()
    has_video: bool = False
    tokens: str = ""  # the pattern of those in the paths, unless a flag gave it

    @property
    def has_tokens(self) -> bool:
        return bool(self.tokens)


def infer(fetches: Sequence[Fetch], settings: TraceSettings, videos: bool = True) -> Reading:
    """Infer what the settings leave open, and with `videos` a pattern. `fetches` are in order."""
    flags: dict[str, Any] = {}
    paths = {fetch.path for fetch in fetches}
    packagers = [p for p in _packagers() if any(map(re.compile(p.looks).search, paths))]
    content = [fetch for fetch in fetches if extension(fetch.path) not in PLAYLIST_TYPES]
    counting = counting_numbers(content)
    media = _media(content, set(counting))
    playable = {path for path in paths if extension(path) in PLAYLIST_TYPES}
    playable.update(fetch.path for fetch in media)
    tokens = settings.token_pattern
    if tokens is None and "?P<part>" not in (settings.video_pattern or ""):
        known = "|".join(packager.token for packager in packagers if packager.token)
        tokens = "|".join(filter(None, [known, find_tokens(_masked(media, known))]))
        flags["token_pattern"] = settings.parts and tokens
    if tokens:
        media = _masked(media, tokens)
        counting = counting_numbers(media)
    if settings.parts and not settings.part_query:
        flags["part_query"] = _part_parameters(media)
    by_folder = in_counting_folders([f for f in media if extension(f.path) not in counting])
    position = settings.position_pattern or find_positions(
        media, counting, bool(by_folder), settings.slice_size
    )
    if settings.partial and settings.position_pattern is None:
        flags["position_pattern"] = position
    pattern = None
    if videos:
        masked = _masked(list(fetches), tokens or "")
        masters = {match[1] for fetch in masked if (match := MASTER.fullmatch(fetch.path))}
        if pattern := _video_pattern(media, packagers, set(counting), position, by_folder, masters):
            is_needed, pattern = _regroups(pattern, playable), covering(pattern, paths)
            flags["video_pattern"] = is_needed and pattern
    names = [packager.name for packager in packagers]
    return Reading(
        {name: value for name, value in flags.items() if value},
        pattern,
        names,
        bool(media),
        (settings.token_pattern is None and tokens) or "",
    )


def suggest_pattern(paths: Iterable[str]) -> str | None:
    """Return a --video-pattern for these paths, or None if none looks like a video's."""
    fetches = [Fetch(path, client=str(n)) for n, path in enumerate(paths) if is_usable(path)]
    return infer(fetches, TraceSettings(token_pattern="")).video_pattern


def covering(pattern: str, paths: Iterable[str]) -> str:
    """Widen a pattern, so that it reads the paths that it would skip as no pattern does."""
    others = [path for path in paths if not NOT_VIDEO.search(path) and not re.search(pattern, path)]
    kinds = {extension(path) for path in others if not _is_init(path)}
    pieces = kinds & (PIECE_TYPES | PLAYLIST_TYPES)
    rules = [pattern]
    if any(map(_is_init, others)):
        rules.append(r"^(/.+)/init[^/]*\.mp4$")
    if pieces:
        rules.append(rf"^(/.+)/[^/]*\.(?:{'|'.join(sorted(pieces))})$")
    if files := kinds - pieces - {""}:
        rules.append(rf"^(/.*\.(?:{'|'.join(sorted(files))}))$")
    if not all(map(re.compile("|".join(rules)).search, others)):
        rules.append("^(.+)$")
    return "|".join(rules)


def is_usable(path: str) -> bool:
    return path.startswith("/") and len(path) < 2000 and path.isprintable()


def as_flags(values: dict[str, Any]) -> str:
    texts = {name: v if isinstance(v, str) else ",".join(v) for name, v in values.items()}
    return " ".join(f"{flag_of(name)} {shlex.quote(text)}" for name, text in sorted(texts.items()))


def note_inferred(
    report: TraceReport, flags: dict[str, Any], packagers: Sequence[str] = ()
) -> None:
    report.inferred |= flags
    known = f" ({', '.join(packagers)})" if packagers else ""
    report.notes["reading"] = (
        f"The layout was worked out from the first rows{known}. A live log needs it stated: "
        f"{as_flags(report.inferred)}"
    )


@functools.cache
def _packagers() -> list[Packager]:
    text = resources.files(__package__).joinpath("packagers.toml").read_text("utf-8")
    return [Packager(**fields) for fields in tomllib.loads(text)["packagers"]]


def _media(fetches: Sequence[Fetch], counting: set[str]) -> list[Fetch]:
    """Keep videos' files and segments. A name that counts up is a segment's, whatever its type."""
    return [
        fetch
        for fetch in fetches
        if (kind := extension(fetch.path)) in PIECE_TYPES
        or kind in FILE_TYPES
        or (
            kind in counting and (fetch.size > SMALLEST_SEGMENT or not NOT_VIDEO.search(fetch.path))
        )
        or "/Fragments(" in fetch.path
    ]


def _masked(fetches: list[Fetch], tokens: str) -> list[Fetch]:
    if not tokens:
        return fetches
    pattern = GuardedPattern(tokens, "--token-pattern")

    @functools.cache
    def mask(path: str) -> str:
        for start, end in reversed(pattern.spans(path)):
            path = path[:start] + re.sub("[^/]+", MASK, path[start:end]) + path[end:]
        return path

    return [fetch._replace(path=mask(fetch.path)) for fetch in fetches]


def _video_pattern(
    media: list[Fetch],
    packagers: list[Packager],
    counting: set[str],
    position: str,
    by_folder: set[str],
    masters: set[str],
) -> str | None:
    patterns: list[str] = []
    for packager in packagers:
        others = [fetch for fetch in media if not re.search(packager.looks, fetch.path)]
        if packager.video and len(others) < len(media):
            patterns, media = [*patterns, packager.video], others
    positions = _position_places({fetch.path for fetch in media}, position)
    if by_folder and (inside := [fetch for fetch in media if fetch.path in by_folder]):
        pattern = VideoInference(inside, positions, masters, True).pattern_around_folder()
        patterns += [pattern] if pattern else []
        media = [fetch for fetch in media if fetch.path not in by_folder]
    layouts = defaultdict(list)
    for fetch in media:
        kind = extension(fetch.path)
        if "init" not in fetch.path.rpartition("/")[2] or fetch.path in positions:
            layouts[fetch.path.count("/"), kind not in FILE_TYPES or kind in counting].append(fetch)
    found = []
    for (_, are_segments), fetches in sorted(layouts.items(), reverse=True):
        if len(fetches) >= RARE * len(media):
            pattern = VideoInference(fetches, positions, masters, are_segments).pattern()
            videos = set(map(_matcher(pattern or "$^"), (fetch.path for fetch in fetches)))
            if len(videos) < 2 and all(extension(fetch.path) in FILE_TYPES for fetch in fetches):
                # Files with rising numbers in one folder are videos that were played in turn.
                pattern = VideoInference(fetches, positions, masters, segments=False).pattern()
            found += [pattern] if pattern else []
    # The first alternative that matches counts, so those with more folders go first.
    found.sort(key=lambda pattern: -re.sub(r"\[.*?\]", "", pattern).count("/"))
    return "|".join(dict.fromkeys(patterns + found)) or None


def _position_places(paths: set[str], pattern: str) -> dict[str, tuple[int, int]]:
    places = {path: (name.find("*"), at) for path, (name, at) in positions_of(paths).items()}
    if pattern:
        chosen = GuardedPattern(pattern, "--position-pattern")
        for path in paths:
            if span := chosen.number_in(path):
                places[path] = span[0], int(path[slice(*span)])
    return places


def _matcher(pattern: str) -> Callable[[str], str | None]:
    search = re.compile(pattern.replace("(?P<part>", "(?:")).search
    return functools.cache(lambda path: (m := search(path)) and m[m.lastindex or 0])


def _regroups(pattern: str, paths: set[str]) -> bool:
    """Tell whether a pattern finds other videos than the default rule, whose ids stay if not."""
    video_of, pairs = _matcher(pattern), set()
    for path in paths:
        kind = extension(path)
        in_folder = kind in PIECE_TYPES or kind in PLAYLIST_TYPES or _is_init(path)
        if video := video_of(path):
            pairs.add((video, path.rpartition("/")[0] if in_folder else path))
    return any(len(set(ids)) < len(pairs) for ids in zip(*pairs, strict=True))


def _is_init(path: str) -> bool:
    return extension(path) == "mp4" and path.rpartition("/")[2].lower().startswith("init")


def _part_parameters(fetches: Sequence[Fetch]) -> tuple[str, ...]:
    """Find the query's parameters that tell parts apart, by their names or by the sizes."""
    latest: dict[str, tuple[dict[str, str], int]] = {}
    varying, outcomes = set(), Counter[tuple[str, bool, bool]]()
    for fetch in fetches:
        values = dict(pair.partition("=")[::2] for pair in fetch.query.split("&") if pair)
        before, size = latest.get(fetch.path, (values, 0))
        latest[fetch.path] = values, fetch.size
        for name, value in values.items():
            is_same = before.get(name) == value
            if not is_same:
                varying.add(name)
            if size and fetch.size:
                outcomes[name, is_same, size == fetch.size] += 1

    def decides_size(name: str) -> bool:
        agreeing = [outcomes[name, same, same] for same in (True, False)]
        others = [outcomes[name, same, not same] for same in (True, False)]
        return all(n >= max(ENOUGH_PAIRS, 6 * m) for n, m in zip(agreeing, others, strict=True))

    return tuple(sorted(n for n in varying if PART_PARAMETER.fullmatch(n) or decides_size(n)))
