"""One generated story of viewings, written in many layouts, must always be read as the same."""

import hashlib
import random
from collections import namedtuple

import pytest

from pipeline.traces.records import RecordDecoder
from pipeline.traces.settings import TraceSettings
from tests.support.logs import Hit, combined

Fetch = namedtuple("Fetch", "second client video rendition n")
HEIGHTS, RATES = (360, 720, 1080), (600_000, 2_000_000, 5_000_000)


def story():
    chance, fetches = random.Random(1), []
    for client in range(150):
        video, rendition = int(40 * chance.random() ** 2), chance.randrange(3)
        for n in range(chance.randint(1, 8)):
            rendition = chance.randrange(3) if chance.random() < 0.1 else rendition
            fetches.append(Fetch(3 * client + 4 * n, client, video, rendition, n))
    return sorted(fetches)


STORY = story()


def digest(*values):
    return hashlib.md5(repr(values).encode()).hexdigest()


def lines(layout, fetches=STORY):
    def line(f):
        path = layout.format(
            **f._asdict(),
            v=f"v{f.video}",
            title="-".join(["the", "long", "film"][: 1 + f.video % 3]) + f"-{f.video}x",
            id=digest(f.video),
            track=digest(f.video, f.rendition),
            height=HEIGHTS[f.rendition],
            rate=RATES[f.rendition],
            time=f.n * 40_000_000,
            session=digest(f.client),
            signature=digest(f),
            expiry=1431540000 + f.client // 5,
            show=f.video // 4,
            episode=f.video % 4,
        )
        size = RATES[f.rendition] // 2 + 37 * f.video + 9000 * f.n
        return combined(Hit(f.second, path, f"192.0.2.{f.client}", sent=size))

    return "".join(line(fetch) + "\n" for fetch in fetches)


def grouping(values):
    first = {}
    return [first.setdefault(value, len(first)) for value in values]


@pytest.mark.parametrize(
    "layout",
    [
        "/videos/{v}/{height}p/seg-{n}.ts",
        "/videos/{v}/{rendition}/{n}.m4s",
        "/videos/{id}/{track}/{n}.ts",
        "/videos/{title}_{height}p.mp4/seg-{n}-v1-a1.ts",
        "/videos/{v}/chunk-stream{rendition}-{n:05}.m4s",
        "/videos/{v}/seg_{n}_{rate}.ts",
        "/videos/{v}/seg-{rate}-{time}.jpg",
        "/{height}p/{v}/{n}.ts",
        "/shows/show{show}/e{episode}/{height}p/{n}.ts",
        "/hls/{v}_{height}p-{n}.ts",
        "/hls/{title}_{rendition}_{n:05}.ts",
        "/hls/{video}-{rate}-{n}.ts",
        "/dash/{v}/video_{rendition}_{n}.mp4",
        "/dash/{id}_{rate}_{time}.mp4",
        "/out/v1/{id}/index_video_{rendition}_0_{n}.mp4",
        "/smooth/{v}.ism/QualityLevels({rate})/Fragments(video={time})",
        "/u/{v}/{v}.ism/dash/{v}-video={rate}-{time}.dash",
        "/vod/_definst_/smil:{v}.smil/media_w{client}_b{rate}_{n}.ts",
        "/{session}/{expiry}/vod/{v}/{height}p/{n}.ts",
        "/{expiry}/{signature}/vod/{id}/{height}p/{n}.ts",
        "/vod/{v}/s{client}/{height}p/{n}.ts",
        "/exp={expiry}~hmac={session}/vod/{v}/{height}p/{n}.ts",
        "/vod/{v}/{height}p/seg_{session}_{n}.ts",
        "/{session}/hls/{v}_{height}p-{n}.ts",
        "/videos/{id}/hls1/main/{n}.ts?api_key={session}&VideoBitrate={rate}",
        "/v/{v}/{n}.ts?p={rendition}&t={session}",
        "/hls/{id}/media-{rendition}/segment-{n}.ts",
        "/vod/{height}p/{time}/{title}.ts",
        "/vod/{v}/{height}p/{n}/segment.ts",
        "/app/{v}/seg_{rendition}_{n}_video_K{id:.7}_llhls.m4s",
        "/dash/{v}x-{rendition}-{time}.m4v",
    ],
)
def test_any_layout_reads_as_the_story_and_its_flags_pin_it(read, layout):
    result = read(lines(layout), partial=True)
    assert grouping(result.video) == grouping(f.video for f in STORY)
    assert grouping(zip(result.video, result.part, strict=True)) == grouping(f[2:] for f in STORY)
    [batch] = result.trace
    step = 40_000_000 if "{time}" in layout else 1
    assert batch.position.tolist() == [step * f.n for f in STORY]
    blocking = [finding.kind for finding in result.trace.findings() if finding.blocks_verdict]
    assert blocking == ["tokens"] * ("token_pattern" in result.report.inferred)

    decoder = RecordDecoder(TraceSettings(partial=True, **result.report.inferred))
    live = decoder.decode(lines(layout).encode().splitlines()).requests
    for column in ("video", "part", "rendition", "position"):
        assert getattr(live, column).tolist() == getattr(batch, column).tolist()


@pytest.mark.parametrize(
    "layout", ["/f/{v}/{height}p.mp4", "/f/{title}_{height}p.mp4", "/f/{id}-{height}.mp4"]
)
def test_a_file_for_each_rendition(read, layout):
    starts = [fetch for fetch in STORY if fetch.n == 0]
    assert grouping(read(lines(layout, starts)).video) == grouping(f.video for f in starts)


@pytest.mark.parametrize(
    ("layout", "video"), [("/f/{video}.mp4", "/f/{video}.mp4"), ("/v/{v}/{n}.ts", "/v/v{video}")]
)
def test_ids_stay_as_they_were_where_the_default_rule_is_right(read, layout, video):
    starts = [fetch for fetch in STORY if fetch.n == 0]
    result = read(lines(layout, starts), parts=True)
    assert result.video == [video.format(video=f.video) for f in starts]
    assert not result.report.inferred


def test_an_empty_pattern_keeps_the_default_rule(read):
    assert read(lines("/v/{v}/{height}p/{n}.ts"), video_pattern="").video[0].endswith("0p")


def test_a_rare_video_is_no_token(read):
    fetches = [f._replace(video=f.client) for f in STORY]
    assert (
        "token_pattern"
        not in read(lines("/v/{id}/{height}p/{n}.ts", fetches), parts=True).report.inferred
    )


def test_a_live_log_keeps_its_reading_and_names_the_flags():
    decoder = RecordDecoder(TraceSettings(parts=True))
    records = lines("/hls/{v}-{n}.ts").encode().splitlines()
    batches = [decoder.decode(records) for _ in range(3)]
    assert {video for batch in batches for video in batch.requests.video} == {"/hls"}
    assert "restart with --video-pattern '^/hls/" in "".join(n for b in batches for n in b.notes)


@pytest.mark.parametrize(
    ("layout", "flags", "cause"),
    [
        (
            "/{signature}/{v}/{height}p/{n}.ts",
            {"token_pattern": "", "video_pattern": "/(v[^/]*)/"},
            "only once",
        ),
        ("/{session}/{v}/{height}p/{n}.ts", {"video_pattern": "^/([^/]+)/"}, "only one viewer"),
        ("/hls/{v}-{n}.ts", {"video_pattern": "^/([^/]+)/"}, "for one video"),
        ("/hls/{v}-{n}.ts", {"video_pattern": "^/hls/(.+)"}, "a video of its own"),
        ("/assets/{v}.js", {}, "scripts"),
    ],
)
def test_an_implausible_reading_blocks_a_verdict(read, layout, flags, cause):
    *_, finding = read(lines(layout), parts=True, **flags).trace.findings()
    assert finding.blocks_verdict
    assert cause in finding.text
    assert " --video-pattern" in finding.text
    assert ("Try" in finding.text) == bool(flags)


def test_other_files_are_left_out_and_differing_queries_are_named(read):
    others = ["/app.js", "/api/user/1", "/v/v1/poster.jpg"]
    text = lines("/v/{v}/{n}.ts?t={session}") + "".join(combined(Hit(0, p)) + "\n" for p in others)
    result = read(text, parts=True)
    assert result.report.skipped == {"not a video's file": 3}
    [finding] = result.trace.findings()
    assert (finding.kind, finding.blocks_verdict) == ("query", False)
    assert finding.text.endswith("--part-query t")


def test_the_number_that_counts_up_in_a_table(read):
    rows = (f"{f.second},{f.video},{f.n}_{f.rendition}.ts,{f.client}\n" for f in STORY)
    [batch] = read("time,video,part,client\n" + "".join(rows), partial=True).trace
    assert batch.position.tolist() == [f.n for f in STORY]


def played(paths_by_client, sent=400_000, **fields):
    hits = (
        Hit(20 * client + 4 * step, path, f"192.0.2.{client}", sent=sent + len(path), **fields)
        for client, paths in enumerate(paths_by_client)
        for step, path in enumerate(paths)
    )
    return "".join(combined(hit) + "\n" for hit in hits)


@pytest.mark.parametrize(
    ("layout", "playlist", "step"),
    [
        ("/live/{name}-{n}.ts", "/live/{name}.m3u8", 1),
        ("/live/cam{video}-{n}.ts", "/live/cam{video}.m3u8", 1),
        ("/live/{name}-{video}-{n}.ts", "/live/{name}-{video}.m3u8", 1),
        ("/vod/{name}/seg_{n}.mp4", "/vod/{name}/manifest.mpd", 1),
        ("/dash/{name}-{n}.m4v", "/dash/{name}.mpd", 4000),
        ("/m/{hash}/media-{rendition}/segment-{n}.ts", "/m/{hash}/index.m3u8", 1),
        ("/m/{name}/avc1/{rendition}/seg-{n}.m4s", "/m/{name}/stream.mpd", 1),
        ("/m/{name}/set{rendition}/seg-{n}.m4s", "/m/{name}/master.m3u8", 1),
        ("/m/{rendition}80p/{n}/{name}.ts", None, 6),
        ("/app/{name}/seg_{rendition}_{n}_video_{name:.3}{hash:.6}_llhls.m4s", None, 1),
    ],
)
@pytest.mark.parametrize("slice_size", [None, "1MiB"])
def test_a_few_viewings_are_enough(read, layout, playlist, step, slice_size):
    names, viewings = ("news", "sport", "film"), [(0, 1), (1, 2), (2, 1), (0, 2), (1, 2)]

    def paths(video, rendition):
        fields = {"name": names[video], "video": video, "hash": digest(video)}
        segments = (layout.format(**fields, rendition=rendition, n=n * step) for n in range(4))
        return [playlist.format(**fields), *segments] if playlist else [*segments]

    result = read(played(paths(*v) for v in viewings), partial=True, slice_size=slice_size)
    [batch] = result.trace
    each = 4 + bool(playlist)
    assert grouping(result.video) == grouping(v for v, _ in viewings for _ in range(each))
    positions = batch.position.reshape(-1, each)[:, -4:]
    assert positions.tolist() == [[0, step, 2 * step, 3 * step]] * len(viewings)
    assert all(url.position is not None for url in result.report.split_urls)


def test_numbered_episodes_inside_a_hashed_folder_are_videos(read):
    viewings = [(show, episode) for show in range(3) for episode in (1, 2)]
    paths = ([f"/tv/{digest(s)}/ep{e}/seg-{n}.ts" for n in range(4)] for s, e in viewings)
    assert len(set(read(played(paths), parts=True).video)) == len(viewings)


@pytest.mark.parametrize(("name", "first"), [("stream_{track}{n}.m4s", 0), ("s{track}_{n}.ts", 10)])
def test_a_digit_of_the_track_may_run_into_the_position(read, name, first):
    numbers = range(first, first + 120)
    paths = ([f"/v/{t}x/{name.format(track=t, n=n)}" for n in numbers] for t in (0, 1))
    [batch] = read(played(paths), partial=True).trace
    assert sorted(batch.position.tolist()) == sorted([*numbers] * 2)
    assert len(set(batch.rendition.tolist())) == 2


@pytest.mark.parametrize("layout", ["/v/{v}/{height}p/{n}.ts", "/v/{v}/{n}.ts"])
def test_a_suggested_pattern_drops_nothing(read, layout, monkeypatch, any_chunks):
    monkeypatch.setattr("pipeline.traces.access_logs.access_log.SAMPLE_ROWS", 60)
    monkeypatch.setattr("pipeline.traces.rows.SAMPLE_ROWS", 60)
    rare = ["/a/b.m3u8", "/a/b/init.mp4", "/c/d/e/f/1.m4s", "/trailer.mp4", "/get/7", "/1.ts"]
    text = played([rare[:1]]) + lines(layout, STORY[:90]) + played([rare, ["/app.js"]])
    guessed = read(text, parts=True)
    stated = read(text, parts=True, video_pattern=guessed.report.pattern)
    assert len(guessed.video) == 91 + len(rare) <= len(stated.video)
    assert len(set(stated.video) - {"/app.js"}) == len(set(guessed.video))


def test_the_samples_start_with_a_segment(read, any_chunks):
    others = [[f"/v/{v}/manifest.mpd", f"/v/{v}/init.mp4"] for v in "abcd"]
    urls = read(played([*others, ["/v/a/5.m4s"]]), parts=True).report.split_urls
    assert (urls[0].path, urls[0].position) == ("/v/a/5.m4s", 5)


@pytest.mark.parametrize("layout", ["/{session}/v/{v}/{n}.ts", "/v/{v}/{n}.ts?t={session}"])
@pytest.mark.parametrize("key_has_token", [True, False])
def test_hits_show_that_the_key_has_no_token(read, layout, key_has_token):
    fetches, stored, text = [f._replace(rendition=0) for f in STORY], set(), ""
    for fetch, line in zip(fetches, lines(layout, fetches).splitlines(), strict=True):
        key = fetch.video, fetch.n, key_has_token and fetch.client
        text += f"{line} {'HIT' if key in stored else 'MISS'}\n"
        stored.add(key)
    result = read(text, parts=True)
    assert bool(result.trace.findings()) == key_has_token
    assert key_has_token or "token," not in result.warnings


def test_numbered_videos_that_are_played_in_turn_are_no_positions(read):
    feed = [f"/v/{video}/seg-{n}.ts" for video in range(1, 9) for n in range(3)]
    assert len(set(read(played([feed] * 3), partial=True).video)) == 8
