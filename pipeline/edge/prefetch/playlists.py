"""Parse an HLS playlist (RFC 8216) or a DASH manifest for the files that a player would fetch."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, urldefrag, urljoin, urlsplit
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

UNESCAPED = "!$&'()*+,;=:@[]"  # what browsers leave as it is in a path, besides letters and -._~
PLAYLISTS = (".m3u8", ".mpd")
FIRST_SLICE = "bytes=0-1048575"
MAX_BYTES = 16 << 20

HLS_ATTRIBUTE = re.compile(r'(?<![A-Z0-9-])([A-Z0-9-]+)=("[^"]*"|[^,]*)')
HLS_VARIABLE = re.compile(r"\{\$([\w-]+)\}", re.ASCII)
HLS_RANGE = re.compile(r"(\d{1,18})(?:@(\d{1,18}))?", re.ASCII)
MAX_SUBSTITUTIONS, MAX_VALUE_LENGTH = 100, 4096  # or nested variables could fill the memory
DASH_ROOT = re.compile(r"\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*)*+<MPD\b([^>]*)", re.DOTALL)
DASH_PLACEHOLDER = re.compile(r"\$(\w*)(?:%0(\d{1,2})d)?\$")


class MediaRequest(NamedTuple):
    url: str
    range: str | None = None


class Rendition(NamedTuple):
    """One encoding of a video, or of its sound."""

    start: list[MediaRequest]  # what a player asks for first: in HLS, the media playlist
    audio: Sequence["Rendition"] = ()  # an HLS variant's audio group, the default first


@dataclass
class Playlist:
    """All URLs are absolute, and escaped as a player would send them."""

    #: Every file that it names. Of a DASH manifest, only renditions that are a single file.
    links: list[str] = field(default_factory=list)
    #: Whether players may ask for those files in byte ranges only.
    has_ranges: bool = False
    #: A player picks one rendition from each list.
    alternatives: list[list[Rendition]] = field(default_factory=list)
    #: An HLS media playlist's initialization section and first segment.
    start: list[MediaRequest] = field(default_factory=list)
    #: The values of EXT-X-DEFINE, which media playlists may import.
    variables: dict[str, str] = field(default_factory=dict)


def parse_playlist(text: str, url: str, imported: Mapping[str, str] | None = None) -> Playlist:
    """Parse the text found at `url`. Whatever a player could not follow is left out.

    `imported` holds the variables of the master playlist that led here.
    """
    if DASH_ROOT.match(text):
        with contextlib.suppress(ElementTree.ParseError, ValueError):
            return _parse_dash(ElementTree.fromstring(text), url)
    return _parse_hls(text, url, imported or {}) if text.startswith("#EXTM3U") else Playlist()


def read_playlist(file: Path) -> str:
    """Return the text of a playlist, or "" for any other file, whatever its name."""
    with file.open("rb") as stream:
        head = stream.read(4096).decode("utf-8-sig", errors="replace")
        if not (head.startswith("#EXTM3U") or DASH_ROOT.match(head)):
            return ""
        stream.seek(0)
        data = stream.read(MAX_BYTES)
    if len(data) == MAX_BYTES:
        data = data.rpartition(b"\n")[0]  # the remaining files are stored when viewers ask for them
    return data.decode("utf-8-sig", errors="replace")


def is_live(text: str) -> bool:
    """Tell whether segments are still being added to a playlist."""
    if manifest := DASH_ROOT.match(text):
        return bool(re.search(r"""\stype\s*=\s*["']dynamic""", manifest[1]))
    finished = "#EXT-X-ENDLIST" in text or "#EXT-X-PLAYLIST-TYPE:VOD" in text
    return "#EXTINF" in text and not finished


def _parse_hls(text: str, url: str, imported: Mapping[str, str]) -> Playlist:
    playlist = Playlist()
    variants: list[tuple[str, str]] = []  # each with its audio group's id
    groups: dict[str, list[str]] = defaultdict(list)  # "" is the sound inside the variant itself
    tags: dict[str, dict[str, str]] = {}  # those since the last URI line, to which they apply
    for tag, attributes in _hls_lines(text, url, imported, playlist.variables):
        link = attributes.get("URI", "")
        playlist.links += [link] if link else []
        playlist.has_ranges |= "BYTERANGE" in attributes
        if tag == "EXT-X-MEDIA" and attributes.get("TYPE") == "AUDIO":
            group = groups[attributes.get("GROUP-ID", "")]
            group.insert(0 if attributes.get("DEFAULT") == "YES" else len(group), link)
        elif tag:
            tags[tag] = attributes
        else:
            if link and "EXT-X-STREAM-INF" in tags:
                variants.append((link, tags["EXT-X-STREAM-INF"].get("AUDIO", "")))
            elif link and not playlist.start:
                pieces = tags.get("EXT-X-MAP", {}), tags.get("EXT-X-BYTERANGE", {}) | attributes
                playlist.start = [_hls_request(piece) for piece in pieces if piece.get("URI")]
            tags = {}
    # An audio-only variant is requested with every other variant, so it would look the most used.
    sounds = {link for group in groups.values() for link in group}
    renditions = [
        Rendition([MediaRequest(link)], [Rendition([MediaRequest(a or link)]) for a in groups[own]])
        for link, own in [variant for variant in variants if variant[0] not in sounds] or variants
    ]
    playlist.alternatives = [renditions] if renditions else []
    return playlist


def _hls_lines(
    text: str, url: str, imported: Mapping[str, str], variables: dict[str, str]
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each tag with its attributes, and each URI line as the tag "". Fills `variables`."""
    query = dict(parse_qsl(urlsplit(url).query))
    room = 2 * MAX_BYTES
    for line in map(str.strip, re.split("[\r\n]", text)):
        line = HLS_VARIABLE.sub(lambda at: variables.get(at[1], at[0]), line, MAX_SUBSTITUTIONS)
        if (room := room - len(line)) < 0:
            return
        tag, _, value = line[1:].partition(":")
        if line.startswith("#EXT-X-BYTERANGE:"):
            attributes = {"BYTERANGE": value}
        elif line.startswith("#EXT-X-"):
            attributes = {name: own.strip('"') for name, own in HLS_ATTRIBUTE.findall(value)}
        elif line and not line.startswith("#"):
            tag, attributes = "", {"URI": line}
        else:
            continue
        if tag == "EXT-X-DEFINE":
            stated = {attributes.get("NAME", ""): attributes.get("VALUE", "")}
            for kind, source in (("NAME", stated), ("IMPORT", imported), ("QUERYPARAM", query)):
                if (name := attributes.get(kind)) and name in source:
                    variables[name] = source[name][:MAX_VALUE_LENGTH]
        if attributes.get("URI"):
            try:
                attributes["URI"] = _resolve(url, attributes["URI"])
            except ValueError:
                attributes["URI"] = ""
        yield tag, attributes


def _hls_request(attributes: dict[str, str]) -> MediaRequest:
    if "BYTERANGE" not in attributes:
        return MediaRequest(attributes["URI"])
    if not (span := HLS_RANGE.fullmatch(attributes["BYTERANGE"])):
        return MediaRequest(attributes["URI"], FIRST_SLICE)
    length, first = int(span[1]), int(span[2] or 0)
    return MediaRequest(attributes["URI"], f"bytes={first}-{first + length - 1}")


def _parse_dash(root: Element, url: str) -> Playlist:
    """Only the first period counts."""
    by_kind: dict[str, list[Rendition]] = defaultdict(list)
    for period in root.findall("{*}Period")[:1]:
        for group in period.findall("{*}AdaptationSet"):
            for one in group.findall("{*}Representation"):
                described = group.attrib | one.attrib
                kind = described.get("contentType") or described.get("mimeType", "video")[:5]
                if kind in ("video", "audio"):
                    by_kind[kind].append(Rendition(_dash_start([root, period, group, one], url)))
    requests = [request for own in by_kind.values() for one in own for request in one.start]
    links = [request.url for request in requests if request.range]
    return Playlist(links, has_ranges=True, alternatives=list(by_kind.values()))


def _dash_start(levels: list[Element], url: str) -> list[MediaRequest]:
    """Return the initialization and first segment. Each level overrides what it inherits."""
    own = levels[-1]
    values = {"": "$", "Number": "1", "Time": "0"}
    values |= {"RepresentationID": own.get("id", ""), "Bandwidth": own.get("bandwidth", "")}
    found: dict[str, tuple[str, str | None]] = {}  # a link and a range
    for level in levels:
        url = urljoin(url, level.findtext("{*}BaseURL", "").strip())
        for element in level.findall("*/{*}Initialization")[:1]:
            found["initialization"] = element.get("sourceURL", ""), element.get("range")
        for element in level.findall("{*}SegmentList/{*}SegmentURL")[:1]:
            found["media"] = element.get("media", ""), element.get("mediaRange")
        for element in level.findall("{*}SegmentTemplate"):
            for key in {"initialization", "media"} & element.attrib.keys():
                found[key] = element.attrib[key], None
            values["Number"] = element.get("startNumber", values["Number"])
            for first in element.findall(".//{*}S")[:1]:
                values["Time"] = first.get("t", "0")

    def request(link: str, span: str | None) -> MediaRequest:
        link = DASH_PLACEHOLDER.sub(lambda at: values.get(at[1], "").zfill(int(at[2] or 0)), link)
        return MediaRequest(_resolve(url, link), span and f"bytes={span}")

    start = [request(*found[key]) for key in ("initialization", "media") if key in found]
    if "media" in found:
        return start
    whole = MediaRequest(_resolve(url, ""), FIRST_SLICE)  # the rendition is one file
    return [*(piece for piece in start if piece.url != whole.url), whole]


def _resolve(base: str, link: str) -> str:
    """Return a link's absolute URL. Raises ValueError if it is no URL at all."""
    return quote(urldefrag(urljoin(base, link)).url, safe=UNESCAPED + "/%?")
