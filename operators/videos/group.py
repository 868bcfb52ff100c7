"""The model's state for one key group's videos, at all edges."""

import math
import sys
from collections.abc import Callable

import numpy as np

from operators.model.arrays import Ints, Texts
from operators.model.kernels import PARAMETERS
from operators.presets import NEWS_HOURS, first_parameters, nearest_scale, scale_rates
from operators.records import Refit
from operators.settings import ModelSettings
from operators.stream.hashing import keys_of
from operators.stream.heap import HeapStore
from operators.stream.requests import KeyedRequests
from operators.stream.schedule import HOUR, History
from operators.stream.snapshots import Stored
from operators.stream.table import NONE, Table, pair_keys
from operators.stream.updates import NEGATIVE, REFIT_FAILED, REFITTED, REFRESH, REQUEST, Updates
from operators.trained import TrainedModel, TrainedPairs
from operators.videos.excitation import (
    FAN_OUT,
    Group,
    Incoming,
    Outgoing,
    Pairs,
    Rules,
    Videos,
    absorb,
    adopt,
    resend,
)
from operators.videos.prefetch_offers import Introducer
from operators.videos.refit_window import VideoWindow


class VideoGroup(Stored):
    """Turns requests into updates. At each refit it also forgets videos that are long silent."""

    STORED = (
        *("videos", "pairs", "silences", "introducer"),
        *("window", "history", "typical", "next_refit"),
    )

    def __init__(
        self,
        settings: ModelSettings,
        trained: TrainedModel | None,
        timer: Callable[[], float],
        introduces: bool = False,
    ) -> None:
        self._settings, self._trained, self._timer = settings, trained, timer
        self._introduces = introduces and settings.pooled and settings.other_edges
        self.introducer = Introducer()
        self._rates = scale_rates(settings)
        self._news_scale = nearest_scale(settings, NEWS_HOURS)
        self.videos = Table(Videos.blank(len(self._rates)))
        self.pairs = Table(Pairs.blank(len(self._rates)))  # named by their edge
        self.silences = HeapStore()
        self.window = VideoWindow(settings)
        self.history = History(settings.refit_hours * HOUR, trained.span if trained else 0)
        self.typical = trained.typical if trained else first_parameters(settings)
        self.next_refit = math.inf

    def advance(self, requests: KeyedRequests, through: float) -> tuple[Updates, list[Refit]]:
        """Apply requests that are in order, and all else that falls due up to `through`."""
        sent: list[Updates] = []
        refits: list[Refit] = []
        while True:
            if len(requests) and requests.due[0] <= self.next_refit:
                sent += self._note_first(requests)
            stop = min(self.next_refit, through)
            count = int(np.searchsorted(requests.due, stop, side="right"))
            sent.append(self._absorb(requests[:count], stop))
            requests = requests[count:]
            if self.next_refit > through:
                return Updates.concat(sent), refits
            if not self._settings.pooled:
                start = max(stop - self._settings.refit_hours * HOUR, self.history.start)
                updates, reports = self.refit(start, stop)
                sent.append(updates)
                refits += reports
            self._forget(stop)
            self.next_refit = self.history.next_refit(stop) if len(self.pairs) else math.inf

    def refit(self, start: float, now: float) -> tuple[Updates, list[Refit]]:
        """Fit each video's own parameters to its events from `start` to `now`."""
        began = self._timer()
        rows, succeeded, typical = self.window.refit(self.pairs, start, now)
        self.typical = self.typical if typical is None else typical
        updates = self._resend(rows, np.where(succeeded, REFITTED, REFIT_FAILED), now)
        failed = np.count_nonzero(~succeeded)
        failure = f"the loss was not finite for {failed} videos" if failed else None
        return updates, [Refit(now, "videos", self._timer() - began, failure)] if len(rows) else []

    def export(self, now: float) -> TrainedPairs:
        """Return every pair's state at `now`."""
        rows = np.arange(len(self.pairs))
        sent, columns = self._resend(rows, np.full(len(rows), REFRESH), now), self.pairs.columns
        kept = columns.state[rows], columns.last_request[rows], columns.fitted[rows]
        return TrainedPairs(sent.video, sent.edge, *kept)

    def _note_first(self, requests: KeyedRequests) -> list[Updates]:
        time, group = float(requests.due[0]), requests.video_key[0] % self._settings.key_groups
        is_very_first = self.history.start == -math.inf
        if self.history.begins_at(time) or self.next_refit == math.inf:
            self.next_refit = self.history.next_refit(time)
        return [self._adopt(self._trained, group, time)] if is_very_first and self._trained else []

    def _absorb(self, requests: KeyedRequests, through: float) -> Updates:
        kinds = np.where(requests.negative, np.int8(NEGATIVE), np.int8(REQUEST))
        if self._introduces:
            requests, kinds = self.introducer.extend(requests, kinds, self.videos)
        rows = self._rows(
            requests.video_key, requests.edge_key, requests.video.texts(), requests.edge.texts()
        )
        events = Incoming(requests.due, requests.time, requests.size, kinds, rows)
        room = len(rows) * (2 + FAN_OUT) + len(self.silences.members)
        out = Outgoing.empty(room, len(self._rates))
        absorb(self._open(len(rows)), events, float(through), out)
        updates = self._named(out)
        if len(requests):
            self.history.latest = float(requests.due[-1])
        if not self._settings.pooled:
            self.window.add(updates)
        return updates

    def _adopt(self, trained: TrainedModel, group: int, now: float) -> Updates:
        stored = trained.pairs[keys_of(trained.pairs.video) % self._settings.key_groups == group]
        rows = self._rows(keys_of(stored.video), keys_of(stored.edge), stored.video, stored.edge)
        columns = self.pairs.columns
        columns.fitted[rows] = stored.fitted
        if now >= trained.end:
            columns.state[rows], columns.at[rows] = stored.state, trained.end
            columns.last_request[rows] = stored.last_request
        else:  # its requests lie in this stream's future, so only the parameters carry over
            columns.state[rows, PARAMETERS], columns.at[rows] = stored.state[:, PARAMETERS], now
        adopt(self._open(len(rows)), rows, trained.end, now)
        return self._resend(rows, np.full(len(rows), REFRESH), now)

    def _forget(self, now: float) -> None:
        videos, pairs = self.videos, self.pairs
        is_recent = videos.columns.at[: len(videos)] > now - self._settings.forget_after * HOUR
        is_recent[pairs.columns.video[self.silences.members]] = True
        if is_recent.all():
            return
        new_pairs = pairs.keep(is_recent[pairs.columns.video[: len(pairs)]])
        new_videos = videos.keep(is_recent)
        pairs.columns.video[:] = new_videos[pairs.columns.video]
        pairs.columns.sibling[:] = new_pairs[pairs.columns.sibling]
        videos.columns.turn[:] = new_pairs[videos.columns.turn]
        self.silences.renumber(new_pairs)

    def _rows(self, video_keys: Ints, edge_keys: Ints, videos: Texts, edges: Texts) -> Ints:
        rows = self.pairs.rows(pair_keys(video_keys, edge_keys), edges)
        columns = self.pairs.columns
        new = np.flatnonzero(columns.video[rows] == NONE)
        columns.video[rows[new]] = self.videos.rows(video_keys[new], videos[new])
        columns.edge_key[rows[new]] = edge_keys[new]
        # One string for each edge saves memory, and a cache miss wherever a name is copied.
        self.pairs.names[rows[new]] = np.fromiter(map(sys.intern, edges[new]), object, len(new))
        return rows

    def _open(self, room: int) -> Group:
        s, pairs = self._settings, self.pairs.columns
        rules = Rules(
            rates=self._rates,
            delta1=float(s.delta1),
            silence=s.silence_hours * HOUR if s.negative_events else math.inf,
            other_edges=s.pooled and s.other_edges,
            news_scale=self._news_scale,
            refresh_growth=float(s.refresh_growth),
            typical=self.typical,
        )
        return Group(self.videos.columns, pairs, self.silences.open(pairs.place, room), rules)

    def _resend(self, rows: Ints, kinds: Ints, now: float) -> Updates:
        out = Outgoing.empty(len(rows), len(self._rates))
        resend(self._open(0), rows, kinds, float(now), out)
        return self._named(out)

    def _named(self, out: Outgoing) -> Updates:
        sent = slice(out.length[0])
        rows = out.pair[sent]
        videos = self.pairs.columns.video.take(rows)
        return Updates(
            due=out.due[sent],
            time=out.time[sent],
            video_key=self.videos.keys.take(videos),
            edge_key=self.pairs.columns.edge_key.take(rows),
            video=self.videos.names.take(videos),
            edge=self.pairs.names.take(rows),
            size=out.size[sent],
            kind=out.kind[sent],
            state=out.state[sent],
        )
