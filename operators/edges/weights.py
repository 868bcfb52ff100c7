"""What one edge knows of its videos, and the weights that it fits to them."""

import math
from collections.abc import Callable

import numpy as np

from operators.edges.refit_window import EdgeWindow
from operators.edges.video_table import Known
from operators.model.arrays import Flags, Ints
from operators.model.edge_fit import fit_edge
from operators.model.intensity import Model
from operators.presets import first_model
from operators.records import Refit
from operators.settings import ModelSettings
from operators.stream.schedule import DAY, HOUR, History
from operators.stream.snapshots import Stored
from operators.stream.table import Table
from operators.stream.updates import REQUEST, Updates
from operators.trained import TrainedModel


class EdgeModel(Stored):
    STORED = (
        *("videos", "window", "weights", "history", "next_tick", "next_refit", "last_tick"),
        *("tick_requests", "recent_requests", "recent_hours"),
    )

    def __init__(
        self,
        name: str,
        settings: ModelSettings,
        tick_hours: float,
        trained: TrainedModel | None,
        timer: Callable[[], float],
    ) -> None:
        self._name, self._settings, self._timer = name, settings, timer
        self._tick = tick_hours * HOUR
        self._first = first_model(settings)
        scales = len(self._first.rates) - 2
        self.videos = Table(Known.blank(scales))
        self.window = EdgeWindow(scales, settings.window_requests)
        known = trained.weights.get(name) if trained else None
        self.weights = self._first.weights if known is None else known
        span = trained.span if trained and known is not None else 0
        self.history = History(settings.refit_hours * HOUR, span)
        self.next_tick = self.next_refit = self.last_tick = math.inf
        self.tick_requests = 0
        self.recent_requests = self.recent_hours = 0.0  # both fade over a day

    @property
    def model(self) -> Model:
        return self._first._replace(weights=self.weights)

    @property
    def request_rate(self) -> float:
        return self.recent_requests / self.recent_hours if self.recent_hours else 0.0

    def wake(self, time: float) -> None:
        """Note the next update's time, which brings a tick forward if the edge was asleep."""
        was_asleep = time - self.history.latest > DAY
        if self.history.begins_at(time):
            self.next_refit, self.last_tick = self.history.next_refit(time), time
            self.recent_requests = self.recent_hours = 0.0
            was_asleep = True
        if was_asleep:
            self.next_tick = self.history.next_tick(math.ceil(time) - 1, self._tick)

    def observe(self, updates: Updates) -> Ints:
        """Keep the states of updates that fall before the next tick. Return their rows."""
        rows = self.videos.rows(updates.video_key, updates.video)
        if not len(rows):
            return rows
        known = self.videos.columns
        if self._settings.pooled:
            self.window.observe(self.model, known, rows, updates)
        else:
            known.state[rows], known.at[rows] = updates.state, updates.due
        self.history.latest = float(updates.due[-1])
        self.tick_requests += int(np.count_nonzero(updates.kind == REQUEST))
        return rows

    def tick(self, now: float) -> None:
        hours = (now - self.last_tick) / HOUR
        left = math.exp(-hours / 24)
        self.recent_requests = self.recent_requests * left + self.tick_requests
        self.recent_hours = self.recent_hours * left + hours
        self.last_tick, self.tick_requests = now, 0
        self.next_tick = self.history.next_tick(now, self._tick)
        window_hours = min(self._settings.refit_hours, (now - self._window_start(now)) / HOUR)
        self.window.spread_over(self.request_rate * window_hours)

    def refit(self, now: float) -> Refit | None:
        """Fit the weights to the window, if it has enough. A failed fit keeps the old ones."""
        self.next_refit = self.history.next_refit(now)
        began, failure, s = self._timer(), None, self._settings
        sample = self.window.since(self._window_start(now))
        if sample is None:
            return None
        try:
            start = self._first.weights
            self.weights = fit_edge(self.weights, start, sample, s.shrinkage, s.max_iterations)
        except ArithmeticError as error:
            failure = str(error)
        return Refit(now, f"edge {self._name}", self._timer() - began, failure)

    def forget(self, now: float, in_use: Flags) -> Ints | None:
        """Drop long-silent videos that are not in use. If any go, return the rows' new numbers."""
        at = self.videos.columns.at[: len(self.videos)]
        wanted = in_use | (at > now - self._settings.forget_after * HOUR)
        if wanted.all():
            return None
        new_rows = self.videos.keep(wanted)
        if self._settings.pooled:
            self.window.recount(self.model, self.videos.columns, len(self.videos))
        return new_rows

    def _window_start(self, now: float) -> float:
        # The slow kernels were still filling in the first half of the history, so it misleads.
        return max((self.history.start - self.history.trained + now) / 2, self.history.start)
