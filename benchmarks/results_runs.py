"""The runs behind docs/results.md. Each is kept on disk until its trace or its code changes."""

import importlib.metadata
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click
import msgspec
import xxhash

from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.comparison import compare_policies
from pipeline.evaluation.metrics import Figures, Score, Span
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.runs import hrs_moves
from pipeline.evaluation.scorer import play
from pipeline.evaluation.settings import CompareSettings
from pipeline.evaluation.workload import Workload
from pipeline.traces.reader import Trace

Results = dict[int, Figures]  # by size, or by delay

ROOT = Path(__file__).parent.parent
DELAYS = (1, 5, 60)
SCORING = [f"pipeline/evaluation/{name}.py" for name in ("workload", "scorer", "metrics", "runs")]
POLICY_FILE = "pipeline/evaluation/policies/{}.py"
BASELINE_CODE = [*SCORING, *map(POLICY_FILE.format, ["heap", "classic", "intervals"])]
HRS_CODE = [*SCORING, "operators/**/*.py", "pipeline/flow.py", "pipeline/offline.py"]


class Runs:
    """Measurements on one trace, made when they are first asked for."""

    def __init__(self, path: Path, sizes: list[int], scratch: Path) -> None:
        self.name, self.sizes, self._scratch = path.name.split(".")[0], sizes, scratch
        self.workload = Workload.of(Trace([path]))
        self.span = Span.of(self.workload.times)
        self._baseline_key = _digest([path, *_files(BASELINE_CODE)])
        self._hrs_key = _digest([path, *_files(HRS_CODE)])
        self._rehearsed: set[str] = set()

    def policy(self, key: str, size: int) -> Figures:
        if POLICIES[key].is_hrs:
            return self.hrs(size, model="pooled" if key == "hrs" else "paper")
        package = POLICIES[key].package
        version = importlib.metadata.version(package) if package else ""

        def measure() -> Results:
            caches = [CacheSettings(capacity=str(size)) for size in self.sizes]
            settings = CompareSettings(policies=(key,))
            rows = compare_policies(self.workload, ModelSettings(), caches, settings).rows
            if len(rows) < len(caches):
                raise click.ClickException(f"{key} cannot run at every one of these sizes")
            return {int(row.capacity): row for row in rows}

        own_code = _digest([ROOT / POLICY_FILE.format(POLICIES[key].function.split(".")[0])])
        identity = [self._baseline_key, own_code, key, version, self.sizes]
        return self._kept(key, identity, measure)[size]

    def hrs(self, size: int, delay: int = 5, **settings: Any) -> Figures:
        """Measure HRS with some settings changed. One run's decisions serve every delay."""
        model = msgspec.convert(settings, ModelSettings)
        cache = msgspec.convert(settings | {"capacity": str(size)}, CacheSettings)

        def measure() -> Results:
            if model.model not in self._rehearsed:  # keep compiling out of the timing
                self._rehearsed.add(model.model)
                hrs_moves(self.workload.head(3000), model, cache)
            started = time.process_time()
            moves = hrs_moves(self.workload, model, cache)
            seconds = time.process_time() - started

            def figures(delay: int) -> Figures:
                outcomes = [
                    (edge, play(edge, moves[edge.name], cache.capacity_of(edge.name), delay))
                    for edge in self.workload.edges
                ]
                total = Score.total([Score.of(*outcome, self.span) for outcome in outcomes])
                return msgspec.structs.replace(total.figures(has_sizes=False), seconds=seconds)

            return {delay: figures(delay) for delay in DELAYS}

        label, identity = f"hrs {size} {settings}", [self._hrs_key, model, cache]
        return self._kept(label, identity, measure)[delay]

    def _kept(self, label: str, identity: object, measure: Callable[[], Results]) -> Results:
        name = xxhash.xxh3_128_hexdigest(msgspec.json.encode(identity))
        path = self._scratch / f"{name}.json"
        if not path.exists():
            click.echo(f"{self.name}: {label}", err=True)
            result = msgspec.json.encode(measure())
            self._scratch.mkdir(parents=True, exist_ok=True)
            path.write_bytes(result)
        return msgspec.json.decode(path.read_bytes(), type=Results)


def _files(patterns: list[str]) -> list[Path]:
    return [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]


def _digest(paths: Iterable[Path]) -> str:
    digest = xxhash.xxh3_128()
    for path in paths:
        with path.open("rb") as file:
            while chunk := file.read(1 << 20):
                digest.update(chunk)
    return digest.hexdigest()
