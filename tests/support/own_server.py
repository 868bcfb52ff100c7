"""An operator's own nginx in a folder, which `hrs setup` is then run on."""

import contextlib
import tomllib

import pytest
from click.testing import CliRunner

from pipeline.cli.main import hrs
from tests.support.kafka_server import free_port
from tests.support.nginx import NGINX, open_folder, request, running_nginx
from tests.support.origin import OriginServer

ZONE = "proxy_cache_path {folder}/cache levels=1:2 keys_zone=video:1m max_size=120m inactive=30d;"


class AnyFiles:
    """For `OriginServer`: every path exists. A file under /files/ is large."""

    def get(self, target, _):
        path = target.partition("?")[0]
        return path.encode().ljust(40_000 if "/files/" in path or "seg_" in path else 3000, b".")


class OwnServer:
    """`http` may use {folder}, {listen}, {origin} and {zone}. Other braces are nginx's."""

    def __init__(self, folder, origin, http):
        self.folder, self.port, self.removal_port = folder, free_port(), free_port()
        self.conf, self.config = folder / "nginx.conf", folder / "hrs/hrs.toml"
        self.log = folder / "hrs/log/access.log"
        self._values = {"zone": ZONE, "folder": folder, "origin": origin.url}
        self._values["listen"] = f"listen 127.0.0.1:{self.port};"
        self.http = self.filled(http)

    def filled(self, text):
        for name, value in self._values.items():
            text = text.replace(f"{{{name}}}", str(value))
        return text

    @contextlib.contextmanager
    def running(self):
        with running_nginx(self.folder, f"proxy_cache_valid 200 206 1h;\n{self.http}", self.port):
            yield self

    def get(self, target, **headers):
        with request(self.port, target, **headers) as response:
            assert response.status in (200, 206), target
            return response.read()

    def setup(self, *flags, status=0):
        places = "--nginx-conf", self.conf, "--output", self.config.parent
        port = () if "--undo" in flags else ("--removal-port", self.removal_port)
        return run_hrs("setup", *places, *port, *flags, status=status)

    def hrs(self, *words, status=0):
        return run_hrs(*words, "--config", self.config, status=status)

    @property
    def settings(self):
        return tomllib.loads(self.config.read_text())


def run_hrs(*words, status=0):
    """Return what it prints, with wrapped lines joined."""
    result = CliRunner().invoke(hrs, [*map(str, words)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output.replace("\n" + " " * 15, " ")


@pytest.fixture
def own():
    """Makes an `OwnServer` from its http block."""
    if not NGINX:
        pytest.skip("nginx is not installed")
    with open_folder() as folder, OriginServer(AnyFiles()) as origin:
        yield lambda http: OwnServer(folder, origin, http)
