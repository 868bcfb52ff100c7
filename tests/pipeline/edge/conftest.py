import pytest

from pipeline.edge.agent import agent, removal_worker
from tests.support.media import FFMPEG, make_media
from tests.support.nginx import NGINX, open_folder
from tests.support.origin import OriginServer


@pytest.fixture
def origin():
    with OriginServer() as server:
        yield server


@pytest.fixture
def folder():
    """A folder for nginx and its edge."""
    if not NGINX:
        pytest.skip("nginx is not installed")
    with open_folder() as path:
        yield path


@pytest.fixture(scope="session")
def media():
    """A folder of streams that nginx can read."""
    if not (NGINX and FFMPEG):
        pytest.skip("nginx or ffmpeg is not installed")
    with open_folder() as path:
        make_media(path)
        yield path


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(removal_worker, "CHECK_SECONDS", 0.1)
    monkeypatch.setattr(agent, "RETRY_SECONDS", 0.2)
