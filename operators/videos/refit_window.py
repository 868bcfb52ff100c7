"""The refit window of `--model paper`: recent events, and each video's fit to them."""

import math
from typing import NamedTuple

import numpy as np

from operators.model.arrays import Floats, Ints
from operators.model.kernels import BETA, COUNT, PARAMETERS
from operators.model.likelihood import FitWindow, VideoEvents
from operators.model.video_fit import fit_videos, rebuild_states, typical
from operators.settings import ModelSettings
from operators.stream.record import NONE
from operators.stream.schedule import DAY, HOUR
from operators.stream.snapshots import Persistent, Snapshot
from operators.stream.table import Table, pair_keys
from operators.stream.updates import REQUEST, SILENCE, Updates

_EVENT = np.dtype([("pair_key", np.int64), ("time", np.float64), ("count", np.float64)])


class FitOutcome(NamedTuple):
    rows: Ints  # the pairs that were fitted, or whose β was set to 0
    failed: int
    typical: Floats | None


class VideoWindow(Persistent):
    """Keeps the events of the last ΔT, and earlier ones while their kernel is above k_th."""

    def __init__(self, settings: ModelSettings) -> None:
        self._settings = settings
        self._lead_in = (
            -math.log(settings.truncation) / min(settings.delta0, settings.delta1) * HOUR
        )
        self._chunks = [np.empty(0, _EVENT)]

    def add(self, updates: Updates) -> None:
        is_event = updates.kind <= SILENCE
        if is_event.any():
            chunk = np.empty(len(updates), _EVENT)
            chunk["pair_key"] = pair_keys(updates.video_key, updates.edge_key)
            chunk["time"] = updates.time
            chunk["count"] = updates.state[:, COUNT] * (updates.kind == REQUEST)
            self._chunks.append(chunk[is_event])

    def refit(self, pairs: Table, start: float, now: float) -> FitOutcome:
        """Fit every pair that was requested from `start` to `now`, and write its parameters."""
        log = self._joined()
        log = self._chunks[0] = log[log["time"] >= start - self._lead_in]
        rows = pairs.find(log["pair_key"])
        fitted_rows = rows[(log["time"] >= start) & (log["count"] > 0) & (rows != NONE)]
        active, requests = np.unique(fitted_rows, return_counts=True)
        if not len(active):  # probably an outage, so keep the parameters
            return FitOutcome(active, 0, None)

        order = np.flatnonzero(np.isin(rows, active))
        order = order[np.lexsort((log["time"][order], rows[order]))]
        bounds = np.append(np.searchsorted(rows[order], active), len(order))
        window = self._window(start, now)
        events = VideoEvents.of((log["time"][order] - start) / HOUR, log["count"][order], window)

        columns, all_states = pairs.records, pairs.vectors("state")
        states = all_states[active]
        thetas = np.ascontiguousarray(states[:, PARAMETERS])
        succeeded = fit_videos(thetas, bounds, events, window, self._settings.max_iterations)
        states[:, PARAMETERS] = thetas
        rebuild_states(
            states,
            bounds,
            events,
            window,
            np.array([window.delta0]),
            (now - columns["at"][active]) / HOUR,
        )
        all_states[active], columns["at"][active] = states, now

        # With no request in the window, the likelihood is highest at β = 0. At its next request
        # such a video starts again from typical values.
        is_dormant = all_states[:, BETA] > 0
        is_dormant[active] = False
        dormant = np.flatnonzero(is_dormant)
        all_states[dormant, BETA] = 0
        columns["fitted"][dormant] = False
        columns["fitted"][active[succeeded]] = True
        return FitOutcome(
            np.append(active, dormant),
            int(np.count_nonzero(~succeeded)),
            typical(thetas[succeeded], requests[succeeded]) if succeeded.any() else None,
        )

    def snapshot(self) -> Snapshot:
        return {"events": self._joined()}  # no chunk is ever written to, so it needs no copy

    def restore(self, snapshot: Snapshot) -> None:
        self._chunks = [snapshot["events"]]

    def _joined(self) -> np.ndarray:
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks)]
        return self._chunks[0]

    def _window(self, start: float, now: float) -> FitWindow:
        s, hours = self._settings, (now - start) / HOUR
        random = np.random.default_rng([s.monte_carlo_seed, int(abs(now))])
        samples = random.uniform(0, hours, math.ceil(s.monte_carlo_samples * (now - start) / DAY))
        penalties = np.array([s.rho_beta, s.rho_omega, s.rho_alpha, s.rho_gamma], float)
        deltas = float(s.delta0), float(s.delta1)
        return FitWindow(0.0, hours, *deltas, float(s.softplus_scale), penalties, np.sort(samples))
