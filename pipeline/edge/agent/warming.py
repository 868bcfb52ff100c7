"""Prefetching: ask the cache for the start of a video, as its first viewer would."""

import contextlib
import logging
from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import urlsplit

from operators.records import MISS
from pipeline.edge.agent.client import AGENT, CacheClient
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.request_profile import RequestProfile
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.prefetch.playlists import (
    FIRST_SLICE,
    PLAYLISTS,
    MediaRequest,
    Playlist,
    is_live,
    parse_playlist,
)
from pipeline.urls.video_paths import VideoPaths

log = logging.getLogger(__name__)


class CacheWarmer:
    """One attempt at one video. Playlists are untrusted: only its own paths are requested."""

    def __init__(
        self,
        video: str,
        address: str,
        paths: VideoPaths,
        profile: RequestProfile,
        status: AgentStatus,
        min_uses: int = 1,
    ) -> None:
        self._video, self._paths, self._profile, self._status = video, paths, profile, status
        self._min_uses = min_uses
        self.served: list[ServedRequest] = []  # the access log leaves these out
        self._client = CacheClient(address)
        self._headers = profile.headers()
        self._host = self._headers.get("host", self._client.address)
        self._failure = "no path of --video-paths is known to fit it"

    def run(self) -> None:
        """Raises OSError if it is worth trying again."""
        with contextlib.closing(self._client):
            try:
                # A video need not exist at every one of --video-paths, but it should at one.
                if sum(map(self._warm, self._profile.entry_paths(self._video))):
                    return
            except ValueError as error:
                self._failure = str(error)
            except OSError:
                self._status.prefetch_failures += 1
                raise
        self._status.prefetch_failures += 1
        log.warning("cannot prefetch %r: %s", self._video[:200], self._failure)

    def _warm(self, path: str) -> bool:
        """Fetch the start of a file, or of the popular renditions of a playlist."""
        span = None if path.endswith(PLAYLISTS) else FIRST_SLICE
        master = self._open(MediaRequest(f"http://{self._host}{path}", span), {})
        if master is None:
            return False
        popular = self._profile.popular
        chosen = [one for renditions in master.alternatives for one in popular(renditions)]
        chosen += [audio for one in chosen for audio in popular(one.audio)]
        for request in dict.fromkeys([*master.start, *(r for one in chosen for r in one.start)]):
            if media := self._open(request, master.variables):
                for segment in media.start:
                    self._get(segment)
        if path.endswith(PLAYLISTS) and not (master.start or master.alternatives):
            log.info("%s is live or names no media, so only it was prefetched", path[:200])
        return True

    def _open(self, request: MediaRequest, variables: Mapping[str, str]) -> Playlist | None:
        """Fetch a file. Media reads as an empty playlist, as does a live one: none starts at 0."""
        if (body := self._get(request)) is None:
            return None
        text = body.decode("utf-8-sig", errors="replace")
        return Playlist() if is_live(text) else parse_playlist(text, request.url, variables)

    def _get(self, request: MediaRequest) -> bytes | None:
        """Return the body, or None if the URL is not this video's or the cache refuses it."""
        _, host, path, query, _ = urlsplit(request.url)
        escapes = ".." in path.lower().replace("%2e", ".").replace("%2f", "/").split("/")
        if host != self._host or escapes or self._paths.video_of(path) != self._video:
            return None
        target = f"{path}?{query}" if query else path
        headers = self._headers | ({"range": request.range} if request.range else {})
        if path.endswith(PLAYLISTS):
            headers.pop("accept-encoding", None)  # the body is parsed here
        for _ in range(self._min_uses - 1):  # each counts as a use, and nginx fetches no body
            self._client.ask("HEAD", target, headers)
        status, body = self._client.ask("GET", target, headers)
        self._failure = f"the cache answered {status} for {path[:200]}"
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise ConnectionError(self._failure)
        if status not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
            return None
        self._status.prefetched_bytes += len(body)
        self.served.append(ServedRequest(target, status, len(body), AGENT, MISS, self._headers))
        return body
