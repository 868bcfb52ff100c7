"""The model's state for one key group's videos, at all edges."""

import math
from collections.abc import Callable

import numpy as np

from operators.model.arrays import Ints
from operators.model.kernels import PARAMETERS, PHI
from operators.presets import (
    REFRESH_HOURS,
    initial_parameters,
    nearest_scale,
    scale_rates,
    stored_columns,
)
from operators.records import Refit, Requests
from operators.settings import CacheSettings, ModelSettings
from operators.stream import schedule
from operators.stream.hashing import keys_of
from operators.stream.heap import HeapStore
from operators.stream.record import Named
from operators.stream.requests import KeyedRequests
from operators.stream.schedule import HOUR, History
from operators.stream.snapshots import Persistent
from operators.stream.table import NamedTable, Table, pair_keys
from operators.stream.updates import NEGATIVE, REFITTED, REFRESH, REQUEST, Updates
from operators.trained import TrainedModel, TrainedPairs
from operators.videos.excitation import (
    InputColumns,
    OutputColumns,
    VideoArrays,
    VideoRules,
    apply_events,
    load_pairs,
    resend,
)
from operators.videos.refit_window import VideoWindow
from operators.videos.refreshes import FAN_OUT, DemandThreshold, Traffic, with_offers
from operators.videos.tables import Pair, Video


class VideoGroup(Persistent):
    """Turns requests into updates. At each refit it also drops videos that have long been idle."""

    STORED = (
        *("videos", "edges", "pairs", "silences"),
        *("window", "history", "traffic", "typical", "next_refit"),
    )
    OPTIONAL = ("traffic",)

    def __init__(
        self,
        settings: ModelSettings,
        trained: TrainedModel | None,
        timer: Callable[[], float],
        cache: CacheSettings | None = None,
    ) -> None:
        """Without a `cache`, every video is refreshed, and none is offered for prefetching."""
        self._settings, self._trained, self._timer = settings, trained, timer
        prefetches = cache is not None and cache.prefetch_budget > 0
        self._offers = prefetches and settings.pooled and settings.other_edges
        self._threshold = DemandThreshold.of(settings, cache) if cache else DemandThreshold()
        self._rates, self._stored_columns = scale_rates(settings), stored_columns(settings)
        self._refresh_scale = nearest_scale(settings, REFRESH_HOURS)
        self._window = float(settings.refit_hours * HOUR)
        # `paper` fits to the states, so it needs 64 bits. In 32, N stops at 16.7 million.
        precision = np.float32 if settings.pooled else np.float64
        self.videos = NamedTable(Video, phi=np.zeros(len(self._rates), precision))
        self.edges = NamedTable(Named)
        self.pairs = Table(Pair, state=np.zeros(len(self._stored_columns), precision))
        self.silences = HeapStore()
        self.window = VideoWindow(settings)
        self.history = History.array(1, trained=trained.span if trained else 0)
        self.traffic = Traffic.array(1)
        self.typical = trained.typical if trained else initial_parameters(settings)
        self.next_refit = math.inf

    def advance(self, requests: KeyedRequests, through: float) -> tuple[Updates, list[Refit]]:
        """Apply time-ordered requests, and the timers and refits that fall due up to `through`."""
        sent: list[Updates] = []
        refits: list[Refit] = []
        while True:
            if len(requests) and requests.due[0] <= self.next_refit:
                sent += self._start_batch(requests)
            stop = min(self.next_refit, through)
            count = int(np.searchsorted(requests.due, stop, side="right"))
            sent.append(self._apply(requests[:count], stop))
            requests = requests[count:]
            if self.next_refit > through:
                return Updates.concat(sent), refits
            if not self._settings.pooled:
                updates, reports = self.refit(max(stop - self._window, self._start), stop)
                sent.append(updates)
                refits += reports
            self._forget(stop)
            self.next_refit = self._refit_after(stop) if len(self.pairs) else math.inf

    def refit(self, start: float, now: float) -> tuple[Updates, list[Refit]]:
        """Fit each video's own parameters to its events from `start` to `now`."""
        began = self._timer()
        rows, failed, typical = self.window.refit(self.pairs, start, now)
        self.typical = self.typical if typical is None else typical
        updates = self._resend(rows, REFITTED, now)
        failure = f"the loss was not finite for {failed} videos" if failed else None
        return updates, [Refit(now, "videos", self._timer() - began, failure)] if len(rows) else []

    def export(self, now: float) -> TrainedPairs:
        """Return every pair's state at `now`."""
        sent, pairs = self._resend(np.arange(len(self.pairs)), REFRESH, now), self.pairs.records
        states = sent.state[:, : PHI + len(self._rates)].astype(float)
        states[:, self._stored_columns] = self.pairs.vectors("state")
        kept = states, pairs["last_request"].copy(), pairs["fitted"].copy()
        return TrainedPairs(sent.video.texts(), sent.edge.texts(), *kept)

    @property
    def _start(self) -> float:
        return float(self.history["start"][0])

    def _refit_after(self, now: float) -> float:
        return schedule.next_refit(self.history[0], float(now), self._window)

    def _start_batch(self, requests: KeyedRequests) -> list[Updates]:
        """Schedule a refit if none is pending. Before the group's first request, load the model."""
        time, group = float(requests.due[0]), requests.video_key[0] % self._settings.key_groups
        is_very_first = self._start == -math.inf
        if schedule.begins_at(self.history[0], time, self._window) or self.next_refit == math.inf:
            self.next_refit = self._refit_after(time)
        return (
            [self._load_trained(self._trained, group, time)]
            if is_very_first and self._trained
            else []
        )

    def _apply(self, requests: KeyedRequests, through: float) -> Updates:
        kinds = np.where(requests.negative, np.int8(NEGATIVE), np.int8(REQUEST))
        if self._offers:
            requests, kinds = with_offers(requests, kinds, self.videos, self.edges)
        rows = self._rows(requests)
        events = InputColumns(requests.due, requests.time, requests.size, kinds, rows)
        room = len(rows) * (2 + FAN_OUT) + len(self.silences.members)
        out = OutputColumns.empty(room, len(self._rates))
        apply_events(self._open(len(rows)), events, float(through), out)
        updates = self._as_updates(out)
        if len(requests):
            self.history["latest"] = requests.due[-1]
        if not self._settings.pooled:
            self.window.add(updates)
        return updates

    def _load_trained(self, trained: TrainedModel, group: int, now: float) -> Updates:
        stored = trained.pairs[keys_of(trained.pairs.video) % self._settings.key_groups == group]
        ids = Requests.of(stored.last_request, stored.video, stored.edge)
        rows = self._rows(KeyedRequests.of(ids))
        pairs, states = self.pairs.records, self.pairs.vectors("state")
        pairs["fitted"][rows] = stored.fitted
        if now >= trained.end:
            states[rows], pairs["at"][rows] = stored.state[:, self._stored_columns], trained.end
            pairs["last_request"][rows] = stored.last_request
        elif not self._settings.pooled:  # the input overlaps the trace, so keep only the parameters
            states[rows, PARAMETERS] = stored.state[:, PARAMETERS]
        load_pairs(self._open(len(rows)), rows, trained.end, now)
        return self._resend(rows, REFRESH, now)

    def _forget(self, now: float) -> None:
        is_recent = self.videos.records["at"] > now - self._settings.forget_after * HOUR
        if is_recent.all():
            return
        is_recent[self.pairs.records["video"][self.silences.members]] = True
        new_pairs = self.pairs.keep(is_recent[self.pairs.records["video"]])
        new_videos = self.videos.keep(is_recent)
        pairs, videos = self.pairs.records, self.videos.records
        pairs["video"], pairs["sibling"] = new_videos[pairs["video"]], new_pairs[pairs["sibling"]]
        videos["turn"] = new_pairs[videos["turn"]]
        self.silences.renumber(new_pairs)

    def _rows(self, requests: KeyedRequests) -> Ints:
        r = requests
        rows, new = self.pairs.add(pair_keys(r.video_key, r.edge_key))
        if len(new):
            added = self.pairs.records[-len(new) :]
            added["video"], _ = self.videos.add_named(r.video_key.take(new), r.video.take(new))
            added["edge"], _ = self.edges.add_named(r.edge_key.take(new), r.edge.take(new))
        return rows

    def _open(self, room: int) -> VideoArrays:
        s, pairs = self._settings, self.pairs.records
        rules = VideoRules(
            rates=self._rates,
            delta1=float(s.delta1),
            silence=float(s.silence_hours * HOUR) if s.negative_events else math.inf,
            pooled=s.pooled,
            other_edges=s.pooled and s.other_edges,
            refresh_scale=self._refresh_scale,
            refresh_growth=float(s.refresh_growth),
            threshold=self._threshold,
            typical=self.typical,
        )
        return VideoArrays(
            self.videos.records,
            self.videos.vectors("phi"),
            pairs,
            self.pairs.vectors("state"),
            self.edges.records,
            self.silences.open(room),
            self.traffic,
            rules,
        )

    def _resend(self, rows: Ints, kind: int, now: float) -> Updates:
        out = OutputColumns.empty(len(rows), len(self._rates))
        resend(self._open(0), rows, kind, float(now), out)
        return self._as_updates(out)

    def _as_updates(self, out: OutputColumns) -> Updates:
        sent = OutputColumns._make(column[: out.length[0]] for column in out)
        names = self.videos.names_at(sent.video), self.edges.names_at(sent.edge)
        keys = sent.video_key, sent.edge_key
        return Updates(
            sent.due,
            sent.time,
            *keys,
            *names,
            sent.size,
            sent.kind,
            sent.events,
            sent.state,
            sent.spacing,
        )
