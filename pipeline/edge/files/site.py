"""An edge's settings, checked, and the nginx configuration that follows from them."""

import re
from pathlib import Path

import jinja2

from operators.settings import parse_capacity
from pipeline.edge.files.folders import Folders
from pipeline.edge.files.layout import Layout
from pipeline.edge.files.origin import JUDGED_HEADERS, UNSTORABLE, Origin
from pipeline.edge.settings import EdgeSettings
from pipeline.errors import HrsError

CONFIG = jinja2.Template(
    Path(__file__).with_name("nginx.conf.j2").read_text(),
    trim_blocks=True,
    undefined=jinja2.StrictUndefined,
)
LISTEN = re.compile(r"(?:(?:[\w.*-]+|\[[0-9a-fA-F:]+\]):)?\d{1,5}", re.ASCII)


class Site:
    def __init__(self, settings: EdgeSettings) -> None:
        self.settings = settings
        self.origin = Origin.parse(settings.origin, _path("--origin-ca", settings.origin_ca))
        self.layout = Layout(settings.video_paths, settings.ignore_query)
        self.folders = Folders(Path(_path("--cache-dir", settings.cache_dir)))
        self.access_log = _path("--access-log", settings.access_log)
        self.holding_limit = _bytes("--holding-limit", settings.holding_limit)
        self.min_free = _bytes("--min-free", settings.min_free)
        self.download_limit = _bytes("--download-limit", settings.download_limit)
        if not LISTEN.fullmatch(settings.listen):
            raise HrsError(f"--listen is {settings.listen!r}, but expected PORT or HOST:PORT")

    def nginx_config(self) -> str:
        """Return what belongs in nginx's `http` block."""
        judged = "|".join(
            "".join(f"$upstream_http_{name.replace('-', '_')}" for name in group)
            for group in JUDGED_HEADERS
        )
        return CONFIG.render(vars(self), judged=judged, unstorable=UNSTORABLE)


def _path(flag: str, text: str) -> str:
    """Return an absolute path that means the same between quotes in nginx's configuration."""
    if (
        not text
        or not text.isprintable()
        or re.search(r'["$\\]', path := str(Path(text).resolve()))
    ):
        raise HrsError(f'{flag} is {text!r}, but nginx needs a printable path without ", $ or \\')
    return path


def _bytes(flag: str, text: str) -> int:
    try:
        amount, in_bytes = parse_capacity(text)
    except ValueError:
        in_bytes = False
    if not in_bytes:
        raise HrsError(f"{flag} is {text!r}, but expected a size with its unit, such as 10GB")
    return amount
