"""What every policy must keep to. It is judged by its hits and writes alone, never by its word."""

import numpy as np
import pytest

from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.outcome import PolicyOptions
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.runs import run_policy
from pipeline.evaluation.workload import Workload

START, HOURS, ROWS, VIDEOS = 1_700_000_000, 48, 3000, 200
OPTIONS = PolicyOptions(scored_from=START + 12 * 3600, interval=3600, per_byte=True)
DEFAULT_SIZE = 700

random = np.random.default_rng(7)
TIME = START + np.sort(random.uniform(0, HOURS * 3600, ROWS))
SKEWED = random.zipf(1.2, ROWS) % VIDEOS
UNIFORM = random.integers(VIDEOS, size=ROWS)
# A tenth of the videos never give a size.
SIZE_OF = random.integers(100, 1000, VIDEOS) * (np.arange(VIDEOS) % 10 > 0)

every_policy = pytest.mark.parametrize("key", POLICIES)


@pytest.fixture(autouse=True)
def installed(key, monkeypatch):
    if not POLICIES[key].installed:
        pytest.skip(POLICIES[key].how_to_install)
    if key == "deepcache":
        monkeypatch.setattr("pipeline.evaluation.policies.deepcache.UPDATES", 10)


def run(key, video, capacity, size=0):
    requests = Requests.of(TIME, [f"v{number}" for number in video], size=size)
    workload = Workload.of([requests], DEFAULT_SIZE)
    cache = CacheSettings(capacity=capacity, delay=0, default_size=f"{DEFAULT_SIZE}B")
    [only] = run_policy(key, workload, ModelSettings(), [cache], OPTIONS)
    return only.edge, only.outcome


def least_room_needed(edge, outcome, space):
    """A hit proves that the video was held since its last request or write, whichever is later."""
    steps = []
    for row in np.flatnonzero(outcome.hit):
        writes = outcome.writes.time[outcome.writes.item == edge.item[row]]
        written = writes[writes < edge.time[row]].max()  # there is no hit without a write
        requested = edge.time[edge.previous[row]] if edge.previous[row] >= 0 else -np.inf
        steps += [(max(written, requested), space[row]), (edge.time[row], -space[row])]
    return np.cumsum([step for _, step in sorted(steps)]).max()


@every_policy
def test_never_holds_more_videos_than_fit(key):
    edge, outcome = run(key, SKEWED, "12")
    assert 6 < least_room_needed(edge, outcome, np.ones(ROWS)) <= 12


@every_policy
def test_never_holds_more_bytes_than_fit(key):
    capacity = 120_000 if key == "lirs" else 12_000  # LIRS takes no video over 1% of the cache
    video = SKEWED if key != "lirs" else np.arange(ROWS) % 7 * VIDEOS + UNIFORM
    edge, outcome = run(key, video, f"{capacity}B", SIZE_OF[video % VIDEOS])
    assert capacity / 4 < least_room_needed(edge, outcome, edge.size) <= capacity


@every_policy
def test_never_admits_a_video_larger_than_the_cache(key):
    favourite = SKEWED == 1
    edge, outcome = run(key, SKEWED, "100000B", np.where(favourite, 100_001, SIZE_OF[SKEWED]))
    assert edge.item[favourite][0] not in outcome.writes.item
    assert not outcome.hit[favourite].any()
    assert outcome.hit[~favourite].any()


# nginx serves its stored copy until it needs the room, whatever HRS decides.
@pytest.mark.parametrize("key", [key for key in POLICIES if not key.startswith(("hrs", "nginx"))])
def test_lets_go_of_a_video_that_outgrows_the_cache(key):
    favourite = np.flatnonzero(SKEWED == 1)
    size = np.zeros(ROWS, int)
    size[favourite[0]], size[favourite[200]] = 100, 100_001
    _, outcome = run(key, SKEWED, "100000B", size)
    assert outcome.hit[favourite[:200]].any()
    assert not outcome.hit[favourite[202:]].any()


@every_policy
def test_only_the_optima_beat_chance_on_random_requests(key):
    _, outcome = run(key, UNIFORM, "20")
    chance = 20 / VIDEOS
    luck = 4 * np.sqrt(chance * (1 - chance) / ROWS)
    assert (outcome.hit.mean() > chance + luck) == POLICIES[key].sees_future


@pytest.mark.parametrize("key", [key for key in POLICIES if not POLICIES[key].sees_future])
def test_another_future_changes_nothing_before_it(key):
    cut = 1900
    _, first = run(key, SKEWED, "12")
    _, second = run(key, np.concatenate([SKEWED[:cut], UNIFORM[cut:]]), "12")
    assert np.array_equal(first.hit[:cut], second.hit[:cut])
    written = [o.writes.item[o.writes.time < TIME[cut]].tolist() for o in (first, second)]
    assert written[0] == written[1]
