import pytest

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
