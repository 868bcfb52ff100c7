"""The files store's validated settings, and the nginx configuration made from them."""

from pathlib import Path

import jinja2

from pipeline.edge.backends.files.folders import StoreFolders
from pipeline.edge.backends.files.layout import UrlLayout
from pipeline.edge.backends.files.responses import CHECKED_HEADERS, UNSTORABLE
from pipeline.edge.backends.origin import Origin
from pipeline.edge.settings import MIN_FREE, EdgeSettings
from pipeline.edge.validation import (
    checked_address,
    checked_bytes,
    checked_path,
    refuse_min_uses,
    required,
)

CONFIG = jinja2.Template(
    Path(__file__).with_name("nginx.conf.j2").read_text(),
    trim_blocks=True,
    undefined=jinja2.StrictUndefined,
)
CORS_HEADERS = [
    f"Access-Control-{name}" for name in ("Allow-Origin", "Allow-Credentials", "Expose-Headers")
]


class FilesSite:
    def __init__(self, settings: EdgeSettings) -> None:
        refuse_min_uses(settings)
        self.settings = settings
        origin = required("--origin", settings.origin)
        cache_dir = required("--cache-dir", settings.cache_dir)
        self.origin = Origin.parse(origin, checked_path("--origin-ca", settings.origin_ca))
        self.layout = UrlLayout(settings.video_paths, settings.ignore_query)
        self.folders = StoreFolders(Path(checked_path("--cache-dir", cache_dir)))
        self.access_log = checked_path("--access-log", settings.access_log)
        self.holding_limit = checked_bytes("--holding-limit", settings.holding_limit)
        self.min_free = checked_bytes("--min-free", settings.min_free or MIN_FREE)
        self.download_limit = checked_bytes("--download-limit", settings.download_limit)
        self.listen = checked_address("--listen", settings.listen)

    def nginx_config(self) -> str:
        """Return what belongs in nginx's `http` block."""
        checked_headers = "|".join(
            "".join(f"$upstream_http_{name.replace('-', '_')}" for name in group)
            for group in CHECKED_HEADERS
        )
        cors = {name: name.lower().replace("-", "_") for name in CORS_HEADERS}
        return CONFIG.render(
            vars(self), checked_headers=checked_headers, unstorable=UNSTORABLE, cors_headers=cors
        )
