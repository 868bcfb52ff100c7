"""The sink that collects the operators' reports, from every process, in `JobStatus`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from operators.edges.output.decisions import TopVideos
from operators.edges.output.savings import OriginTraffic
from operators.records import EdgeTotals, FoldedCount, Measured, Refit
from pipeline.job.monitoring.bandwidth import OriginBandwidth
from pipeline.job.monitoring.diagnosis import Diagnosis
from pipeline.job.monitoring.status import JobStatus, StoredState

COUNTS = ("refits", "failed_refits", "refit_seconds")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReportSink(FixedPartitionedSink[Any, StoredState]):
    """Has one partition, in the `first` process, so Bytewax sends all reports there."""

    status: JobStatus
    first: bool = True
    on_watermark: Callable[[float], None] = lambda _: None  # told how far the caches have come

    def list_parts(self) -> list[str]:
        return ["reports"] if self.first else []

    def build_part(
        self, step_id: str, for_part: str, resume_state: StoredState | None
    ) -> "_Reports":
        reports = _Reports(self.status, self.on_watermark)
        if resume_state:
            for name in COUNTS:
                setattr(self.status, name, resume_state["counts"][name])
            self.status.bandwidth = OriginBandwidth(**resume_state.get("bandwidth", {}))
            totals = list(map(_restored, resume_state["tallies"]))
            self.status.diagnoses = {edge.edge: Diagnosis(edge.edge, edge) for edge in totals}
            reports.write_batch(totals)
            reports.write_batch(
                [FoldedCount(*item) for item in resume_state.get("folded", {}).items()]
            )
        return reports


def _restored(stored: StoredState) -> EdgeTotals:
    """Drop the refit counts that format 1 kept per edge. Other unknown names are errors."""
    fields = {name: value for name, value in stored.items() if name not in COUNTS}
    fields["measured"] = Measured(**stored.get("measured", {}))
    return EdgeTotals(**fields)


@dataclass(frozen=True)
class _Reports(StatefulSinkPartition[Any, StoredState]):
    status: JobStatus
    on_watermark: Callable[[float], None]
    folded: dict[int, int] = field(default_factory=dict)  # by key group
    duplicates: dict[int, dict[str, int]] = field(default_factory=dict)  # likewise; sent at a start

    def write_batch(self, reports: list[Any]) -> None:
        status = self.status
        for report in reports:
            match report:
                case EdgeTotals():
                    self._diagnose(report)
                    status.totals[report.edge] = report
                    self.on_watermark(report.watermark)
                case FoldedCount():
                    self.folded[report.group] = report.rows
                    self._count_duplicates(report)
                case TopVideos():
                    status.top_videos[report.edge] = report
                case OriginTraffic():
                    status.bandwidth.add(report)
                case Refit():
                    self._count(report)
        status.folded = sum(self.folded.values())

    def snapshot(self) -> StoredState:
        return {
            "counts": {name: getattr(self.status, name) for name in COUNTS},
            "tallies": [
                vars(edge) | {"measured": edge.measured._asdict()}
                for edge in self.status.totals.values()
            ],
            "folded": dict(self.folded),
            "bandwidth": self.status.bandwidth.snapshot(),
        }

    def _count_duplicates(self, report: FoldedCount) -> None:
        before, counts = self.duplicates.get(report.group, {}), self.status.duplicates
        self.duplicates[report.group] = dict(report.duplicates)
        for edge, count in report.duplicates.items():
            if edge not in counts:
                log.warning("edge %r has sent records twice, and the copies are dropped", edge)
            counts[edge] = counts.get(edge, 0) + count - before.get(edge, 0)

    def _diagnose(self, totals: EdgeTotals) -> None:
        diagnoses, edge = self.status.diagnoses, totals.edge
        if edge not in diagnoses:
            diagnoses[edge] = Diagnosis(edge)
        diagnoses[edge].update(totals, self.status.input_of(edge))

    def _count(self, refit: Refit) -> None:
        self.status.refits += 1
        self.status.refit_seconds += refit.seconds
        log.debug("refitted %s in %.3f s", refit.subject, refit.seconds)
        if refit.failure:
            self.status.failed_refits += 1
            log.warning("%s keeps its old parameters: %s", refit.subject, refit.failure)
