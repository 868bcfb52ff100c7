"""How URLs name videos, worked out from a sample of the server's log and of its cache's keys."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pipeline.traces.access_logs.inference import infer
from pipeline.traces.access_logs.sample import Fetch, escaped
from pipeline.traces.settings import TraceSettings
from pipeline.urls.video_paths import SLOT, TEMPLATE, VideoPaths

# The usual layouts, for paths of which the sample has none.
KINDS = "(?:(?:vod|hls|dash|live|tv|videos?|media|files|movies)/)*"
RENDITION = r"(?:\d+p\d*|\d+k|\d+x\d+|[hs]d|low|mid|high|hls|dash|(?:audio|video|stream)_?\d?)"
PIECE = "ts|m4s|cmf[va]|aac|vtt"
NUMBERED_MP4 = r"(?:(?:seg|segment|chunk|frag|init)(?:[\d_-][^/]*)?|\d+p)\.mp4"
USUAL = (
    rf"(.+?)(?:/{RENDITION})*/(?:[^/]+\.(?:{PIECE}|m3u8|mpd)|{NUMBERED_MP4})$",  # a folder
    r"([^/]+?)(?:[_-]\d+p)?(?:[_-]\d+\.(?:ts|m4s)|\.m3u8|\.mpd)$",  # NAME-5.ts
    r"(.+?)(?:[_-]\d+p)?\.(?:mp4|m4v|webm|mkv|mov|flv)$",  # one file
)
MEDIA = re.compile(rf"\.(?:{PIECE}|m4f|mp4|m4v|webm|mkv|mov|flv)$")
PLAYLIST = re.compile(r"\.(?:m3u8|mpd)$")
# An inferred pattern ends in rules for all other paths, whose place the usual layouts take here.
CATCH_ALL = re.compile(r"\|\^\((?:/\.[+*]|\.\+\)\$).*")
MOST_TEMPLATES = 4


class Layout(NamedTuple):
    video_pattern: str
    position_pattern: str | None


def find_layout(
    samples: Iterable[Sequence[Fetch]], prefixes: Iterable[str], is_sliced: bool
) -> Layout:
    """`samples` spell the same videos differently, as viewers and as keys do.

    `prefixes` are the starts of paths that belong to no video's id.
    """
    readings = [infer(sample, _settings(sample, is_sliced)) for sample in samples if sample]
    inferred = [CATCH_ALL.sub("", one.video_pattern) for one in readings if one.video_pattern]
    positions = (reading.flags.get("position_pattern") for reading in readings)
    folders = {prefix[: prefix.rfind("/") + 1] for prefix in prefixes} | {"/"}
    start = "|".join(map(escaped, sorted(folders, key=lambda folder: (-len(folder), folder))))
    # Each layout is tried after the longest prefix and the most KINDS before any is after fewer.
    usual = f"^(?:{start}){KINDS}(?:{'|'.join(USUAL)})"
    pattern = "|".join([*dict.fromkeys(inferred), usual])
    return Layout(pattern, next(filter(None, positions), None))


def _settings(sample: Sequence[Fetch], is_sliced: bool) -> TraceSettings:
    """A token is told by its one client, and the cache's files have none."""
    has_clients = all(fetch.client for fetch in sample)
    slice_size = "1MiB" if is_sliced else None  # only whether there is one counts
    return TraceSettings(
        partial=True, slice_size=slice_size, token_pattern=None if has_clients else ""
    )


def groups_alike(first: str, second: str, paths: Iterable[str]) -> bool:
    """Tell whether two patterns put these paths into the same videos, whatever they call them."""
    one, other = VideoPaths((), first), VideoPaths((), second)
    pairs = {(one.video_of(path), other.video_of(path)) for path in paths}
    return all(len(set(ids)) == len(pairs) for ids in zip(*pairs, strict=True)) and all(
        bool(a) == bool(b) for a, b in pairs
    )


def entry_templates(pattern: str, paths: Iterable[str]) -> list[str]:
    """Return --video-paths for the playlists and files at which viewers start, for prefetching."""
    videos, found, depths = VideoPaths((), pattern), Counter[str](), {}
    for path in set(paths):
        before, video, after = path.rpartition(videos.video_of(path) or "\0")
        template = before + "/".join([SLOT] * (video.count("/") + 1)) + after
        is_entry = PLAYLIST.search(path) or re.fullmatch(r"\.\w+", after)
        if video and is_entry and TEMPLATE.fullmatch(template):
            found[template] += VideoPaths([template]).video_of(path) == video
            depths[template] = after.count("/")
    # A rendition's playlist is an entry only where there is no master playlist above it.
    top = min((depth for depth in depths.values() if depth), default=0)
    entries = [template for template in +found if depths[template] <= top]
    return sorted(sorted(entries, key=lambda one: (-found[one], one))[:MOST_TEMPLATES])
