"""The files store's main loop: apply one edge's decisions to the disk."""

import contextlib
import errno
import logging
import threading
from collections.abc import Callable, Iterable, Iterator

from operators.settings import HOLD_SECONDS
from pipeline.edge.backends.files.download import Download
from pipeline.edge.backends.files.housekeeping import Housekeeper
from pipeline.edge.backends.files.site import FilesSite
from pipeline.edge.backends.files.store import FileStore
from pipeline.edge.decisions import DecisionConsumer, KafkaDecisions
from pipeline.edge.mirror import CacheMirror, Update
from pipeline.edge.prefetch.playlists import parse_playlist
from pipeline.edge.prefetch.queue import PrefetchQueue
from pipeline.errors import HrsError
from pipeline.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)


class FilesAgent:
    def __init__(self, site: FilesSite) -> None:
        self._site, self._settings = site, site.settings
        self._store = FileStore(site.folders, self._queue_ranged_files)
        self._prefetcher = PrefetchQueue(self._download)
        self._ranged_files = PrefetchQueue(self._download)  # each as VIDEO/PATH
        self._housekeeper = Housekeeper(
            self._store,
            site.settings.hold_seconds or HOLD_SECONDS,
            site.holding_limit,
            site.min_free,
        )

    def run(self, kafka: KafkaSettings) -> None:
        """Follow the decisions until interrupted."""
        consumer = DecisionConsumer(KafkaDecisions(kafka), self._settings.edge)
        mirror = consumer.mirrors[self._settings.edge]
        with self._site.folders.locked(), self._background_threads():
            decisions = consumer.read()
            # Skip the topic's history: replaying it would delete files and fetch them again.
            self._catch_up(decisions, mirror)
            _require_whole_videos(mirror)
            self._reconcile(mirror)
            log.info("holding %d videos, as of change %d", len(mirror.videos), mirror.seq)
            seq = mirror.seq
            for message, update in filter(None, decisions):
                _require_whole_videos(mirror)
                # A lower `seq` means that the job resumed from a checkpoint. It will soon admit
                # again much of what it evicts now, so those videos are set aside, not deleted.
                self._apply(update, set_aside=mirror.seq < seq)
                if message["type"] == "contents" and message.get("part") == message.get("parts"):
                    self._reconcile(mirror)
                seq = mirror.seq

    def _catch_up(self, decisions: Iterator[object], mirror: CacheMirror) -> None:
        logged = False
        for item in decisions:
            if item is None and mirror.in_step:
                return
            if item is None and not logged:
                log.info("waiting for the contents of edge %r", self._settings.edge)
                logged = True

    def _reconcile(self, mirror: CacheMirror) -> None:
        """Make the disk match the mirror. Called at the start and after each `contents`."""
        on_disk = self._store.on_disk()
        present = on_disk & self._store.admitted()
        missing = self._valid_ids([video for video in mirror.videos if video not in present])
        self._evict(on_disk.difference(present.intersection(mirror.videos), missing))
        self._admit(missing)

    def _apply(self, update: Update, set_aside: bool) -> None:
        self._evict(filter(self._store.wants, update.evict), set_aside)
        self._admit(self._valid_ids(update.admit))

    def _valid_ids(self, videos: list[str]) -> list[str]:
        """Drop, with a warning, the ids that are not safe to use as a folder's name."""
        valid: list[str] = []
        invalid: list[str] = []
        for video in videos:
            (valid if self._site.layout.is_valid_id(video) else invalid).append(video)
        if invalid:
            example = invalid[0][:200]
            log.warning("%d ids fit none of --video-paths, such as %r", len(invalid), example)
        return valid

    def _evict(self, videos: Iterable[str], set_aside: bool = False) -> None:
        for video in videos:
            self._prefetcher.cancel(video)
            with _logging_errors("evict", video):
                self._store.evict(video, set_aside)

    def _admit(self, videos: Iterable[str]) -> None:
        for video in videos:
            with _logging_errors("admit", video):
                if not self._store.admit(video) and self._settings.downloads:
                    self._prefetcher.add(video)

    def _queue_ranged_files(self, video: str, path: str, text: str) -> None:
        """Queue downloads of the files that players read in ranges, which nginx cannot store."""
        origin = self._site.origin
        playlist = parse_playlist(text, origin.url_of(path))
        if self._settings.downloads and playlist.has_ranges:
            for url in playlist.links:
                place = self._site.layout.locate(origin.target_of(url) or "")
                if place and place[0] == video and not self._store.file(*place).exists():
                    self._ranged_files.add("".join(place))

    def _download(self, name: str) -> None:
        video, slash, path = name.partition("/")
        if not self._housekeeper.has_room():
            raise OSError(errno.ENOSPC, "the disk has less than --min-free left")
        site = self._site
        Download(
            video, site.origin, site.layout, self._store, site.download_limit, slash + path
        ).run()

    @contextlib.contextmanager
    def _background_threads(self) -> Iterator[None]:
        """Run the sweep and the downloads in threads, so that waiting for Kafka blocks neither."""
        stop = threading.Event()

        def start(work: Callable[[threading.Event], None]) -> threading.Thread:
            thread = threading.Thread(target=work, args=[stop], daemon=True)
            thread.start()
            return thread

        for unfinished in self._site.folders.temp.glob("prefetch-*"):
            unfinished.unlink()
        housekeeper = start(self._housekeeper.run)
        for _ in range(self._settings.downloads):
            start(self._prefetcher.run)
        start(self._ranged_files.run)
        try:
            yield
        finally:
            stop.set()
            housekeeper.join()


def _require_whole_videos(mirror: CacheMirror) -> None:
    if mirror.partial:
        raise HrsError(
            "the job keeps parts of videos (--partial), but --store files holds whole ones, which "
            "would overfill the disk. Run the job without --partial, or use --store proxy-cache. "
            "Until then nginx serves what is cached, and stores nothing new"
        )


@contextlib.contextmanager
def _logging_errors(action: str, video: str) -> Iterator[None]:
    """Log a disk error and go on with the other videos. The next `contents` retries this one."""
    try:
        yield
    except OSError as error:
        log.error("cannot %s %r: %s", action, video, error)
