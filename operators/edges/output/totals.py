"""The edges' totals since their first requests."""

from operators.edges.tables import Totals
from operators.model.arrays import Records
from operators.records import EdgeTotals

REPORTED = [*Totals.__annotations__, "used", "capacity", "in_bytes"]


def totals(edges: Records, names: list[str], watermark: float) -> list[EdgeTotals]:
    rows = zip(names, edges[REPORTED].tolist(), strict=True)
    return [
        EdgeTotals(name, watermark, **dict(zip(REPORTED, row, strict=True))) for name, row in rows
    ]
