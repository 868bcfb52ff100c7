"""Working out a --position-pattern, for names in which the usual rule finds the wrong number."""

import re
from collections import defaultdict
from collections.abc import Sequence

from pipeline.traces.access_logs.sample import Counting, Fetch, positions_of, shape_of_tails

OFTEN_MISSED = 0.1  # of the names; some videos' may have other digits, as in a stream's key
FOLDER_POSITION = r"(?:^|/)(\d+)/[^/]*$"
NAME_END = "(?:$|[?@])"  # of a file, in the name of a part


def find_positions(
    media: Sequence[Fetch], counting: dict[str, Counting], in_folders: bool, slice_size: str | None
) -> str:
    """Return the pattern, which is empty if the usual rule is right."""
    in_names = _after_track(media) or position_pattern(counting, slice_size)
    return "|".join(filter(None, [in_names, FOLDER_POSITION * in_folders]))


def position_pattern(counting: dict[str, Counting], slice_size: str | None = None) -> str:
    """Return a pattern for the names in which the usual rule misses the number that counts up."""
    tails: set[str] = set()
    for found in counting.values():
        # A slice of `5.mp4` looks like one of a whole film.
        offset = "@0" if slice_size and slice_size != "whole" else ""
        usual = positions_of(path + offset for path in found.paths)
        spans = {path: span for path in found.paths if (span := found.span_in(path))}
        missed = sum(
            usual.get(path + offset, ("",))[0] != f"{path[:start]}*{path[end:]}{offset}"
            for path, (start, end) in spans.items()
        )
        if missed > OFTEN_MISSED * len(spans):
            tails.update(filter(None, (path[end:] for path, (_, end) in spans.items())))
    shape = tails and shape_of_tails(tails)
    return rf"(\d+){shape}{NAME_END}" if shape else ""


def _after_track(fetches: Sequence[Fetch]) -> str:
    """Return a pattern if a track's digit runs into the position, as in ffmpeg's default names.

    There `stream_19.ts` is followed by `stream_110.ts`, and there is no `stream_100.ts`.
    """
    numbers = defaultdict(set)
    for path, (rendition, _) in positions_of(fetch.path for fetch in fetches).items():
        before, _, after = rendition.rpartition("*")
        numbers[before, after].add(path[len(before) : len(path) - len(after)])
    tails = {
        after
        for (_, after), some in numbers.items()
        if any({f"{track}9", f"{track}10"} <= some for track in range(10))
    }
    own = (number for (_, after), some in numbers.items() if after in tails for number in some)
    if not tails or not all(re.fullmatch(r"\d(0|[1-9]\d*)", number) for number in own):
        return ""
    shape = shape_of_tails(tails)
    return rf"\d(?P<position>\d+){shape}{NAME_END}" if shape else ""
