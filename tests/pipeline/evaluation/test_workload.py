import pytest

from operators.records import Requests
from pipeline.errors import HrsError
from pipeline.evaluation.workload import Workload

TRACE = [
    Requests.of([1, 2, 3], ["z", "a", "a"], ["B", "B", "A"], size=[0, 5, 0]),
    Requests.of([4, 5], ["a", "n"], ["B", "C"], size=[99, 0], negative=True),
    Requests.of([6, 7, 8], ["a", "z", "a"], "B", size=[0, 7, 6]),
]


def test_a_size_is_the_last_that_a_request_gave_at_that_edge():
    at_a, at_b = Workload.of(TRACE, default_size=100).edges
    assert at_a.size.tolist() == [100]
    assert at_b.size.tolist() == [100, 5, 5, 7, 6]


def test_negative_events_are_not_requests_but_reach_hrs():
    workload = Workload.of(TRACE)
    assert workload.times.tolist() == [1, 2, 3, 6, 7, 8]
    assert [edge.name for edge in workload.edges] == ["A", "B"]
    again, given = Requests.concat(list(workload.batches())), Requests.concat(TRACE)
    assert all((vars(again)[name] == column).all() for name, column in vars(given).items())


def test_merged_edges_share_one_cache():
    [edge] = Workload.of(TRACE, merge_edges=True).edges
    assert edge.ids[edge.item].tolist() == list("zaaaza")
    assert edge.previous.tolist() == [-1, -1, 1, 2, 0, 3]


@pytest.mark.parametrize("batches", [[], [Requests.of()], TRACE[1:2]])
def test_a_trace_without_requests_is_refused(batches):
    with pytest.raises(HrsError, match="no requests"):
        Workload.of(batches)


def test_a_part_has_its_largest_size_and_a_row_without_one_is_no_request():
    rows = Requests.of(range(6), list("aababa"), part=[7, 7, 7, 0, 0, 8], size=[3, 9, 5, 0, 4, 0])
    workload = Workload.of([rows[:2], rows[2:]], default_size=100, parts=True)
    [edge] = workload.edges
    assert edge.item.tolist() == [0, 0, 1, 2, 3]
    assert edge.ids[edge.video_of].tolist() == list("abba")
    assert edge.size.tolist() == [9, 9, 5, 4, 100]
    assert sum(map(len, workload.batches())) == 6


def test_one_edge_can_be_scored_while_hrs_hears_of_all():
    workload = Workload.of(TRACE).only("A")
    assert [(edge.name, len(edge)) for edge in workload.edges] == [("A", 1)]
    assert sum(map(len, workload.batches())) == 8
