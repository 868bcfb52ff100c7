import pytest

from pipeline.edge.agent import agent, removal_worker


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(removal_worker, "CHECK_SECONDS", 0.1)
    monkeypatch.setattr(agent, "RETRY_SECONDS", 0.2)
