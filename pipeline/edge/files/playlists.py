"""The files that an HLS playlist names (RFC 8216)."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote, urldefrag, urljoin

from pipeline.edge.files.layout import UNESCAPED

MAX_BYTES = 16 << 20
URI_ATTRIBUTE = re.compile(r'[:,]\s*URI="([^"]*)"')


def read_playlist(file: Path) -> str | None:
    """Return the text of a playlist, or None for any other file, whatever its name."""
    with file.open("rb") as stream:
        if not stream.read(10).removeprefix(b"\xef\xbb\xbf").startswith(b"#EXTM3U"):
            return None
        stream.seek(0)
        data = stream.read(MAX_BYTES)
    if len(data) == MAX_BYTES:
        data = data.rpartition(b"\n")[0]  # what is left out comes when viewers ask for it
    return data.decode("utf-8-sig", errors="replace")


def is_live(playlist: str) -> bool:
    """Tell whether segments are still being added."""
    finished = "#EXT-X-ENDLIST" in playlist or "#EXT-X-PLAYLIST-TYPE:VOD" in playlist
    return "#EXTINF" in playlist and not finished


def links(playlist: str, url: str) -> Iterator[str]:
    """Yield variants, renditions, maps, keys and segments, as a player would ask for them."""
    for line in map(str.strip, playlist.split("\n")):
        named = URI_ATTRIBUTE.findall(line) if line.startswith("#EXT") else [line]
        for link in named:
            if link and not link.startswith("#"):
                try:
                    yield quote(urldefrag(urljoin(url, link)).url, safe=UNESCAPED + "/%?")
                except ValueError:
                    continue  # no URL at all, so no player can fetch it either
