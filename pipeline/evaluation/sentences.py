"""The sentences of a verdict."""

from collections.abc import Iterator

from operators.settings import CacheSettings, parse_capacity
from pipeline.common.text import printable
from pipeline.common.units import counted
from pipeline.evaluation.records import (
    Comparison,
    Gain,
    Observed,
    PolicyRow,
    Saving,
    Split,
    Target,
)
from pipeline.evaluation.registry import POLICIES, install_commands
from pipeline.evaluation.savings import (
    MBIT,
    MODES,
    TIE,
    beats,
    flags_of,
    result_of,
    saved,
    writes_more,
)

DIRECTIVE = "proxy_cache_min_uses"


class Sentences:
    """What there is to say of the saving at one capacity."""

    def __init__(self, saving: Saving, comparison: Comparison, cache: CacheSettings) -> None:
        self._saving, self._comparison, self._cache = saving, comparison, cache
        self._modes = {row.policy: row for row in comparison.rows_of(MODES, saving.capacity)}
        self._mode = self._modes[saving.mode]
        self._own = comparison.row("nginx", saving.capacity)
        self._tuned = comparison.row("nginx-tuned", saving.capacity)
        self._gains = distinct_gains(saving, comparison)
        self._unit = unit_of(comparison)

    def facts(self, savings: list[Saving], currency: str) -> list[str]:
        said = [self._origin(), self._writes(), *self._p95(), *self._money(currency), self._disk()]
        return [*said, *self._best_other(), *self._exceptions(savings), *self._objective()]

    def advice(self) -> Iterator[str]:
        tuned, own, of_bytes = self._tuned, self._own, self._comparison.of_bytes
        if not (tuned and own):
            yield f"To compare with nginx at its best {DIRECTIVE}, add `nginx` to --policies."
            return
        alone = f"set {_directive(tuned)} in nginx. The origin then sends "
        alone += _change(saved(tuned.origin(of_bytes), own.origin(of_bytes)), self._unit)
        alone += f" under {name_of('nginx', self._comparison)}."
        if _min_uses(tuned) == _min_uses(own):
            alone = "leave nginx as it is."
        if not self._saving.flags:
            yield f"You do not need HRS at this capacity: {alone}"
            return
        yield f"To get this, {self._how_to_run(self._mode, own)}."
        if writes_more(self._mode, tuned):
            yield f"If disk writes matter more to you, do without HRS and {alone}"
            if not parse_capacity(self._saving.capacity).in_bytes:
                yield "Or give --capacity in bytes, with which HRS can also limit its writes."
        for other in self._modes.values():
            if beats(other, self._mode, of_bytes):
                change = _change(saved(other.origin(of_bytes), tuned.origin(of_bytes)), self._unit)
                wear = other.drive_writes_per_day
                writes = f"{number_text(wear)} drive writes per day" if wear else "more writes"
                yield (
                    f"Or, if your disks can take {writes}, {self._how_to_run(other, own)}. "
                    f"The origin then sends {change} under tuned nginx."
                )

    def _how_to_run(self, mode: PolicyRow, own: PolicyRow) -> str:
        nginx = f"set {_directive(mode)} in nginx and " * (_min_uses(mode) != _min_uses(own))
        flags = printable(flags_of(mode, self._cache))
        return f"{nginx}run HRS with `{flags}`"

    def _name(self, gain: Gain) -> str:
        return name_of(gain.against, self._comparison)

    def _origin(self) -> str:
        changes = [
            f"{_change(gain.origin, self._unit * (n == 0))} under {self._name(gain)}"
            for n, gain in enumerate(self._gains)
        ]
        if self._tuned:
            line = _directive(self._tuned)
            changes[0] += f" ({line})" if len(changes) > 1 else f" ({line} is best already)"
        opening = f"{self._outcome(self._saving)} in this simulation"
        room = room_text(self._saving.capacity)
        return f"{opening}: with HRS on {room} per edge, the origin sends {', and '.join(changes)}."

    def _outcome(self, saving: Saving) -> str:
        result = result_of(saving, self._comparison)
        tuned = self._comparison.row("nginx-tuned", saving.capacity)
        if tuned and not saving.flags:
            return f"Plain nginx with {_directive(tuned)} is as good as HRS"
        [mode] = self._comparison.rows_of([saving.mode], saving.capacity)
        if tuned and writes_more(mode, tuned):
            return "HRS beats nginx on origin traffic but not on writes"
        if tuned and result != "wins":
            return "HRS beats nginx"
        best = POLICIES[saving.best_other].label
        return "HRS " + {"wins": "wins", "ties": f"ties with {best}"}.get(
            result, f"loses to {best}"
        )

    def _writes(self) -> str:
        mode, has_sizes = self._mode, self._comparison.has_sizes
        unit = "bytes" if has_sizes else "files"
        changes = (
            f"{_change(gain.writes, unit * (n == 0))} under {self._name(gain)}"
            for n, gain in enumerate(self._gains)
        )
        text = f"The caches write {', and '.join(changes)}."
        if wear := self._totals("drive_writes_per_day"):
            text += f" In all, drive writes per day are {wear}."
        if mode.write_budget and mode.min_uses == 1 and (fetched := mode.origin(has_sizes)):
            admitted = mode.bytes_admitted_per_byte or mode.written(has_sizes)
            text += (
                f" Every miss is stored, and HRS admits {admitted / fetched:.0%} of them: "
                "a write budget holds only with --min-uses."
            )
        return text

    def _p95(self) -> Iterator[str]:
        if totals := self._totals("origin_p95_bits_per_second", MBIT):
            yield f"The origin's 95th percentile, in Mbit/s, is {totals}."

    def _totals(self, field: str, unit: float = 1) -> str | None:
        """Give a figure of HRS and of each rival, as in `2 under HRS and 5 under LRU`."""
        rivals = self._comparison.rows_of((g.against for g in self._gains), self._saving.capacity)
        named = {"HRS": self._mode} | {name_of(r.policy, self._comparison): r for r in rivals}
        values = {name: getattr(row, field) for name, row in named.items()}
        if None in values.values() or not any(values.values()):
            return None
        return _listed([f"{number_text(n / unit)} under {name}" for name, n in values.items()])

    def _money(self, currency: str) -> Iterator[str]:
        for gain in reversed(self._gains):
            sums = {
                "origin traffic": gain.origin_money_per_month,
                "the 95th percentile": gain.p95_money_per_month,
                "disk": gain.disk_money_per_month,
            }
            parts = [
                f"{'saves' if money >= 0 else 'costs'} {money_text(abs(money))} {currency} "
                f"per month in {what}"
                for what, money in sums.items()
                if money is not None
            ]
            if parts:
                assumed = f", if every video has {self._cache.default_size}"
                yield (
                    f"At your prices, against {self._name(gain)}, HRS {', or else '.join(parts)}"
                    f"{assumed * (not self._comparison.has_sizes)}."
                )

    def _disk(self) -> str:
        gain, capacity = self._gains[-1], self._saving.capacity
        if not gain.capacity:
            return f"No disk is large enough for {self._name(gain)} to match HRS."
        factor = parse_capacity(gain.capacity).amount / parse_capacity(capacity).amount
        needs = f"needs {'only ' * (factor < 1)}{room_text(gain.capacity)} per edge"
        return f"To match HRS, {self._name(gain)} {needs} ({factor:.2f} times the disk)."

    def _best_other(self) -> Iterator[str]:
        saving, of_bytes = self._saving, self._comparison.of_bytes
        best = self._comparison.row(saving.best_other, saving.capacity)
        if best and best.policy != "lru" and not POLICIES[best.policy].is_nginx:
            change = _change(saved(self._mode.origin(of_bytes), best.origin(of_bytes)), self._unit)
            yield (
                f"With HRS the origin sends {change} under {POLICIES[best.policy].label}, the best "
                "other policy, which nginx does not have."
            )

    def _exceptions(self, savings: list[Saving]) -> Iterator[str]:
        others: dict[str, list[str]] = {}
        for other in savings:
            if (outcome := self._outcome(other)) != self._outcome(self._saving):
                others.setdefault(outcome, []).append(room_text(other.capacity))
        for outcome, rooms in others.items():
            yield f"{outcome} at {' or '.join(rooms)} per edge."

    def _objective(self) -> Iterator[str]:
        gain = self._gains[0]
        if not self._comparison.of_bytes and gain.origin_bytes is not None:
            yield (
                f"HRS ranked for hits here, and the origin sends "
                f"{_change(gain.origin_bytes, 'bytes')} under {self._name(gain)}; "
                "--objective bytes ranks for bytes."
            )


def distinct_gains(saving: Saving, comparison: Comparison) -> list[Gain]:
    """Leave out tuned nginx if that is what the operator has."""
    rows = comparison.rows_of(("nginx-tuned", "nginx"), saving.capacity)
    return saving.gains[-1:] if rows and _min_uses(rows[0]) == _min_uses(rows[1]) else saving.gains


def name_of(policy: str, comparison: Comparison) -> str:
    """Name a rival within a sentence."""
    if policy == "nginx":
        own = next(row for row in comparison.rows if row.policy == policy)
        return "default nginx" if _min_uses(own) == (1, {}) else "your nginx"
    return "tuned nginx" if policy == "nginx-tuned" else POLICIES[policy].label


def unit_of(comparison: Comparison) -> str:
    return "bytes" if comparison.of_bytes else "segments" if comparison.parts else "videos"


def sample_sentence(sample: float) -> str:
    return (
        f"The trace is long, so this is an estimate from {100 * sample:.2g}% of its videos, on "
        "disks that are smaller by as much. Trust the savings in percent more than the hit rates "
        "and totals. A higher --max-requests is more exact, and takes more memory."
    )


def split_sentence(splits: list[Split], mode: str) -> str:
    best = min(splits, key=lambda split: split.origin[mode])
    return (
        f"With the same total disk, the origin sends least if {best.shield_share:.0%} of it is in "
        f"shields: {room_text(best.shield_capacity)} per shield and {room_text(best.capacity)} per "
        f"edge. It then sends {best.origin[mode]:.1%} of what viewers ask for, and the edges "
        f"themselves serve {best.edge_hit_rate[mode]:.1%}."
    )


def target_sentence(target: Target, comparison: Comparison) -> str:
    rate = f"a {'byte ' * comparison.of_bytes}hit rate of {100 * target.hit_rate:g}%"
    if not (target.hrs or target.lru):
        return f"No capacity gives HRS or LRU {rate} on this trace."
    hrs, lru = (
        f"needs {room_text(capacity)} per edge" if capacity else "cannot reach it on this trace"
        for capacity in (target.hrs, target.lru)
    )
    return f"For {rate}, HRS {hrs} and LRU {lru}."


def real_rate_sentence(observed: Observed, comparison: Comparison, capacity: str) -> str:
    of_bytes = comparison.of_bytes and observed.byte_hit_rate is not None
    rate = observed.byte_hit_rate if of_bytes else observed.hit_rate
    had = f"The log's cache status shows a real {'byte ' * of_bytes}hit rate of {rate:.1%}"
    if not comparison.parts:
        had += ", counted per line of the log and not per viewing"
    rows = comparison.rows_of(("nginx", "lru"), capacity)[:1] + comparison.rows_of(
        ["hrs"], capacity
    )
    simulated = " and ".join(f"{POLICIES[r.policy].label} has {r.rate(of_bytes):.1%}" for r in rows)
    return f"{had}; simulated with {room_text(capacity)}, {simulated}." if simulated else f"{had}."


def missing_rivals(comparison: Comparison) -> Iterator[str]:
    missing = [POLICIES[n.policy] for n in comparison.notes if not POLICIES[n.policy].installed]
    if missing:
        ran = dict.fromkeys(
            "nginx" if policy.is_nginx else policy.label
            for policy in (POLICIES[row.policy] for row in comparison.rows)
            if not policy.is_hrs
        )
        commands = install_commands(dict.fromkeys(policy.package for policy in missing))
        yield (
            f"This install compares only with {_listed(list(ran) or ['LRU'])}: "
            f"{commands} adds {_listed([policy.label for policy in missing])}."
        )


def money_text(money: float) -> str:
    return f"{money:,.0f}" if abs(money) >= 100 else f"{money:.2f}"


def _change(saved: float | None, unit: str = "") -> str:
    """Start a comparison, such as `5.0% fewer bytes than`."""
    unit = unit and f" {unit}"
    if saved is None or abs(saved) < TIE:
        return f"as many{unit} as"
    amount, word = change_words(saved)
    return f"{amount}{unit} {word}"


def change_words(saved: float) -> tuple[str, str]:
    """Return a share that is saved as `5.0% fewer` and `than`, or `3 times as many` and `as`."""
    if saved <= -1:
        return f"{number_text(1 - saved)} times as many", "as"
    return f"{abs(saved):.1%} {'more' if saved < 0 else 'fewer'}", "than"


def number_text(value: float) -> str:
    """Write three digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.6f}".rstrip("0").rstrip(".")


def _min_uses(row: PolicyRow) -> tuple[int | None, dict[str, int]]:
    return row.min_uses, row.edge_min_uses


def _directive(row: PolicyRow) -> str:
    own = [f"{min_uses} at {printable(edge)}" for edge, min_uses in row.edge_min_uses.items()]
    return f"`{DIRECTIVE} {row.min_uses}`" + (f" (but {_listed(own)})" if own else "")


def room_text(capacity: str) -> str:
    amount, in_bytes = parse_capacity(capacity)
    return capacity if in_bytes else counted(amount, "video")


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
