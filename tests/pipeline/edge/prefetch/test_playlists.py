import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.edge.prefetch.playlists import FIRST_SLICE, parse_playlist

BASE = "http://origin.test/v/"


def parse(*lines, query="", imported=None):
    return parse_playlist("\n".join(lines), f"{BASE}index{query}", imported)


def names(requests):
    return [" ".join(filter(None, request)).removeprefix(BASE) for request in requests]


def variants(playlist):
    [renditions] = playlist.alternatives
    return {
        names(one.start)[0]: [names(sound.start)[0] for sound in one.audio] for one in renditions
    }


def test_a_variant_has_the_sound_of_its_own_group_with_the_default_first():
    playlist = parse(
        "#EXTM3U",
        '#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS="avc1,mp4a",AUDIO="lo"',
        "360p",
        '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="lo",URI="lo-fr"',
        '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="lo",DEFAULT=YES,URI="lo-en"',
        '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="muxed",URI="dubbed"',
        '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="muxed",DEFAULT=YES',
        '#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="lo",URI="text"',
        '#EXT-X-STREAM-INF:BANDWIDTH=2,AUDIO="muxed"',
        "720p",
        "#EXT-X-STREAM-INF:BANDWIDTH=3",
        "1080p",
        '#EXT-X-STREAM-INF:BANDWIDTH=0,AUDIO="lo"',
        "lo-en",
    )
    assert variants(playlist) == {
        "360p": ["lo-en", "lo-fr"],
        "720p": ["720p", "dubbed"],
        "1080p": [],
    }


def test_any_line_ending_will_do():
    assert parse("#EXTM3U\ra\r\nb", "c").links == [BASE + name for name in "abc"]


@pytest.mark.parametrize("between", ["# a comment", "", "#EXT-X-UNKNOWN:1", '# URI="other"'])
def test_other_lines_may_stand_before_a_variants_uri(between):
    playlist = parse("#EXTM3U", "#EXT-X-STREAM-INF:BANDWIDTH=1", between, "360p")
    assert variants(playlist) == {"360p": []}
    assert playlist.links == [f"{BASE}360p"] and not playlist.start


def test_variables_are_defined_imported_or_taken_from_the_query():
    playlist = parse(
        "#EXTM3U",
        '#EXT-X-DEFINE:NAME="size",VALUE="720p"',
        '#EXT-X-DEFINE:IMPORT="cut"',
        '#EXT-X-DEFINE:QUERYPARAM="token"',
        '#EXT-X-MAP:URI="{$size}/init.mp4",BYTERANGE="800@4"',
        "#EXTINF:4,",
        "#EXT-X-BYTERANGE:100@804",
        "{$cut}/{$size}.m4s?t={$token}",
        "{$private}.m4s",
        query="?token=a%2Db",
        imported={"cut": "final", "private": "not imported"},
    )
    assert names(playlist.start) == [
        "720p/init.mp4 bytes=4-803",
        "final/720p.m4s?t=a-b bytes=804-903",
    ]
    assert playlist.has_ranges and playlist.links[-1] == f"{BASE}%7B$private%7D.m4s"


def test_nested_variables_stay_short():
    doubling = ['#EXT-X-DEFINE:NAME="a",VALUE="{$a}{$a}"'] * 100
    assert len(parse("#EXTM3U", *doubling, "{$a}").links[0]) < 10_000


SEGMENTS = '<SegmentList><SegmentURL media="1.m4s"/><SegmentURL media="2.m4s"/></SegmentList>'
INIT = '<Initialization sourceURL="init.mp4"/>'


@pytest.mark.parametrize(
    ("inherited", "own", "start"),
    [
        (f"<SegmentList>{INIT}</SegmentList>", SEGMENTS, ["init.mp4", "1.m4s"]),
        (
            f"<SegmentList>{INIT}</SegmentList>",
            SEGMENTS.replace(">", '><Initialization sourceURL="own.mp4" range="0-9"/>', 1),
            ["own.mp4 bytes=0-9", "1.m4s"],
        ),
        (
            f'<SegmentTemplate media="$RepresentationID$-$Number%03d$">{INIT}</SegmentTemplate>',
            '<SegmentTemplate startNumber="5"/>',
            ["init.mp4", "hd-005"],
        ),
        (
            f"<SegmentBase>{INIT}</SegmentBase>",
            "<BaseURL>hd.mp4</BaseURL>",
            ["init.mp4", f"hd.mp4 {FIRST_SLICE}"],
        ),
        (
            "",
            '<BaseURL>hd.mp4</BaseURL><SegmentBase><Initialization range="0-9"/></SegmentBase>',
            [f"hd.mp4 {FIRST_SLICE}"],
        ),
    ],
)
@pytest.mark.parametrize("level", ["<Period>", "<AdaptationSet>"])
def test_a_representation_inherits_its_initialization(inherited, own, start, level):
    manifest = (
        '<MPD xmlns="urn:mpeg:dash:schema:mpd:2011"><Period><AdaptationSet>'
        f'<Representation id="hd">{own}</Representation></AdaptationSet></Period></MPD>'
    )
    [[rendition]] = parse(manifest.replace(level, level + inherited)).alternatives
    assert names(rendition.start) == start


@settings(derandomize=True, deadline=None)
@given(
    st.sampled_from(["#EXTM3U\n", "#EXTM3U\n#EXT-X-MAP:", "#EXTM3U\n#EXT-X-BYTERANGE:", "<MPD>"]),
    st.text() | st.text('#EXTURI=":,/[]%.\n\r a{$}@1'),
)
def test_any_text_gives_printable_links(head, text):
    assert all(url.isascii() and url.isprintable() for url in parse(head + text).links)
