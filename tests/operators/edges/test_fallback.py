"""Small forms of the traffic on which forecasts go wrong, beside plain nginx."""

import pytest

from benchmarks.hard_traffic import SHAPES, byte_hit_rates


@pytest.mark.parametrize(
    ("name", "capacity", "least_lead"),
    [
        ("near-live", "400MB", -1),
        ("time-shift", "4GB", -1),
        ("new-ids", "4GB", -2),
        ("one-address", "2GB", 4),
        ("premiere", "1GB", 2),
    ],
)
def test_hrs_keeps_up_with_lru_or_leads(name, capacity, least_lead):
    hrs, nginx = byte_hit_rates(SHAPES[name]._replace(capacity=capacity), scale=0.3)
    assert hrs - nginx > least_lead and nginx > 10


def test_live_channels_are_left_to_lru_while_films_on_the_same_disk_gain():
    hrs, nginx = byte_hit_rates(SHAPES["time-shift"]._replace(capacity="32GB"))
    assert hrs > nginx + 1
