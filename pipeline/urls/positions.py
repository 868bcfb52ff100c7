"""A part's position: the number in its name that counts up as the video plays.

The rule looks at one name at a time, so every process reads a name alike, in any batch.

1. A name that ends in a byte range, `bytes=0-999` or `movie.mp4@0`, is at its first byte. A slice
   of a numbered segment, such as `5.ts` or `seg_5.mp4`, is at the segment's number.
2. Playlists and `init` segments have no position.
3. Otherwise it is the last number in the file's name. A zero-padded number goes first, a track's
   number (`v1`, `stream0`) or a picture's height goes last, and `720p` or a hash never counts.

The rendition is the name with `*` for the position, and without a range's last byte.
"""

from typing import Any

import numpy as np

from operators.model.arrays import Bytes, Ints
from operators.model.compiled import compiled, inlined
from operators.stream.names import Names

MOST_DIGITS = 18  # that fit 64 bits
SLASH, DOT, DASH, UNDERSCORE, STAR, AT, QUESTION, ZERO = b"/.-_*@?0"


def _words(text: str) -> Ints:
    return np.array([int.from_bytes(word.encode()) for word in text.split()])


_PLAYLISTS = _words("m3u8 mpd f4m key")
_WHOLE_FILES = _words("mp4 m4v m4a webm mkv mov flv")
_SEGMENTS = _words("seg segment chunk frag fragmen")  # a word has seven letters at most
_TRACKS = _words("v a f b w h r q stream track")  # before a track's number
_TRACK_KINDS = _words("av a v")  # after one, as in Akamai's segment5_0_av.ts
_HEIGHTS = np.array([144, 240, 270, 360, 432, 480, 540, 576, 720, 1080, 1440, 2160])
_JOINERS = _words("x u")  # between the two numbers of 1280x720 and m3u8
_INIT = int.from_bytes(b"init")
_NONE, _UNLIKELY, _LIKELY, _PADDED = range(4)


def split_positions(names: Names) -> tuple[Names, Ints]:
    """Return each name's rendition, which is empty if it has no position, and its position.

    >>> renditions, positions = split_positions(Names.of(["hd/seg-5-v1.ts", "init.mp4"]))
    >>> renditions.tolist(), positions.tolist()
    (['hd/seg-*-v1.ts', ''], [5, 0])
    """
    text, starts, lengths = names.located()
    renditions = np.empty(int(lengths.sum()), np.uint8)
    sizes, positions = np.zeros((2, len(names)), np.int64)
    used = _split(text, starts, lengths, renditions, sizes, positions)
    return Names.end_to_end(renditions[:used], sizes), positions


@compiled
def _split(
    text: Bytes, starts: Ints, lengths: Ints, renditions: Bytes, sizes: Ints, positions: Ints
) -> int:
    used = 0
    for row in range(len(starts)):
        name = text[starts[row] : starts[row] + lengths[row]]
        first, beyond, end = _locate(name)
        if 0 < beyond - first <= MOST_DIGITS:
            positions[row], sizes[row] = _number(name, first, beyond), end - (beyond - first) + 1
            for at in range(end):
                if at <= first or at >= beyond:
                    renditions[np.uint64(used)] = STAR if at == first else _byte(name, at)
                    used += 1
    return used


@inlined
def _locate(name: Bytes) -> tuple[int, int, int]:
    """Return the bounds of the position's digits, and where the rendition ends."""
    end = len(name)
    last = _digits_from(name, end)
    has_offset = 0 < last < end and _byte(name, last - 1) == AT
    if 1 < last < end and _byte(name, last - 1) == DASH:
        first = _digits_from(name, last - 1)
        if _is_range(name, first, last):
            return first, last - 1, last
    start, stop, kind = _file_name(name, last - 1 if has_offset else end)
    first, beyond = (0, 0) if _among(kind, _PLAYLISTS) else _best_number(name, start, stop)
    if has_offset:
        offset = _number(name, last, end)
        is_slice = offset % 1024 == 0 or offset % 1000 == 0
        is_file = beyond == 0 and not _among(kind, _PLAYLISTS)
        is_file |= _among(kind, _WHOLE_FILES) and not _says_segment(name, start, stop)
        if is_file or not is_slice:
            return last, end, end
    return first, beyond, end


@inlined
def _is_range(name: Bytes, first: int, last: int) -> bool:
    """Tell `0-999` from a track and a number, such as `stream0-999`, `2-90000` or `0-00012`."""
    if first == last - 1 or _byte(name, last) == ZERO:
        return False
    before = _byte(name, first - 1) if first else SLASH
    low, high = _number(name, first, last - 1), _number(name, last, len(name))
    if _is_letter(before) or before in (DASH, UNDERSCORE) or high < low:
        return False
    return before != SLASH or low >= 100 or (low == 0 and high >= 500)


@inlined
def _file_name(name: Bytes, end: int) -> tuple[int, int, int]:
    """Return the bounds of the file's name, and its extension. Without one, the query counts."""
    start, dot, at = 0, -1, 0
    while at < end and _byte(name, at) != QUESTION:
        if _byte(name, at) == SLASH:
            start, dot = at + 1, -1
        elif _byte(name, at) == DOT:
            dot = at
        at += 1
    if dot >= 0 and 1 < at - dot <= 7 and _is_letter(_byte(name, dot + 1)):
        return start, dot, _word(name, dot + 1, at)
    return start, end, 0


@inlined
def _says_segment(name: Bytes, at: int, stop: int) -> bool:
    while at < stop:
        end = _letters_to(name, at, stop)
        if end - at <= 8 and _among(_word(name, at, min(end, at + 7)), _SEGMENTS):
            return True
        at = end + 1
    return False


@inlined
def _best_number(name: Bytes, start: int, stop: int) -> tuple[int, int]:
    best, first, beyond = _UNLIKELY, 0, 0
    at, letters, numbers_in_word = start, 0, 0
    while at < stop:
        begun = at
        if _is_letter(_byte(name, at)):
            at = _letters_to(name, at, stop)
            letters = _word(name, begun, at)
            if letters == _INIT:
                return 0, 0
        elif _is_digit(_byte(name, at)):
            while at < stop and _is_digit(_byte(name, at)):
                at += 1
            in_hash = numbers_in_word > 1 or (numbers_in_word == 1 and _among(letters, _JOINERS))
            rank = _NONE if in_hash else _rank(name, begun, at, stop, letters)
            if rank >= best:
                best, first, beyond = rank, begun, at
            numbers_in_word += 1
        else:
            at, letters, numbers_in_word = at + 1, 0, 0
    return first, beyond


@inlined
def _rank(name: Bytes, first: int, beyond: int, stop: int, letters_before: int) -> int:
    if beyond < stop:
        if _is_letter(_byte(name, beyond)):
            return _NONE
        if _among(_word(name, beyond + 1, stop), _TRACK_KINDS):
            return _UNLIKELY
    if beyond - first > 2 and _byte(name, first) == ZERO:
        return _PADDED
    if letters_before and _among(letters_before, _TRACKS):
        return _UNLIKELY
    is_height = 2 < beyond - first < 5 and _among(_number(name, first, beyond), _HEIGHTS)
    return _UNLIKELY if is_height else _LIKELY


@inlined
def _digits_from(name: Bytes, end: int) -> int:
    while end > 0 and _is_digit(_byte(name, end - 1)):
        end -= 1
    return end


@inlined
def _letters_to(name: Bytes, at: int, stop: int) -> int:
    while at < stop and _is_letter(_byte(name, at)):
        at += 1
    return at


@inlined
def _number(name: Bytes, start: int, end: int) -> int:
    number = 0
    for at in range(start, end):
        number = number * 10 + _byte(name, at) - ZERO
    return number


@inlined
def _word(name: Bytes, start: int, end: int) -> int:
    """Return a word of up to seven letters in lower case as a number, or -1 for a longer one."""
    if end - start > 7:
        return -1
    word = 0
    for at in range(start, end):
        word = word << 8 | _byte(name, at) | 32
    return word


@inlined
def _among(value: int, values: Ints) -> bool:
    for other in values:  # noqa: SIM110 (Numba has no generators)
        if other == value:
            return True
    return False


@inlined
def _is_letter(byte: int) -> bool:
    return 97 <= byte | 32 <= 122


@inlined
def _is_digit(byte: int) -> bool:
    return ZERO <= byte <= ZERO + 9


@inlined
def _byte(name: Bytes, at: int) -> Any:
    """An unsigned index spares Numba's check for a negative one."""
    return np.int64(name[np.uint64(at)])
