from tests.support.own_server import own  # noqa: F401 (a fixture)
