"""Refits the weights of `--model pooled`. A busy edge gets its own fit, and the rest share one."""

import math
from collections.abc import Callable

import numpy as np

from operators.edges.demand.refit_window import RefitWindow
from operators.model.arrays import Flags, Floats, Ints, Records
from operators.model.edge_fit import BLOCK, FitSample, fit_edge
from operators.records import Refit
from operators.settings import ModelSettings
from operators.stream.schedule import HOUR
from operators.stream.snapshots import Persistent
from operators.stream.table import NamedTable

MIN_BLOCKS = 2
# An edge is busy if it has this share of its group's requests, or so many in a refit window that
# the cost of a fit is negligible.
BUSY_SHARE, BUSY_REQUESTS = 0.5, 200_000
# A shared fit stops at this share of --max-iterations. It suits no edge exactly, so more is wasted.
SHARED_STEPS = 0.25
# Weights are stale if they predict this many blocks, and none has closed since the last refit.
STALE_BLOCKS = 8


class Refitter(Persistent):
    STORED = ("shared_weights", "shared_at")

    def __init__(
        self,
        settings: ModelSettings,
        initial_weights: Floats,
        edges: NamedTable,
        window: RefitWindow,
        timer: Callable[[], float],
    ) -> None:
        self._settings, self._prior, self._timer = settings, initial_weights, timer
        self._edges, self._window = edges, window
        # The shared weights are those of an edge with one request per hour; see `_scales`.
        self.shared_weights, self.shared_at = initial_weights, -math.inf

    def thin_samples(self, numbers: Ints, now: float) -> None:
        """Set these edges' sampling strides so that each fit's sample covers its whole window."""
        edges = self._edges.records
        requests = self._requests_in_window(now)
        is_quiet = ~_is_busy(requests)
        # Even a very quiet edge must complete a few blocks.
        shared = np.minimum(requests[is_quiet].sum(), requests * self._window.ring_blocks / 8)
        spanned = np.where(is_quiet, np.maximum(shared, requests), requests)[numbers]
        edges["stride"][numbers] = np.maximum(
            np.rint(spanned / (self._window.ring_blocks * BLOCK)), 1
        )

    def refit(self, numbers: Ints, now: float) -> list[Refit]:
        """Give these edges new weights, if they have enough data. A failed fit keeps the old."""
        edges, weights = self._edges.records, self._edges.vectors("weights")
        is_busy, fits = _is_busy(self._requests_in_window(now)), []
        for number in numbers[is_busy[numbers]]:
            own = np.array([number])
            blocks, _ = self._window.closed_since(self._edges, own, _window_starts(edges[own], now))
            if len(blocks) >= MIN_BLOCKS:
                subject = f"edge {self._edges.names(own).tolist()[0]}"
                sample, steps = self._window.sample(blocks), self._settings.max_iterations
                fits.append(self._fit(subject, weights[number], sample, steps, now))
        if len(quiet := numbers[~is_busy[numbers]]):
            if (
                edges["last_refit"][quiet].max() >= self.shared_at
            ):  # the shared fit is not new to all
                fits += self._refit_shared(np.flatnonzero(~is_busy), now)
            if self.shared_at > -math.inf:
                weights[quiet] = self.shared_weights * self._scales(quiet)[:, None]
        if len(rhythmic := numbers[edges["has_rhythm"][numbers]]):
            self._lower_stale_weights(rhythmic)
        edges["last_refit"][numbers] = now
        return fits

    def _lower_stale_weights(self, numbers: Ints) -> None:
        """Scale down weights that predict far more requests than the window has sampled.

        Once a rhythm explains nearly all of an edge's requests, too few are left for a fit. The
        weights that were learned from those requests would otherwise stay for good.
        """
        weights = self._edges.vectors("weights")
        since = self._edges.records["last_refit"][numbers]
        numbers = np.delete(numbers, self._window.closed_since(self._edges, numbers, since)[1])
        seen, expected = self._window.open_blocks(self._edges, numbers)
        is_stale = expected > STALE_BLOCKS * BLOCK
        weights[numbers[is_stale]] *= ((seen + 1)[is_stale] / expected[is_stale])[:, None, None]

    def _refit_shared(self, quiet: Ints, now: float) -> list[Refit]:
        starts = _window_starts(self._edges.records[quiet], now)
        blocks, owners = self._window.closed_since(self._edges, quiet, starts)
        if len(blocks) < MIN_BLOCKS:
            return []
        every = -(-len(blocks) // self._window.ring_blocks)
        sample, scales = self._window.sample(blocks[::every]), self._scales(quiet[owners[::every]])
        # Fit for an edge of average traffic, so that the prior has the right scale.
        usual = scales.mean(axis=0)
        for column in (sample.features, sample.exposure):
            column *= (scales / usual)[:, None]
        weights = self.shared_weights * (usual if self.shared_at > -math.inf else 1)
        steps = math.ceil(self._settings.max_iterations * SHARED_STEPS)
        fit = self._fit("the quiet edges", weights, sample, steps, now)
        if not fit.failure:
            self.shared_weights, self.shared_at = weights / usual, now
        return [fit]

    def _fit(
        self, subject: str, weights: Floats, sample: FitSample, steps: int, now: float
    ) -> Refit:
        """Improve `weights` in place."""
        began, failure = self._timer(), None
        try:
            weights[:] = fit_edge(weights, self._prior, sample, self._settings.shrinkage, steps)
        except ArithmeticError as error:
            failure = str(error)
        return Refit(now, subject, self._timer() - began, failure)

    def _scales(self, numbers: Ints) -> Floats:
        """Return the factors that turn the shared weights into each edge's own.

        The weights of the base and of other edges' requests scale with an edge's traffic. Those of
        its own requests do not.
        """
        rates = np.maximum(_request_rates(self._edges.records[numbers]), 1e-3)
        width = self._prior.shape[1]
        return np.where(np.arange(width) < width // 2, 1.0, rates[:, None])

    def _requests_in_window(self, now: float) -> Floats:
        edges = self._edges.records
        hours = (now - _window_starts(edges, now)) / HOUR
        return _request_rates(edges) * np.minimum(self._settings.refit_hours, hours)


def _request_rates(edges: Records) -> Floats:
    return edges["recent_requests"] / np.maximum(edges["recent_hours"], 1e-30)


def _window_starts(edges: Records, now: float) -> Floats:
    # Skip the first half of the history, when the slow kernels were still warming up.
    return np.maximum((edges["start"] - edges["trained"] + now) / 2, edges["start"])


def _is_busy(requests: Floats) -> Flags:
    return requests >= min(BUSY_SHARE * requests.sum(), BUSY_REQUESTS)
