"""A comparison as one HTML page, with no script and nothing to fetch."""

from base64 import b64encode
from functools import partial
from importlib.resources import files

import jinja2

from pipeline.common.text import printable
from pipeline.evaluation import charts, summary
from pipeline.evaluation.records import Comparison


def report_page(comparison: Comparison, title: str) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["printable"] = printable
    environment.filters["data_url"] = _data_url
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        title=title,
        comparison=comparison,
        method=summary.method_of(comparison),
        headline=summary.headline(comparison),
        savings=summary.savings_table(comparison),
        tiers=summary.tier_tables(comparison),
        charts=charts,
        lead=summary.lead_table(comparison),
        notes=summary.notes_of(comparison),
        metrics=summary.metrics_of(comparison),
        period=charts.period_name(comparison),
        table_of=partial(summary.table_of, comparison),
        tables_of=partial(summary.tables_of, comparison),
    )


def _data_url(svg: str) -> str:
    """As images, the charts keep their ids and styles to themselves."""
    return "data:image/svg+xml;base64," + b64encode(svg.encode()).decode()
