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
LOG_FORMAT = """log_format {name}
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
    '"$http_referer" "$http_user_agent" "$http_x_forwarded_for" "$http_range" '
    '$upstream_cache_status "$sent_http_content_range" length=$sent_http_content_length '
    'host="$http_host" at=$msec took=$request_time{fields}';"""


def additions(site: NginxSite) -> str:
    """Return the lines for an nginx that has a proxy_cache already."""
    shared = _shared(site, logs_key=site.settings.min_uses > 1)
    return TEMPLATES.get_template("additions.conf.j2").render(shared, origin=None)


def whole_server(site: NginxSite) -> str:
    settings = site.settings
    ca_file = checked_path("--origin-ca", settings.origin_ca)
    return TEMPLATES.get_template("server.conf.j2").render(
        _shared(site, logs_key=True),
        zones=[with_printed_sizes(zone) for zone in site.zones],
        origin=Origin.parse(required("--origin", settings.origin), ca_file),
        listen=site.listen,
        min_free=settings.min_free and checked_bytes("--min-free", settings.min_free),
        ignore_query=settings.ignore_query,
        key_parameters=[*map(_literal, sorted(set(site.trace.part_query))), HLS_DIRECTIVES],
    )


def _literal(text: str) -> str:
    """Return a regular expression for `text` that is safe inside nginx's quotes."""
    return re.sub(rb"\W", lambda byte: b"\\x%02x" % byte[0][0], text.encode()).decode()


def log_format(site: NginxSite, name: str, more: str = "") -> str:
    """Return the directive for the agent's log, with `more` at the end of its lines."""
    fields = ""
    for header in site.settings.vary_headers:
        if not re.fullmatch(r"[\w-]+", header, re.ASCII):
            raise HrsError(f"--vary-headers has {header!r}, but expected letters, digits, - and _")
        fields += f' {header}="$http_{header.replace("-", "_")}"'.lower()
    return LOG_FORMAT.format(name=name, fields=fields + more)


def _shared(site: NginxSite, logs_key: bool) -> dict[str, object]:
    settings = site.settings
    more = " slice=$hrs_slice" * bool(site.slice_bytes) + ' key="$hrs_cache_key"'
    return {
        "zones": site.zones,
        "location": location,
        "logs_key": logs_key,
        "log_format": log_format(site, "hrs_requests", more * logs_key),
        "min_uses": settings.min_uses,
        "slice_bytes": site.slice_bytes,
        "removal_port": settings.removal_port,
        "access_log": site.access_log,
        "agent_dir": site.agent_dir,
        "agent": AGENT,
        "stub_vary": STUB_VARY,
        "token_prefix": TOKEN_PREFIX,
    }
