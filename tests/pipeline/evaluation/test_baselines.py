from operators.records import Requests
from operators.settings import CacheSettings
from pipeline.evaluation.baselines import lru_served

REQUESTS = Requests.of(range(6), list("abaaab"), list("AAABBB"), size=7, part=[1, 1, 1, 1, 2, 1])


def test_each_edge_has_a_cache_of_its_own():
    assert lru_served([REQUESTS], CacheSettings(capacity="1")) == {"A": 0, "B": 1}


def test_parts_are_cached_singly_and_counted_in_bytes():
    assert lru_served([REQUESTS], CacheSettings(capacity="14B", parts=True)) == {"A": 7, "B": 0}
