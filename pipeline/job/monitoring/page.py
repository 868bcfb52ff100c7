"""The live page. `/` shows all edges, and `/?edge=NAME` one of them."""

import functools
import math
import time
from collections.abc import Callable
from http import HTTPStatus
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from operators.records import EdgeTotals
from operators.stream.schedule import DAY
from pipeline.common import units
from pipeline.common.metrics_server import HttpResponse, Page
from pipeline.common.text import printable
from pipeline.explain import text
from pipeline.explain.ranking import Ranking
from pipeline.job.monitoring import summary
from pipeline.job.monitoring.chart import Chart
from pipeline.job.monitoring.fleet import Figures, Fleet, Price, baseline_origin
from pipeline.job.monitoring.history import History, Point
from pipeline.job.monitoring.status import EdgeInput, JobStatus

if TYPE_CHECKING:
    from jinja2 import Template

EDGES_PER_PAGE, MAX_WARNINGS = 50, 8
CHART_POINTS, SPARKLINE_POINTS = 60, 24
# Apart from requests and name, each order puts the worst edges first.
ORDERS: dict[str, Callable[[EdgeTotals, EdgeInput], Any]] = {
    "requests": lambda t, _: (-t.requests, t.edge),
    "edge": lambda t, _: t.edge,
    "saved": lambda t, _: t.measured.saved / max(baseline_origin(t), 1),
    "real": lambda t, _: t.measured.logged_byte_hit_rate or 0,
    "rate": lambda t, _: t.bytes_hit / t.bytes_requested if t.bytes_requested else _hit_rate(t),
    "lru": lambda t, _: t.measured.lru_byte_hit_rate or 0,
    "disk": lambda t, _: -t.used / max(t.capacity, 1),
    "delay": lambda _, edge_input: -(edge_input.log_delay or 0),
    "late": lambda _, edge_input: -edge_input.late,
}


def pages(
    status: JobStatus, history: History, health_error: Callable[[], str | None], price: Price | None
) -> dict[str, Page]:
    def home(query: dict[str, str]) -> HttpResponse:
        edges, edge = {t.edge: t for t in status.active_edges()}, query.get("edge")
        if edge is None and len(edges) == 1:
            (edge,) = edges
        fleet = Fleet(status, price)
        whole = fleet.whole()
        if edge in edges:
            view = _one_edge(edges[edge], status, history, fleet)
        else:
            view = _all_edges(list(edges.values()), status, history, fleet, query)
        view["warnings"] = [n for n in fleet.notices(whole) if view["edge"] in (None, n.edge)]
        if edges and (view["edge"] is None or len(fleet.caches) == 1):
            view["shown"] = whole | view["shown"]
            view["bandwidth"] = status.bandwidth.latest(DAY)
        missing = None if edge in edges else edge
        page = _template().render(
            view, status=status, error=health_error(), missing=missing, edge_count=len(edges)
        )
        return HttpResponse(page, "text/html", HTTPStatus.NOT_FOUND if missing else HTTPStatus.OK)

    return {
        "/": home,
        "/refresh.js": lambda _: HttpResponse(_file("refresh.js"), "text/javascript"),
    }


def _one_edge(
    totals: EdgeTotals, status: JobStatus, history: History, fleet: Fleet
) -> dict[str, Any]:
    curve = history.curves([totals.edge], CHART_POINTS)[totals.edge]
    top_videos = status.top_videos.get(totals.edge)
    videos = Ranking(top_videos).listing(len(top_videos.videos), 0).top if top_videos else []
    return {"edge": totals.edge, "shown": _edge_row(totals, status, fleet, curve), "videos": videos}


def _all_edges(
    edges: list[EdgeTotals],
    status: JobStatus,
    history: History,
    fleet: Fleet,
    query: dict[str, str],
) -> dict[str, Any]:
    find, order = query.get("find", ""), query.get("order", "")
    order = order if order in ORDERS else next(iter(ORDERS))
    found = [t for t in edges if find.casefold() in t.edge.casefold()]
    found.sort(key=lambda t: ORDERS[order](t, status.input_of(t.edge)))
    last = max(math.ceil(len(found) / EDGES_PER_PAGE), 1)
    page = next((n for n in range(1, last + 1) if str(n) == query.get("page")), 1)
    listed = found[(page - 1) * EDGES_PER_PAGE :][:EDGES_PER_PAGE]
    curves = history.curves([t.edge for t in listed], SPARKLINE_POINTS)
    return {
        "edge": None,
        "shown": _details(edges, history.overall(CHART_POINTS)) if edges else None,
        "rows": {t.edge: _edge_row(t, status, fleet, curves[t.edge]) for t in listed},
        **{"find": find, "order": order, "page": page, "last_page": last, "found": len(found)},
    }


def _edge_row(totals: EdgeTotals, status: JobStatus, fleet: Fleet, curve: list[Point]) -> Figures:
    delay = status.input_of(totals.edge).log_delay
    return fleet.of(totals) | _details([totals], curve) | {"log_delay_seconds": delay}


def _details(edges: list[EdgeTotals], curve: list[Point]) -> Figures:
    """Return what the page shows of some edges, beyond the summary's figures."""
    decided = min(t.watermark for t in edges)
    alike = len({t.in_bytes for t in edges}) == 1
    return {
        "curve": curve,
        "decided": decided if math.isfinite(decided) else None,
        "lag": max(time.time() - decided, 0),
        "used": sum(t.used for t in edges),
        "capacity": sum(t.capacity for t in edges) if alike else 0,
        "in_bytes": edges[0].in_bytes,
    }


def _hit_rate(totals: EdgeTotals) -> float:
    return totals.hits / max(totals.requests, 1)


@functools.cache
def _template() -> "Template":
    from jinja2 import Environment  # only a job whose page is opened pays for it

    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "printable": printable,
        "count": "{:,}".format,
        "counted": units.counted,
        "percent": "{:.1%}".format,
        "bytes": summary.signed_size_text,
        "rate": summary.rate_text,
        "saving": summary.saving_text,
        "role": summary.role_text,
        "money": "{:,.2f}".format,
        "duration": units.duration_text,
        "time": units.time_text,
    }
    constants = {
        "text": text,
        "Chart": Chart,
        "style": _file("page.css"),
        "max_warnings": MAX_WARNINGS,
    }
    return environment.from_string(_file("page.html"), constants)


def _file(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
