"""A comparison's answer: whether the trace allows one, what it is, and what to do."""

from collections.abc import Sequence

from msgspec.structs import replace

from operators.settings import CacheSettings
from pipeline.evaluation import sentences, validity
from pipeline.evaluation.experiment import Experiment, OnProgress
from pipeline.evaluation.records import Comparison, Observed, Verdict
from pipeline.evaluation.savings import result_of, savings_of, target_of
from pipeline.evaluation.settings import CompareSettings
from pipeline.evaluation.tiers import splits_of
from pipeline.evaluation.workload import Workload
from pipeline.traces.diagnostics.report import Finding
from pipeline.traces.reader import LoggedHits


def verdict_of(
    experiment: Experiment,
    caches: list[CacheSettings],
    comparison: Comparison,
    settings: CompareSettings,
    findings: Sequence[Finding] = (),
    served: LoggedHits | None = None,
    on_progress: OnProgress = lambda label, done: None,
) -> Verdict:
    """Judge at the middle capacity, and name any other capacity where the result differs.

    `findings` are the reader's doubts about the log, and `served` is what its own cache did.
    """
    cache, observed = caches[(len(caches) - 1) // 2], _observed(served)
    verdict = Verdict(capacity=cache.capacity, currency=settings.currency, observed=observed)
    if causes := _why_cannot_tell(experiment.workload, cache, findings, settings):
        text = ["Cannot tell what HRS would save on this log.", *causes]
        return replace(verdict, result="cannot tell", text=text)
    too_short = validity.too_short(experiment.span, comparison.scored_requests)
    on_progress("Finding the capacity that nginx needs", 0)
    savings, target = savings_of(experiment, caches, comparison, settings, not too_short), None
    if (rate := settings.target_rate()) and not too_short:
        on_progress("Finding the capacities for --target-hit-rate", 0.3)
        target = target_of(rate, experiment, cache, comparison)
    saving = next((s for s in savings if s.capacity == cache.capacity), None)
    text, advice = [], []
    if doubt := too_short or (saving and _never_fills(experiment.workload, cache)):
        verdict = replace(verdict, result="too short" if saving else "not run")
        text = [f"This trace is too short to tell: {doubt}."]
    elif saving:
        verdict = replace(verdict, result=result_of(saving, comparison))
        said = sentences.Sentences(saving, comparison, cache)
        text, advice = said.facts(savings, settings.currency), list(said.advice())
        if cache.shield:
            on_progress("Splitting the disk between edges and shields", 0.6)
            rows = comparison.rows_of((saving.mode, saving.gains[0].against), cache.capacity)
            if splits := splits_of(experiment, cache, rows, comparison.of_bytes):
                verdict = replace(verdict, splits=splits)
                advice += [sentences.split_sentence(splits, saving.mode)]
    text += [] if saving else ["HRS was not run: add `hrs` to --policies to see what it saves."]
    text += [sentences.sample_sentence(comparison.sample)] if comparison.sample < 1 else []
    text += [sentences.target_sentence(target, comparison)] if target else []
    text += [sentences.real_rate_sentence(observed, comparison, cache.capacity)] if observed else []
    text += [finding.text for finding in findings]
    advice += sentences.missing_rivals(comparison)
    return replace(verdict, text=text + advice, advice=advice, savings=savings, target=target)


def _why_cannot_tell(
    workload: Workload, cache: CacheSettings, findings: Sequence[Finding], settings: CompareSettings
) -> list[str]:
    if causes := [finding.text for finding in findings if finding.blocks_verdict]:
        return causes
    sampled = None if settings.complete_log else validity.sampled(workload)
    cause = sampled or validity.no_repeats(workload) or validity.thin_sample(workload, cache)
    return [cause] if cause else []


def _never_fills(workload: Workload, cache: CacheSettings) -> str | None:
    rooms = ((edge, workload.scaled(cache).capacity_of(edge.name)) for edge in workload.edges)
    if all(edge.total(room.in_bytes) <= room.amount for edge, room in rooms):
        room = sentences.room_text(cache.capacity)
        return f"it never fills a cache of {room}, so no policy has to choose"
    return None


def _observed(served: LoggedHits | None) -> Observed | None:
    if not served:
        return None
    byte_hit_rate = served.hit_bytes / served.bytes if served.bytes else None
    return Observed(served.requests, served.hits / served.requests, byte_hit_rate)
