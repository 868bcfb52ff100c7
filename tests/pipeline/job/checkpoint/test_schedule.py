from types import SimpleNamespace

import pytest

from pipeline.job.checkpoint import schedule
from pipeline.job.checkpoint.schedule import LEAST_LEFT, CheckpointSchedule, EarlyFlush, PauseTiming

GROUPS, ROWS, BATCH_SECONDS = 8, 25_000, 1.0


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(schedule, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize(("cost", "share"), [(0.5, 0.05), (4, 0.2), (60, 0.2)])
@pytest.mark.parametrize("saver", [0, 1])
def test_checkpoints_take_a_fifth_of_the_time_at_most(clock, cost, share, saver):
    pacer, saving, timing = CheckpointSchedule(0, interval=10), 0, PauseTiming(1, 0, 0)
    began = 0
    for _ in range(2000):
        pacer.resume(0)
        due = pacer.checkpoint_due()
        pacer.receive(timing)  # another process's timing comes after the decision
        clock.now = began = max(began + 10, clock.now)
        pacer.begin_epoch(began)
        clock.now += cost * due
        saving += cost * due
        pacer.spent(cost * due if saver == 0 else 0.01 * due)
        timing = PauseTiming(1, 0, cost * due if saver == 1 else 0)
    assert 0.6 * share < saving / clock.now < 1.05 * share


def test_processes_whose_epochs_drift_apart_are_brought_together(clock):
    """Bytewax ends an epoch at the first poll after its time, and the processes poll unalike."""
    pacers, polls, ends = (
        [CheckpointSchedule(p, interval=10) for p in (0, 1)],
        (0.01, 0.12),
        [0.0, 0.0],
    )
    gaps = []
    for _ in range(300):
        clock.now = resumed = max(ends)
        timings = [pacer.resume(pacer.waited()) for pacer in pacers]
        for process, pacer in enumerate(pacers):
            pacer.receive(timings[1 - process])
            clock.now = resumed
            while clock.now < ends[process] + 10:
                clock.now += pacer.pause() + polls[process]
            ends[process] = clock.now
            pacer.begin_epoch(clock.now)
        gaps.append(abs(ends[0] - ends[1]))
    assert 0.3 < max(gaps) < 0.8


def simulate(per_row, scanning=0.01, interval=10):
    """Return the longest writing left at a checkpoint, and the share of time spent on drafts."""
    clock, unsaved = SimpleNamespace(now=0.0), [0] * GROUPS
    ahead, longest, drafting = EarlyFlush(interval, lambda: clock.now), 0, 0

    def save(group):
        writing, unsaved[group] = unsaved[group] * per_row, 0
        clock.now += scanning + writing
        ahead.saved(group, scanning + writing, writing)
        return writing

    for batch in range(1, 20 * interval):
        for group in range(GROUPS):
            clock.now += BATCH_SECONDS / GROUPS
            unsaved[group] += ROWS
            ahead.add_rows(group, ROWS)
            if ahead.is_due(group):
                drafting += (scanning + save(group)) * (batch > interval)
        if batch % interval == 0:
            longest = max(longest, sum(map(save, range(GROUPS))))
    return longest, drafting / clock.now


@pytest.mark.parametrize("per_row", [5e-7, 1e-6, 2e-6])
def test_what_is_left_for_a_checkpoint_does_not_grow_with_the_disk_s_slowness(per_row):
    assert simulate(per_row)[0] < 1.5 * LEAST_LEFT < 10 * GROUPS * ROWS * per_row


def test_a_job_with_little_to_write_writes_at_checkpoints_only():
    assert simulate(1e-7)[1] == 0


def test_a_long_interval_leaves_more_for_its_checkpoint():
    left, drafting = simulate(1e-7, interval=100)
    assert left > 4 * LEAST_LEFT and drafting == 0


def test_drafts_leave_half_of_the_time_for_work_however_slow_they_are():
    assert 0.1 < simulate(2e-6, scanning=0.4)[1] < 0.5
