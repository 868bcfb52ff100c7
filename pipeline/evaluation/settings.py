"""Settings of `hrs compare`, `hrs tune` and generated playback."""

import re
from typing import Annotated

from msgspec import Meta, Struct

NUMBER = r"\d+\.?\d*|\.\d+"
SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


class CompareSettings(Struct, frozen=True, kw_only=True):
    policies: Annotated[
        tuple[str, ...],
        Meta(description="Policies by name, 'quick' for the usual set, or 'all'."),
    ] = ("quick",)
    warmup: Annotated[
        str | None,
        Meta(
            description="Days that are played but not scored; 36h and 90m work too. "
            "[default: 7, or the first half of the requests if the trace spans under 10 days]"
        ),
    ] = None
    baseline_interval: Annotated[
        float,
        Meta(
            ge=0.01,
            le=8760,
            description="Hours between the forecasts of OPLFU, PopCaching, DeepCache and Optimal.",
        ),
    ] = 1.0
    merge_edges: Annotated[bool, Meta(description="Send every request to one cache.")] = False
    target_hit_rate: Annotated[
        str | None, Meta(description="Find the least capacity with this hit rate, such as 80%.")
    ] = None
    origin_price: Annotated[
        float | None, Meta(description="What a GB of origin traffic costs, in --currency.")
    ] = None
    p95_price: Annotated[
        float | None,
        Meta(description="What a Mbit/s of the origin's 95th percentile costs per month."),
    ] = None
    disk_price: Annotated[float | None, Meta(description="What a GB of disk costs per month.")] = (
        None
    )
    currency: Annotated[str, Meta(description="The unit of the prices, as a label.")] = "USD"
    complete_log: Annotated[
        bool, Meta(description="The log has every request, even if viewings have gaps in it.")
    ] = False
    max_requests: Annotated[
        int,
        Meta(ge=0, description="Simulate a longer trace on a sample of its videos; 0 never does."),
    ] = 20_000_000
    jobs: Annotated[
        int,
        Meta(ge=0, description="Simulations at once; 0 is one per core, and fewer on long traces."),
    ] = 0

    def __post_init__(self) -> None:
        self.warmup_seconds()
        self.target_rate()
        if not (self.currency.strip() and self.currency.isprintable()):
            raise ValueError(f"--currency is {self.currency!r}: expected a label, such as EUR")
        for flag, price in self.prices.items():
            if not 0 <= price <= 1e9:
                raise ValueError(f"--{flag}-price is {price}: expected a price, such as 0.02")

    @property
    def prices(self) -> dict[str, float]:
        prices = {"origin": self.origin_price, "p95": self.p95_price, "disk": self.disk_price}
        return {name: price for name, price in prices.items() if price is not None}

    def target_rate(self) -> float | None:
        """Read `80%`, `80` or `0.8`."""
        if self.target_hit_rate is None:
            return None
        match = re.fullmatch(rf"({NUMBER}) *(%?)", self.target_hit_rate.strip())
        rate = float(match[1]) / (100 if match[2] or float(match[1]) > 1 else 1) if match else 0
        if not 0 < rate < 1:
            raise ValueError(
                f"--target-hit-rate is {self.target_hit_rate!r}: expected a rate above 0 and "
                "below 100%, such as 80% or 0.8"
            )
        return rate

    def warmup_seconds(self) -> float | None:
        if self.warmup is None:
            return None
        match = re.fullmatch(rf"({NUMBER}) *([smhd]?)", self.warmup.strip().lower())
        if not match:
            raise ValueError(
                f"--warmup is {self.warmup!r}: expected days (7), or 7d, 36h, 90m, 30s"
            )
        return float(match[1]) * SECONDS_IN[match[2] or "d"]


class TuneSettings(Struct, frozen=True, kw_only=True):
    vary: Annotated[
        tuple[str, ...],
        Meta(description="The settings to search. [default: all that matter to the preset]"),
    ] = ()
    max_trials: Annotated[
        int, Meta(ge=1, description="Stop after this many runs of the model, at the latest.")
    ] = 40
    min_gain: Annotated[
        float,
        Meta(ge=0, description="Points of validation hit rate that a step must gain to be kept."),
    ] = 0.02
