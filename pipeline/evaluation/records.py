"""The result of a comparison. `Comparison` is what `hrs compare --json` prints."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from pipeline.evaluation.metrics import Rates


class PolicyRow(Rates, frozen=True, kw_only=True):
    """One policy at one capacity, over all edges. A hit at a shield counts as a hit."""

    policy: str
    capacity: str
    min_uses: int | None  # for nginx and HRS
    edge_min_uses: dict[str, int]
    write_budget: str | None
    hit_rate_by_period: list[float]
    byte_hit_rate_by_period: list[float] | None
    origin_bits_per_second_on_busiest_day: list[int] | None  # by billing interval
    edges: dict[str, Rates]  # and shields, whose origin is the real one
    tiers: dict[str, Rates]  # "edges" and "shields", if there are shields


class Note(Struct, frozen=True):
    """A footnote on a policy. An empty list means all capacities, or all edges."""

    policy: str
    text: str
    capacities: list[str] = []
    edges: list[str] = []


class Gain(Struct, frozen=True, kw_only=True):
    """What one row saves against another. Shares are of the other's, and negative for a loss."""

    against: str  # a policy
    origin: float | None  # in the objective's unit
    origin_bytes: float | None
    writes: float | None
    origin_p95: float | None
    # A trace that is too short gives none of these.
    capacity: str | None = None  # with which the other has the same hit rate, if there is one
    origin_money_per_month: float | None = None
    p95_money_per_month: float | None = None
    disk_money_per_month: float | None = None


class Saving(Struct, frozen=True, kw_only=True):
    """What HRS saves at one capacity.

    `gains` are those of `mode`, the row of HRS that does best against nginx. The last of them is
    against the operator's own cache. The other figures are those of the row `hrs`.
    """

    capacity: str
    origin_saved_vs_lru: float | None
    origin_bytes_saved_vs_lru: float | None
    best_other: str
    origin_saved_vs_best: float | None
    writes_saved_vs_lru: float | None
    # A trace that is too short gives none of these.
    bytes_written_per_day: int | None = None  # by HRS, over all edges
    lru_capacity: str | None = None  # with which LRU has HRS's hit rate; None if it never does
    origin_money_per_month: float | None = None
    disk_money_per_month: float | None = None
    mode: str = "hrs"
    gains: list[Gain] = []
    flags: str | None = None  # with which to run that mode; None if nginx alone is as good


class Split(Struct, frozen=True, kw_only=True):
    """One way to divide the same total disk between edges and shields."""

    shield_share: float
    capacity: str  # of an edge
    shield_capacity: str
    origin: dict[str, float]  # by policy: the share of the requested traffic that the origin sends
    edge_hit_rate: dict[str, float]


class Observed(Struct, frozen=True):
    """The hit rates that the log's cache status shows, over the scored time."""

    requests: int
    hit_rate: float
    byte_hit_rate: float | None


class Target(Struct, frozen=True):
    """The least capacities that reach a hit rate, or None where none does."""

    hit_rate: float
    hrs: str | None
    lru: str | None


class Verdict(Struct, frozen=True, kw_only=True):
    text: list[str] = []
    advice: list[str] = []  # the end of `text`, which says what to do
    result: Literal["wins", "ties", "loses", "too short", "cannot tell", "not run"] = "not run"
    capacity: str | None = None  # the one that `result` and the text are about
    savings: list[Saving] = []
    currency: str = "USD"
    observed: Observed | None = None
    target: Target | None = None
    splits: list[Split] = []

    @property
    def is_decided(self) -> bool:
        return self.result in ("wins", "ties", "loses")

    @property
    def facts(self) -> list[str]:
        return self.text[: len(self.text) - len(self.advice)]

    @property
    def saving(self) -> Saving | None:
        """The saving that the result is about."""
        return next(
            (s for s in self.savings if self.is_decided and s.capacity == self.capacity), None
        )


class Comparison(Struct, frozen=True, kw_only=True):
    v: int = 1
    verdict: Verdict = Verdict()
    requests: int
    scored_requests: int
    edges: list[str]
    capacities: list[str]
    edge_capacity: dict[str, str]
    shields: dict[str, tuple[str, ...]] = {}
    sample: float = 1  # the share of the videos that was simulated
    model: str
    objective: str
    parts: bool
    partial: bool
    delay: float
    warmup_days: float
    scored_from: float
    period_seconds: int
    periods: list[float]
    busiest_day: float
    rows: list[PolicyRow]
    notes: list[Note]

    @property
    def has_sizes(self) -> bool:
        return any(row.byte_hit_rate is not None for row in self.rows)

    @property
    def of_bytes(self) -> bool:
        """True if policies are judged by bytes rather than requests."""
        return self.objective == "bytes" and self.has_sizes

    def row(self, policy: str, capacity: str) -> PolicyRow | None:
        return next((r for r in self.rows if (r.policy, r.capacity) == (policy, capacity)), None)

    def rows_of(self, policies: Iterable[str], capacity: str) -> list[PolicyRow]:
        """Return the rows of those policies that ran, in their order."""
        return [row for policy in policies if (row := self.row(policy, capacity))]
