import logging

import pytest

from operators.settings import CacheSettings
from pipeline.job import sizing


@pytest.mark.parametrize(("limit", "warns"), [("max", False), (str(2**30), True)])
def test_the_estimate_is_logged_with_a_warning_in_a_small_container(
    tmp_path, monkeypatch, caplog, limit, warns
):
    (tmp_path / "memory.max").write_text(f"{limit}\n")
    monkeypatch.setattr(sizing, "CONTAINER_LIMIT", tmp_path / "memory.max")
    cache = CacheSettings(capacity="2TB", partial=True, edge_capacity={"A": "4TB", "B": "4TB"})
    with caplog.at_level(logging.INFO):
        sizing.log_estimate(cache, processes=1, hosts=1)
    assert "1.49 GB of memory for 2 edges, and 232 MB for each further edge of 2" in caplog.text
    assert ("has only 1.07 GB" in caplog.text) == warns
