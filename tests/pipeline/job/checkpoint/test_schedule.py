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


def simulate(per_row, scanning=0.01, interval=10, groups=GROUPS):
    """Return the longest writing at once, the share of time in early flushes, and their number."""
    clock, unsaved = SimpleNamespace(now=0.0), [0] * groups
    early, longest, flushes = EarlyFlush(interval, lambda: clock.now), 0, []

    def save(group):
        writing, unsaved[group] = unsaved[group] * per_row, 0
        clock.now += scanning + writing
        early.saved(group, scanning + writing, writing)
        return writing

    for epoch in range(11):
        if epoch == 1:  # the costs are known by now
            longest, flushes, began = 0, [], clock.now
        end = clock.now + interval
        while clock.now < end:
            for group in range(groups):
                clock.now += BATCH_SECONDS / groups
                unsaved[group] += ROWS * GROUPS / groups
                early.add_rows(group, ROWS * GROUPS // groups)
                if early.is_due(group, end - clock.now):
                    flushes.append(scanning + save(group))
        longest = max(longest, sum(map(save, range(groups))), *flushes)
    return longest, sum(flushes) / (clock.now - began), len(flushes) / 10


@pytest.mark.parametrize("groups", [1, GROUPS])
@pytest.mark.parametrize("per_row", [5e-7, 1e-6, 2e-6])
def test_what_is_written_at_once_does_not_grow_with_the_disk_s_slowness(per_row, groups):
    longest = simulate(per_row, groups=groups)[0]
    assert longest < 2 * LEAST_LEFT < 10 / BATCH_SECONDS * GROUPS * ROWS * per_row


def test_a_group_flushes_about_once_for_each_checkpoint():
    assert simulate(1e-6)[2] < 2 * GROUPS


def test_a_job_with_little_to_write_writes_at_checkpoints_only():
    assert simulate(5e-8)[1] == 0


def test_a_long_interval_leaves_more_for_its_checkpoint():
    left, flushing, _ = simulate(5e-8, interval=100)
    assert left > 3 * LEAST_LEFT and flushing == 0


def test_flushes_leave_half_of_the_time_for_work_however_slow_they_are():
    assert 0.1 < simulate(2e-6, scanning=0.4)[1] < 0.5
