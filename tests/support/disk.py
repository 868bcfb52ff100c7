"""An edge's disk under --parts, in plain Python: it obeys changes and stores what viewers fetch."""

from collections import Counter, defaultdict

from tests.support.streams import changes


def play_parts(requests, messages, capacity, delay=5):
    """Return one edge's totals, and its disk at the end. Check that it never overflows."""
    pending, disk, misses, total = changes(messages)[::-1], {}, defaultdict(list), Counter()

    def obey(change):
        for video in change["evict"]:
            del disk[video]
        for video in change["admit"]:
            assert video not in disk
            disk[video] = {p: size for at, p, size in misses[video] if at >= change["time"] - 60}
            total["bytes_written"] += sum(disk[video].values())

    columns = requests.time, requests.video, requests.part, requests.size
    for time, video, part, size in zip(*(column.tolist() for column in columns), strict=True):
        while pending and pending[-1]["time"] + delay < time:
            obey(pending.pop())
        total.update(requests=1, bytes_requested=size)
        if part in disk.get(video, ()):
            total.update(hits=1, bytes_hit=size)
            continue
        misses[video] = [m for m in misses[video] if m[0] > time - 100] + [(time, part, size)]
        if video in disk:
            disk[video][part] = size
            total["bytes_written"] += size
        used = sum(sum(parts.values()) for parts in disk.values())
        if used > capacity:
            recent = (m for own in misses.values() for m in own if m[0] >= time - delay - 1)
            assert used <= capacity + sum(size for *_, size in recent)
    while pending:
        obey(pending.pop())
    return total, disk
