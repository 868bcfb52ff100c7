"""The rival that costs an operator one line: nginx at its best `proxy_cache_min_uses`."""

from collections.abc import Callable

from msgspec.structs import asdict, replace

from operators.settings import CacheSettings
from pipeline.evaluation.experiment import Experiment
from pipeline.evaluation.records import PolicyRow
from pipeline.evaluation.registry import POLICIES

MIN_USES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
PATIENCE = 2  # values in a row that are no better, after which the search ends
LEAST_BUDGET = 0.01  # percent


class _PlainSettings(CacheSettings, frozen=True):
    """Checked settings that no job gets, so `min_uses` may go with a capacity in videos."""

    def __post_init__(self) -> None:
        pass


def tuned_nginx(experiment: Experiment, cache: CacheSettings) -> PolicyRow:
    """Find the value with the least origin traffic: one for all caches, and then one for shields.

    The operator's own settings are tried too, and win a tie.
    """
    of_bytes = cache.saves_bytes and experiment.workload.has_sizes
    cache = _PlainSettings(**asdict(cache))

    def origin(row: PolicyRow) -> float:
        return row.origin(of_bytes)

    def best_of(settings: Callable[[int], CacheSettings]) -> PolicyRow:
        rows: list[PolicyRow] = []
        for min_uses in MIN_USES:
            rows.append(experiment.row("nginx-tuned", settings(min_uses)))
            if min(rows, key=origin) not in rows[-PATIENCE:]:
                break
        return min(rows, key=origin)

    rows = [best_of(lambda n: replace(cache, min_uses=n, edge_min_uses={}))]
    if cache.shield:
        edges = settings_of(rows[0], cache)
        rows += [best_of(lambda n: replace(edges, edge_min_uses=dict.fromkeys(cache.shield, n)))]
    return min(experiment.row("nginx-tuned", cache), *rows, key=origin)


def settings_of(row: PolicyRow, cache: CacheSettings) -> CacheSettings:
    """Return the settings with which a row of nginx or HRS was run."""
    kind = CacheSettings if POLICIES[row.policy].is_hrs else _PlainSettings
    return replace(
        kind(**asdict(cache)),
        min_uses=row.min_uses or 1,
        edge_min_uses=row.edge_min_uses,
        write_budget=row.write_budget,
    )


def hrs_beside(nginx: PolicyRow, cache: CacheSettings) -> CacheSettings | None:
    """Return settings for HRS on that nginx: with its writes as the budget, unless one is given.

    There are none if a capacity is in videos.
    """
    if not all(cache.capacity_of(edge).in_bytes for edge in ("", *cache.edge_capacity)):
        return None
    settings = replace(cache, min_uses=nginx.min_uses or 1, edge_min_uses=nginx.edge_min_uses)
    if cache.write_budget or max(map(settings.min_uses_of, nginx.edges)) == 1:
        return settings
    has_sizes = nginx.byte_hit_rate is not None
    misses = nginx.origin(has_sizes)
    if nginx.tiers:
        misses += nginx.tiers["edges"].origin(has_sizes)
    percent = float(f"{100 * nginx.written(has_sizes) / misses:.2g}") if misses else 100
    return replace(settings, write_budget=f"{max(percent, LEAST_BUDGET):g}%")
