"""The sizing rule of docs/performance.md, against two runs that it was not made from."""

from msgspec.structs import replace

from benchmarks.speed.checkpoints import REQUESTS_PER_PAIR, run_job, write_trace
from benchmarks.speed.common import rate
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.requests import generate

PROCESS_BYTES, EDGE_BYTES, PAIR_BYTES, REQUESTS_PER_CORE = 2**30, 2 * 2**20, 200, 100_000
MANY_EDGES = 500


def measure(shape, folder):
    pairs = shape.requests // 3
    write_trace(folder / "deep.csv", pairs)
    yield checked(folder / "deep.csv", pairs, 5, pairs * REQUESTS_PER_PAIR)

    wide = replace(shape, requests=shape.requests // 2, videos=100_000, edges=MANY_EDGES, days=3)
    write_csv(generate(wide), folder / "wide.csv")
    seen = {pair for batch in generate(wide) for pair in zip(batch.video, batch.edge, strict=True)}
    yield checked(folder / "wide.csv", len(seen), MANY_EDGES, wide.requests)


def checked(trace, pairs, edges, requests):
    run = run_job(trace, "--state", trace.with_suffix(""))
    allowed = PROCESS_BYTES + EDGE_BYTES * edges + PAIR_BYTES * pairs
    return (
        f"{pairs / 1e6:.1f}M pairs at {edges} edges",
        f"{run.peak >> 20:,} MiB, {rate(requests / run.cpu)} per core",
        f"the rule allows {allowed >> 20:,} MiB, and {rate(REQUESTS_PER_CORE)}",
    )
