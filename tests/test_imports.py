"""Imports run one way, and the job loads nothing that it does not need."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OUTSIDE_WORLD = ("confluent_kafka", "os", "pathlib", "socket", "time", "datetime")
CODE_CACHE = ROOT / "operators/model/compiled.py"  # which reads and writes files
# The packages and modules of `pipeline`, lowest first. Each may import only those of earlier lines.
LAYERS = (
    "errors",
    "common urls",
    "messages model_file",
    "kafka flow",
    "traces offline",
    "tailing synthetic",
    "edge evaluation explain",
    "job",
    "serve setup",
    "cli",
)
LAYER_OF = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}


def edge_packages(names):
    return tuple(f"operators.edges.{name}" for name in names.split())


def imports_of(folder):
    for path in set((ROOT / folder).rglob("*.py")) - {CODE_CACHE}:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("operators/model", ("operators", "bytewax")),
        ("operators", ("pipeline", "tests", "benchmarks", *OUTSIDE_WORLD)),
        ("operators/stream", ("operators.videos", "operators.edges")),
        ("operators/videos", ("operators.edges",)),
        ("operators/edges", ("operators.videos",)),
        ("operators/edges/cache_model", ("operators.edges",)),
        ("operators/edges/demand", edge_packages("whole parts output engine group")),
        ("operators/edges/whole", edge_packages("parts group")),
        ("operators/edges/parts", edge_packages("whole group")),
        ("operators/edges/output", edge_packages("whole parts group")),
        ("pipeline", ("tests", "benchmarks")),
        ("pipeline/urls", tuple(f"pipeline.{name}" for name in LAYER_OF.keys() - {"errors"})),
        ("pipeline/edge/agent", ("pipeline.edge.backends", "pipeline.kafka")),
        ("hrs_cache", ("pipeline", "operators")),
    ],
)
def test_imports_run_one_way(folder, forbidden):
    found = list(imports_of(folder))
    own = folder.replace("/", ".") + "."
    assert found
    others = [(file, f"{name}.") for file, name in found if not name.startswith(own)]
    assert not [i for i in others if i[1].startswith(tuple(f"{name}." for name in forbidden))]


def test_the_packages_of_pipeline_import_only_lower_layers():
    def package_of(path):
        return Path(path.relative_to(ROOT).parts[1]).stem

    assert set(map(package_of, ROOT.glob("pipeline/**/*.py"))) - {"__init__"} == LAYER_OF.keys()
    upward = [
        (path, name)
        for path, name in imports_of("pipeline")
        if name.startswith("pipeline.")
        and (imported := name.split(".")[1]) != package_of(path)
        and LAYER_OF[imported] >= LAYER_OF[package_of(path)]
    ]
    assert not upward


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("pipeline.cli.main", {"numpy", "bytewax", "confluent_kafka"}),
        ("pipeline.job.run", {"libcachesim", "torch", "matplotlib"}),
    ],
)
def test_heavy_and_optional_libraries_stay_unloaded(module, unwanted):
    script = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT).split()
    assert module in loaded
    assert not unwanted & set(loaded)
