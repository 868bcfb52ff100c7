"""Every setting that shapes a decision. docs/model.md explains the terms."""

import math
import re
from decimal import Decimal
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

# Stored state is laid out by these, so they cannot change under it.
STATE_SHAPING = (
    "model",
    "key_groups",
    "time_scales",
    "delta0",
    "delta1",
    "other_edges",
    "window_requests",
    "parts",
)

# A trace's reader has these settings as well, under the same flags.
ABOUT_PARTS = "Each row is a request for one stored piece of a video, such as a segment."
ABOUT_PARTIAL = "Keep only the stretches of a video that viewers reach; implies --parts."
ABOUT_VIEWING_GAP = "Seconds of silence that end a client's viewing; with 0, each request is one."
VIEWING_GAP = 300.0

# How the agent removes files. The job's models of a disk and `hrs compare` assume the same.
FULL_SHARE = 0.99  # of the disk: removing starts here, just before the cache's own LRU would
# How long a miss is kept beyond the delay, so that the decision on it has come. The shortest hold
# is that of an agent that removes only when the disk is full.
HOLD_SECONDS, SHORTEST_HOLD_SECONDS = 60.0, 1.0

_PREFIXES = "kmgtp"
_BYTES = re.compile(rf"(\d+(?:\.\d+)?) *(?:([{_PREFIXES}])(i?))?b", re.IGNORECASE)
_NGINX_BYTES = re.compile(r"(\d+)([mg])", re.IGNORECASE)  # not 10k, which could be videos
_BUDGET = re.compile(r"(\d+\.?\d*|\.\d+) *(%|dwpd)", re.IGNORECASE)
_LARGEST = 2**60  # leaves room for sums in 64 bits

Positive = Annotated[float, Meta(gt=0, le=1e9)]
MinUses = Annotated[int, Meta(ge=1, le=1000)]  # nginx counts uses in 10 bits
NonNegative = Annotated[float, Meta(ge=0, le=1e9)]


def about(
    description: str, *, loud: bool = False, **only_with: bool | str | tuple[str, ...]
) -> Meta:
    """Describe a setting, and say where it applies.

    Each keyword names another setting or flag, and what it must be: one of some choices, set
    (True) or not set (False). Commands warn of a flag that does not apply. A `loud` setting gets
    the warning even if it comes from a file or a variable, which may serve several commands.
    """
    needs = {name: (want,) if isinstance(want, str) else want for name, want in only_with.items()}
    return Meta(description=description, extra={"needs": needs, "loud": loud})


class ModelSettings(Struct, frozen=True, kw_only=True):
    """The model's hyper-parameters."""

    model: Annotated[Literal["pooled", "paper"], about("The model's preset.")] = "pooled"
    tick_hours: Annotated[
        Positive, about("Δt: hours between intensity updates, and between paper's rankings.")
    ] = 1.0
    refit_hours: Annotated[Positive, about("ΔT: hours between refits, and their window.")] = 48.0
    negative_events: Annotated[bool, about("Make a negative event of each silence.")] = True
    silence_hours: Annotated[
        Positive, about("Hours without a request that make a silence.", negative_events=True)
    ] = 12.0
    forget_after: Annotated[Positive, about("Hours after which a silent video is dropped.")] = (
        1440.0
    )
    viewing_gap: Annotated[float, Meta(ge=0), about(ABOUT_VIEWING_GAP)] = VIEWING_GAP
    delta1: Annotated[Positive, about("δ1: the decay of restraint, per hour.")] = 1.5
    max_iterations: Annotated[int, Meta(gt=0), about("The most L-BFGS steps in one fit.")] = 60
    key_groups: Annotated[
        int, Meta(gt=0, le=1024), about("Shards of the state; at least the number of processes.")
    ] = 8

    time_scales: Annotated[
        tuple[Positive, ...],
        Meta(min_length=1),
        about("Φ's time scales, in hours.", model="pooled"),
    ] = (1 / 30, 1 / 6, 1.0, 5.0, 24.0, 144.0, 1440.0)
    other_edges: Annotated[bool, about("Requests at other edges excite too.", model="pooled")] = (
        True
    )
    trends: Annotated[bool, about("Rising videos get weights of their own.", model="pooled")] = True
    rhythms: Annotated[bool, about("Learn when crawlers and loops return.", model="pooled")] = True
    calibration: Annotated[
        bool, about("Correct λ by the latest hits at each age.", model="pooled")
    ] = True
    self_correction: Annotated[
        NonNegative, about("α, how soon a video counts as much watched; 0 is off.", model="pooled")
    ] = 0.2
    shrinkage: Annotated[Positive, about("ρ that ties the regimes together.", model="pooled")] = 1.0
    window_requests: Annotated[
        int,
        Meta(ge=256, le=10**7),
        about("The requests that an edge samples for a refit.", model="pooled"),
    ] = 8192
    refresh_growth: Annotated[
        NonNegative,
        about(
            "Update a video at its other edges when its requests grow by this.",
            model="pooled",
            other_edges=True,
        ),
    ] = 0.1
    horizon: Annotated[
        NonNegative, about("Look-ahead, in cache turnovers; longer saves writes.", model="pooled")
    ] = 0.4

    delta0: Annotated[Positive, about("δ0, the decay of excitation, per hour.", model="paper")] = (
        0.5
    )
    rho_beta: Annotated[NonNegative, about("ρ, the penalty on β.", model="paper")] = math.exp(5)
    rho_omega: Annotated[NonNegative, about("ρ, the penalty on ω.", model="paper")] = math.exp(5)
    rho_alpha: Annotated[NonNegative, about("ρ, the penalty on α.", model="paper")] = math.exp(5)
    rho_gamma: Annotated[NonNegative, about("ρ, the penalty on γ.", model="paper")] = math.exp(5)
    softplus_scale: Annotated[Positive, about("s, the softplus's width.", model="paper")] = 0.001
    truncation: Annotated[
        float,
        Meta(gt=0, lt=1),
        about("k_th, the least kernel value that a refit sees.", model="paper"),
    ] = math.exp(-9)
    monte_carlo_samples: Annotated[
        int,
        Meta(ge=0),
        about("Samples per day for the integral; 0 integrates exactly.", model="paper"),
    ] = 0
    monte_carlo_seed: Annotated[
        int,
        Meta(ge=0),
        about("The seed of those samples.", model="paper", monte_carlo_samples=True),
    ] = 0

    def __post_init__(self) -> None:
        if self.forget_after <= self.silence_hours:
            raise ValueError("--forget-after must be longer than --silence-hours")

    @property
    def pooled(self) -> bool:
        return self.model == "pooled"


class Capacity(NamedTuple):
    amount: int
    in_bytes: bool


def parse_capacity(text: str) -> Capacity:
    """Read a number of videos (`200`) or of bytes (`500GB`, `1.5 TiB`, or nginx's `120m`)."""
    text = text.strip()
    amount = 0
    if match := _BYTES.fullmatch(f"{text}iB" if _NGINX_BYTES.fullmatch(text) else text):
        number, prefix, binary = match.groups()
        power = _PREFIXES.index(prefix.lower()) + 1 if prefix else 0
        amount = int(Decimal(number) * (1024 if binary else 1000) ** power)
    elif text.isdecimal():
        amount = int(text)
    if not 0 < amount <= _LARGEST:
        raise ValueError(f"{text!r} is neither a number of videos (200) nor a size (500GB)")
    return Capacity(amount, in_bytes=match is not None)


class WriteBudget(NamedTuple):
    """At most one of these is above 0."""

    share_of_misses: float = 0.0
    drive_writes: float = 0.0  # per day


def parse_write_budget(text: str) -> WriteBudget:
    """Read a share of the misses (`30%`) or drive writes per day (`3dwpd`)."""
    match = _BUDGET.fullmatch(text.strip())
    amount, is_share = (float(match[1]), match[2] == "%") if match else (0.0, False)
    if not 0 < amount <= (100 if is_share else 1e9):
        raise ValueError(
            f"--write-budget: {text!r} is neither a share of the misses (above 0%, up to 100%) "
            "nor drive writes per day (such as 3dwpd)"
        )
    return WriteBudget(amount / 100, 0.0) if is_share else WriteBudget(0.0, amount)


class CacheSettings(Struct, frozen=True, kw_only=True):
    """What an edge can hold, and what it is held for. All but `parts` may change at a restart."""

    capacity: Annotated[str, about("What an edge holds: videos (200) or bytes (500GB).")]
    parts: Annotated[bool, about(ABOUT_PARTS)] = False
    partial: Annotated[bool, about(ABOUT_PARTIAL)] = False
    edge_capacity: Annotated[dict[str, str], about("One edge's own capacity; repeatable.")] = {}
    min_uses: Annotated[
        MinUses,
        about("The cache's proxy_cache_min_uses. Above 1, the job also chooses what is stored."),
    ] = 1
    edge_min_uses: Annotated[
        dict[str, MinUses], about("One edge's own --min-uses; repeatable.")
    ] = {}
    shield: Annotated[
        dict[str, str], about("NAME=A,B: those edges' misses go to the cache NAME; repeatable.")
    ] = {}
    control_edges: Annotated[
        tuple[str, ...],
        about("Edges that are measured but not driven, to test the baseline.", parts=True),
    ] = ()
    objective: Annotated[
        Literal["hits", "bytes"] | None,
        about("Rank by expected hits, or by bytes saved; hits unless --parts is given."),
    ] = None
    default_size: Annotated[str, about("The size of a video whose size is unknown.")] = "100MB"
    write_budget: Annotated[
        str | None,
        about(
            "Limit admissions to a share of the misses (30%) or drive writes per day (3dwpd). "
            "It limits disk writes under --min-uses; otherwise they may exceed it."
        ),
    ] = None
    prefetch_budget: Annotated[
        NonNegative, about("Origin fetches ahead of demand, per request.", model="pooled")
    ] = 0.0
    prefetch_hours: Annotated[
        Positive,
        about(
            "Hours between prefetch rounds; it shortens the tick.",
            model="pooled",
            prefetch_budget=True,
        ),
    ] = 1 / 12
    contents_hours: Annotated[
        Positive, about("Hours between `contents` messages, at most; keep it below retention.")
    ] = 24.0
    delay: Annotated[NonNegative, about("Seconds until a decision acts, for counting hits.")] = 5.0

    def __post_init__(self) -> None:
        force_setattr(self, "parts", self.parts or self.partial)
        places = {f"--edge-capacity {edge}": text for edge, text in self.edge_capacity.items()}
        places |= {"--capacity": self.capacity, "--default-size": self.default_size}
        for place, text in places.items():
            try:
                parse_capacity(text)
            except ValueError as error:
                raise ValueError(f"{place}: {error}") from None
            if self.parts and place != "--default-size" and not parse_capacity(text).in_bytes:
                raise ValueError(f"--parts needs {place} in bytes, such as 500GB, not {text!r}")
        if self.write_budget is not None:
            parse_write_budget(self.write_budget)
        for edge in ("", *self.edge_capacity, *self.edge_min_uses):
            if self.min_uses_of(edge) > 1 and not self.capacity_of(edge).in_bytes:
                raise ValueError("--min-uses needs a capacity in bytes, such as 500GB")
        self._check_shields()

    def _check_shields(self) -> None:
        behind: dict[str, str] = {}
        for shield, edges in self.shields.items():
            if not edges:
                raise ValueError(f"--shield {shield} names no edge: write {shield}=A,B")
            for edge in edges:
                if edge in self.shield:
                    raise ValueError(f"--shield {shield}: {edge!r} is a shield itself")
                if behind.setdefault(edge, shield) != shield:
                    raise ValueError(f"--shield: {edge!r} is given to {behind[edge]} and {shield}")

    @property
    def shields(self) -> dict[str, tuple[str, ...]]:
        """The edges whose misses go to each shield."""
        return {
            shield: tuple(filter(None, map(str.strip, edges.split(","))))
            for shield, edges in self.shield.items()
        }

    def min_uses_of(self, edge: str) -> int:
        return self.edge_min_uses.get(edge, self.min_uses)

    @property
    def budget(self) -> WriteBudget:
        return WriteBudget() if self.write_budget is None else parse_write_budget(self.write_budget)

    @property
    def saves_bytes(self) -> bool:
        return self.objective == "bytes" if self.objective else self.parts

    def capacity_of(self, edge: str) -> Capacity:
        return parse_capacity(self.edge_capacity.get(edge, self.capacity))

    @property
    def default_bytes(self) -> int:
        return parse_capacity(self.default_size).amount
