import numpy as np
import pytest

from pipeline.errors import HrsError
from pipeline.evaluation.metrics import DAY, HOUR, Score, ScoredPeriod
from pipeline.evaluation.outcome import Outcome, Writes


def test_the_usual_warmup_is_seven_days_from_the_first_whole_hour():
    span = ScoredPeriod.of(np.array([5 * HOUR + 17, 8 * DAY, 400 * DAY], float))
    assert span.start == 5 * HOUR + 7 * DAY
    assert ((span.periods - span.start) / DAY).tolist() == [0, 392]


@pytest.mark.parametrize("days", [0, 0.001, 2, 7.1])
def test_a_short_trace_warms_up_on_half_of_its_requests(days):
    times = 1000 + np.linspace(0, days * DAY, 100)
    assert (times >= ScoredPeriod.of(times).start).sum() == (50 if days else 100)


def test_a_warmup_longer_than_the_trace_names_the_flag():
    with pytest.raises(HrsError, match=r"spans 2: give a shorter --warmup"):
        ScoredPeriod.of(np.array([0.0, 2 * DAY]), warmup=3 * DAY)


def test_figures_count_only_what_follows_the_warmup(edge_of):
    edge = edge_of("aabba", time=[10, 110, 120, 4000, 4010], size=[30, 0, 10, 0, 0])
    writes = Writes(
        *map(np.array, ([10.0, 120, 500], [0, 1, 0], [30, 10, 30], [True, False, True]))
    )
    outcome = Outcome(np.array([False, True, False, False, False]), writes)
    span = ScoredPeriod.of(edge.time, warmup=100)
    score = Score.of(edge, outcome, span, seconds=2)
    figures = Score.total([score, score]).figures(has_sizes=True, span=span)
    assert (score.requests.tolist(), score.hits.tolist()) == ([2, 2], [1, 0])
    assert (figures.requests, figures.hit_rate, figures.byte_hit_rate) == (8, 1 / 4, 30 / 80)
    assert (figures.origin_fetches_per_request, figures.writes_per_request) == (4 / 4, 2 / 4)
    assert (figures.origin_bytes_per_byte, figures.bytes_written_per_byte) == (80 / 80, 40 / 80)
    assert figures.seconds == 4
