"""One test for each numbered assumption in pipeline/job/bytewax_internals.py."""

import contextlib
import json
import sqlite3
import subprocess
import sys
from datetime import timedelta

import bytewax.operators as op
import pytest
from bytewax.dataflow import Dataflow
from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import run_main

from pipeline.errors import HrsError
from pipeline.job import bytewax_internals as internals
from tests.support.kafka_server import free_port


class Counter(FixedPartitionedSource, StatefulSourcePartition):
    """Counts to `end`, one number in each epoch."""

    def __init__(self, end, on_poll=lambda _: None):
        self.end, self.on_poll = end, on_poll

    def list_parts(self):
        return ["only"]

    def build_part(self, step_id, for_part, resume_state):
        self.count, self.epoch = resume_state or 0, internals.EpochCounter()
        return self

    def next_batch(self):
        if not self.epoch.enter():
            return []
        self.on_poll(self.epoch)
        if self.count == self.end:
            raise StopIteration
        self.count += 1
        return [("0", self.count)]

    def snapshot(self):
        self.epoch.end()
        return self.count


def add_up(folder, source, sink=None):
    flow, sums = Dataflow("f"), []
    totals = op.stateful_map("sum", op.input("in", flow, source), lambda s, n: ((s or 0) + n,) * 2)
    op.output("out", totals, sink or internals.ProcessSink(0, sums.append))
    run_main(flow, epoch_interval=timedelta(seconds=0.01), recovery_config=RecoveryConfig(folder))
    return sums


def loaded(snapshots):
    return sorted(value for keys in snapshots.values() for _, value in internals.loaded(keys))


def test_another_version_is_refused(monkeypatch):
    internals.check_version()
    monkeypatch.setattr(internals, "VERSION", "0.20.0")
    with pytest.raises(HrsError, match=r"needs Bytewax 0\.20\.0, not 0\.21\.1"):
        internals.check_version()


def test_1_snapshots_move_from_one_database_to_a_new_one(tmp_path):
    init_db_dir(tmp_path, 1)
    assert add_up(tmp_path, Counter(3)) == [1, 3, 6]
    with contextlib.closing(sqlite3.connect(tmp_path / internals.DATABASE)) as database:
        snapshots = internals.read_snapshots(database)
    assert add_up(internals.RecoveryDatabase(tmp_path / "new", snapshots).folder, Counter(4)) == [
        10
    ]


def test_2_3_and_9_the_unlinked_database_has_all_of_an_epoch_at_the_next_poll(tmp_path):
    database, found = internals.RecoveryDatabase(tmp_path / "running", {}), []

    def on_poll(epoch):
        if epoch.is_first:
            database.unlink()
        else:
            found.append(loaded(database.read(epoch)))

    add_up(database.folder, Counter(4, on_poll))
    assert found == [[1, 1], [2, 3], [3, 6], [4, 10]]
    assert not database.folder.exists()


def test_10_snapshots_are_found_by_their_step_and_can_be_rewritten(tmp_path):
    database = internals.RecoveryDatabase(tmp_path / "first", {})
    add_up(database.folder, Counter(3))
    snapshots, step = database.read(), internals.stored_step_id("f", "in")
    assert internals.stored_step_id("f", "out") not in snapshots  # whose snapshot is None
    snapshots[step] = internals.rescaled(lambda s: {"only": s["only"] - 1}, snapshots[step])
    database = internals.RecoveryDatabase(tmp_path / "second", snapshots)
    assert add_up(database.folder, Counter(3)) == [6 + 3]


FLOW = """
import json, os, socket
import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource
from pipeline.job.bytewax_internals import *

addresses, process = launcher_cluster()
tune = ClusterTuning(addresses)

def say(**fields):
    print(json.dumps(fields), flush=True)

def timeouts():
    for name in os.listdir("/dev/fd"):
        if Path("/dev/fd", name).is_socket():
            with socket.socket(fileno=os.dup(int(name))) as s:
                if s.family == socket.AF_INET:
                    yield s.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT)

def on_connected():
    before = [*{*timeouts()}]
    tune()
    say(addresses=addresses, before=before, after=[*{*timeouts()}])

def locate(state, key):
    say(key=key)
    return None, key

flow = Dataflow("f")
keys = [placed_key(group, group // 6, 2) for group in range(12)]
items = op.stateful_map("where", op.input("in", flow, TestingSource(zip(keys, keys))), locate)
routed = op.map("route", items, lambda item: (str(group_of(item[0]) % 2), item[0]))
op.output("out", routed, ProcessSink(process, lambda key: say(received=key), on_connected))
"""


def start_cluster(folder, flow):
    (folder / "flow.py").write_text(flow)
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    command = [sys.executable, "-m", "bytewax.run", "flow", "-a", ";".join(addresses), "-i"]
    options = {"cwd": folder, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return addresses, [subprocess.Popen([*command, number], **options) for number in "01"]


def test_4_5_6_and_8_in_two_processes(tmp_path):
    addresses, processes = start_cluster(tmp_path, FLOW)
    for number, process in enumerate(processes):
        output, errors = process.communicate(timeout=120)
        assert process.returncode == 0, errors
        lines = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
        groups = {
            name: sorted(internals.group_of(line[name]) for line in lines if name in line)
            for name in ("key", "received")
        }
        assert groups["key"] == [*range(6 * number, 6 * number + 6)]
        assert groups["received"] == [*range(number, 12, 2)]
        assert {"addresses": addresses, "before": [0], "after": [30_000]} in lines


@pytest.mark.parametrize(("wrap", "times"), [("", 2), ("Pickled", 1)])
def test_11_an_item_is_pickled_twice_unless_it_is_wrapped(tmp_path, wrap, times):
    flow = (
        FLOW.partition("keys = ")[0]
        + f"""
class Item:
    def __reduce__(self):
        say(pickled=True)
        return str, ("arrived",)

source = op.input("in", flow, TestingSource([0]))
items = op.map("wrap", source, lambda _: (str(1 - process), {wrap}(Item())))
op.output("out", items, ProcessSink(process, lambda item: say(received=item)))
"""
    )
    _, processes = start_cluster(tmp_path, flow)
    output = "".join(process.communicate(timeout=120)[0] for process in processes)
    assert (output.count("pickled"), output.count("arrived")) == (times, 1)


def test_12_the_main_thread_sleeps_until_the_end_and_still_handles_signals(tmp_path):
    flow = (
        FLOW.partition("keys = ")[0]
        + """
handled = threading.Event()
signal.signal(signal.SIGTERM, lambda *_: handled.set())

def look(_):
    while sys._current_frames()[threading.main_thread().ident].f_code.co_name != "_sleep":
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGTERM)
    say(handled=handled.wait(60))

items = op.map("route", op.input("in", flow, TestingSource([0])), lambda _: ("1", None))
op.output("out", items, ProcessSink(process, look, tune))
"""
    )
    _, processes = start_cluster(tmp_path, flow)
    assert '{"handled": true}' in "".join(each.communicate(timeout=120)[0] for each in processes)
    assert [each.returncode for each in processes] == [0, 0]


@pytest.mark.parametrize("processes", [1, 2, 3, 20])
def test_5_each_process_offers_the_partition_of_its_number(processes):
    offered = [internals.own_partitions(process, processes, 16) for process in range(processes)]
    names = sorted(name for own in offered for name in own)
    assert names == sorted(map(str, range(max(processes, 16))))
    assert all(names[process] in own for process, own in enumerate(offered))


def test_5_a_stored_partition_that_is_not_offered_is_an_error(tmp_path):
    init_db_dir(tmp_path, 1)
    add_up(tmp_path, Counter(1))
    with pytest.raises(RuntimeError, match="not in this worker's routing map"):
        add_up(tmp_path, Counter(2), internals.ProcessSink(1, print))


def test_7_a_failing_database_is_known_by_its_text(tmp_path):
    init_db_dir(tmp_path, 1)
    with contextlib.closing(sqlite3.connect(tmp_path / internals.DATABASE)) as database:
        database.execute(
            "CREATE TRIGGER t BEFORE INSERT ON snaps BEGIN SELECT raise(FAIL, ''); END"
        )
    with pytest.raises(RuntimeError) as raised:
        add_up(tmp_path, Counter(1))
    assert internals.is_database_failure(raised.value)


def test_7_a_lost_peer_is_known_by_its_text(tmp_path):
    endless = FLOW.replace("zip(keys, keys)", "itertools.cycle(zip(keys, keys))")
    _, (survivor, victim) = start_cluster(tmp_path, endless.replace("say(key=key)", "pass"))
    with survivor, victim:
        try:
            assert any("received" in line for line in victim.stdout)
            victim.kill()
            # The C library may add lines of its own, as threads end with the process.
            error = survivor.communicate(timeout=120)[1].rpartition("Traceback")[2]
        finally:
            survivor.kill()
    assert internals.is_lost_peer(RuntimeError(error))
