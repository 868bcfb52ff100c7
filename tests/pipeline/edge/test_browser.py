"""Headless Chromium plays HLS from another origin than its page's, on a miss and on a hit."""

import contextlib
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path
from urllib.parse import urlencode

import pytest

from tests.support.driven import Driven
from tests.support.edge import Edge, eventually
from tests.support.nginx import open_folder
from tests.support.origin import File, OriginServer

CHROMIUM = shutil.which("chromium")
FLAGS = [
    *("--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PLAYER = File(
    Path(__file__).with_name("player.html").read_bytes(), headers={"Content-Type": "text/html"}
)


def played(urls, profile):
    page = "/?" + urlencode([("url", url) for url in urls])
    with OriginServer({page: PLAYER}) as site:
        command = [CHROMIUM, *FLAGS, f"--user-data-dir={profile}", site.url + page]
        with subprocess.Popen(
            command, stderr=subprocess.DEVNULL, start_new_session=True
        ) as browser:
            try:
                eventually(lambda: str(site.asked).count("/played/") == len(urls), 120)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(browser.pid, signal.SIGKILL)
        return [path.removeprefix("/played/") for path in site.asked if "/played/" in path]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_both_stores_let_a_page_play_what_the_origin_lets_it(folder, origin, media, tmp_path):
    stream = {file.name: file.read_bytes() for file in (media / "vod/2024/show/low").iterdir()}
    for video in ("driven", "files", "closed"):
        for name, body in stream.items():
            origin.files[f"/hls/{video}/{name}"] = File(body, cors=video != "closed")
    files = Edge(folder, origin.url)
    for slot in range(now := int(time.time() // 10), now + 20):
        (files.root / "lease" / str(slot)).touch()
    with open_folder() as other, files.nginx():
        driven = Driven(other, None, origin=origin.url)
        plays = [(driven, "driven")] * 2 + [(files, "files")] * 2 + [(driven, "closed")]
        with driven.nginx():
            urls = [f"http://127.0.0.1:{edge.port}/hls/{video}/media.m3u8" for edge, video in plays]
            assert played(urls, tmp_path) == ["160x90-4s"] * 4 + ["TypeError"]
    segments = [path for path in origin.asked if path.endswith(".m4s")]
    assert len(segments) == len(set(segments)) == 2 * 4, "each second play was a hit"
