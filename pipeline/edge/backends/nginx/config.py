"""The configuration that `hrs edge --store proxy-cache` prints."""

import re
from pathlib import Path

import jinja2

from pipeline.edge.agent.client import AGENT
from pipeline.edge.backends.nginx.control import TOKEN_PREFIX, location
from pipeline.edge.backends.nginx.entries import STUB_VARY
from pipeline.edge.backends.nginx.site import NginxSite
from pipeline.edge.backends.nginx.zones import with_printed_sizes
from pipeline.edge.backends.origin import Origin
from pipeline.edge.validation import checked_bytes, checked_path, required
from pipeline.errors import HrsError

TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    trim_blocks=True,
    undefined=jinja2.StrictUndefined,
)
HLS_DIRECTIVES = "_HLS_[a-z_]+"  # such as _HLS_msn, which asks for a newer playlist


def additions(site: NginxSite) -> str:
    """Return the lines for an nginx that has a proxy_cache already."""
    return TEMPLATES.get_template("additions.conf.j2").render(_shared(site), origin=None)


def whole_server(site: NginxSite) -> str:
    settings = site.settings
    ca_file = checked_path("--origin-ca", settings.origin_ca)
    return TEMPLATES.get_template("server.conf.j2").render(
        _shared(site),
        zones=[with_printed_sizes(zone) for zone in site.zones],
        origin=Origin.parse(required("--origin", settings.origin), ca_file),
        listen=site.listen,
        min_free=settings.min_free and checked_bytes("--min-free", settings.min_free),
        ignore_query=settings.ignore_query,
        key_parameters=[*map(_literal, sorted(set(site.trace.part_query))), HLS_DIRECTIVES],
        slice_bytes=site.slice_bytes,
    )


def _literal(text: str) -> str:
    """Return a regular expression for `text` that is safe inside nginx's quotes."""
    return re.sub(rb"\W", lambda byte: b"\\x%02x" % byte[0][0], text.encode()).decode()


def _shared(site: NginxSite) -> dict[str, object]:
    settings = site.settings
    for name in settings.vary_headers:
        if not re.fullmatch(r"[\w-]+", name, re.ASCII):
            raise HrsError(f"--vary-headers has {name!r}, but expected letters, digits, - and _")
    return {
        "zones": site.zones,
        "location": location,
        "vary_headers": [name.lower() for name in settings.vary_headers],
        "removal_port": settings.removal_port,
        "access_log": site.access_log,
        "agent_dir": site.agent_dir,
        "agent": AGENT,
        "stub_vary": STUB_VARY,
        "token_prefix": TOKEN_PREFIX,
    }
