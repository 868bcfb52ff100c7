"""How the same total disk is best split between edges and their shields."""

from functools import partial

from msgspec.structs import replace

from operators.settings import CacheSettings
from pipeline.evaluation.experiment import Experiment
from pipeline.evaluation.process_pool import run_in_processes
from pipeline.evaluation.records import PolicyRow, Split
from pipeline.evaluation.sizing import capacity_text
from pipeline.evaluation.tuned_nginx import settings_of

SHIELD_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)


def splits_of(
    experiment: Experiment, cache: CacheSettings, rows: list[PolicyRow], of_bytes: bool
) -> list[Split]:
    """Run the policies of `rows`, with their settings, on each split.

    The caches of a tier get equal parts. An edge that has no shield keeps its capacity.
    """
    shielded = {edge for edges in cache.shields.values() for edge in edges}
    edges = [edge.name for edge in experiment.workload.edges if edge.name in shielded]
    amounts, in_bytes = zip(*map(cache.capacity_of, [*edges, *cache.shield]), strict=True)
    if len(set(in_bytes)) > 1:  # videos and bytes do not add up
        return []

    def each(share: float, caches: int) -> str:
        return capacity_text(max(round(share * sum(amounts) / caches), 1), in_bytes[0])

    def split_at(share: float) -> Split:
        edge, shield = each(1 - share, len(edges)), each(share, len(cache.shield))
        own = cache.edge_capacity | dict.fromkeys(edges, edge) | dict.fromkeys(cache.shield, shield)
        resized = replace(cache, edge_capacity=own)
        found = [experiment.row(row.policy, settings_of(row, resized)) for row in rows]
        return Split(
            shield_share=share,
            capacity=edge,
            shield_capacity=shield,
            origin={row.policy: row.origin(of_bytes) for row in found},
            edge_hit_rate={row.policy: row.tiers["edges"].rate(of_bytes) for row in found},
        )

    return run_in_processes([partial(split_at, share) for share in SHIELD_SHARES], experiment.jobs)
