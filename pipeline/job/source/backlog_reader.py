"""A second process that fetches and decodes requests while the job has a long backlog.

That is a quarter of the job's work, and a thread would hold the GIL for most of it. The process
owns no state: the job's positions move only with the batches that it takes. If the process fails,
the job's own consumer goes on from there, and reports the cause if it meets it too.

It reads only a topic of one partition. Several are kept in step by pausing those that run ahead,
which does not work when batches are read in advance. `--processes` shares those out instead.
"""

import contextlib
import logging
import math
import os
import pickle
import subprocess
import sys
import threading
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe
from queue import Empty, SimpleQueue
from typing import Any

from operators.stream.clock import FAR
from pipeline.common.cores import usable_cores
from pipeline.errors import HrsError
from pipeline.job.config import RunConfig
from pipeline.job.logs import set_up_logs
from pipeline.job.memory import tune_memory
from pipeline.job.source.decoding import RequestDecoder
from pipeline.kafka.consumer import BATCH_RECORDS, FETCH_SECONDS, Records, TopicReader
from pipeline.messages.decoded import DecodedRecords

# In records. The process takes a second or two to start, which only a long backlog repays.
START_LAG, STOP_LAG = 2_000_000, 20_000
BATCHES_AHEAD = 16  # requested in advance, so that the process works while the operators do
ANSWER_SECONDS = 10  # it sends even empty batches, so a longer silence means that it hangs

Batch = tuple[Records, DecodedRecords]

log = logging.getLogger(__name__)


class BacklogReader:
    """Starts and stops the process, and reads through it in place of `reader`."""

    def __init__(self, config: RunConfig, reader: TopicReader) -> None:
        self._config, self._reader = config, reader
        # A log's decoder learns as it reads, and other workers have a better use for the cores.
        self._is_allowed = not (config.job.topic or config.job.addresses) and usable_cores() > 1
        self._cleanup, self._was_started = contextlib.ExitStack(), False
        self._pipe: Connection | None = None
        self._answers: SimpleQueue[bytes] = SimpleQueue()
        self._is_reading = False

    def follow(self, lag: int) -> None:
        """Start or stop the process. One that has failed is not replaced in the same backlog."""
        if lag < STOP_LAG or len(self._reader.positions) > 1:
            self.close()
            self._was_started = False
        elif lag >= START_LAG and self._is_allowed and not self._was_started:
            self._was_started = True
            with contextlib.suppress(OSError):
                self._start()

    def read(self) -> Batch | None:
        """Return the next batch, without its values, or None if the process is not reading."""
        can_take_over = not self._answers.empty() and not self._reader.lost
        if not (self._pipe and (self._is_reading or can_take_over)):
            return None
        try:
            return self._next_batch(self._pipe)
        except (EOFError, OSError, Empty):
            log.info("the process that read the backlog has stopped: going on without it")
            self.close()
            return None

    def close(self) -> None:
        self._cleanup.close()
        self._pipe, self._is_reading = None, False

    def _start(self) -> None:
        theirs, ours = map(self._cleanup.enter_context, Pipe())
        # In a process group of its own it gets no Ctrl-C. It ends when the pipe closes.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
            pass_fds=[theirs.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            process_group=0,
        )
        theirs.close()
        self._pipe, self._answers = ours, SimpleQueue()
        receiver = threading.Thread(target=_receive, args=[ours, self._answers], daemon=True)
        receiver.start()
        for step in (receiver.join, process.wait, process.kill):
            self._cleanup.callback(step)
        ours.send(self._config)  # not as arguments, since it may hold secrets

    def _next_batch(self, pipe: Connection) -> Batch:
        reader = self._reader
        if not self._is_reading:
            self._next_answer()  # which says that it is ready
            self._is_reading = True
            log.debug("a second process reads the backlog")
            reader.fetch_only(())
            pipe.send((reader.positions, reader.limits))
            for _ in range(BATCHES_AHEAD):
                pipe.send("read")
        while True:
            pipe.send("read")
            positions, records, decoded = self._next_answer()
            reader.positions.update(positions)
            if len(records.offsets) or self._answers.empty():
                return records, decoded

    def _next_answer(self) -> Any:
        return pickle.loads(self._answers.get(timeout=ANSWER_SECONDS))


def _receive(pipe: Connection, answers: SimpleQueue[bytes]) -> None:
    with contextlib.suppress(EOFError, OSError):
        while True:
            answers.put(pipe.recv_bytes())
    answers.put(b"")  # which unpickles to an EOFError


def _serve(pipe: Connection) -> None:
    """Answer each request with a batch. A position that is gone is for the job to handle."""
    config = pipe.recv()
    set_up_logs(config.logs)
    tune_memory()
    os.nice(5)  # it works ahead, so the job should come first when cores are short
    decoder = RequestDecoder(config.cache.parts, config.cache.partial)
    reader = TopicReader(config.reading_kafka, config.topic, partitions=1, keys=False)
    reader.timestamps_until = math.inf
    decoder.decode(reader.read(0, 0))  # loads the machine code
    pipe.send("ready")
    reader.positions, reader.limits = pipe.recv()
    reader.fetch_only(reader.positions)
    while not reader.lost and pipe.recv():
        records = reader.read(BATCH_RECORDS, FETCH_SECONDS)
        decoded = decoder.decode(records)
        if len(decoded.requests):
            reader.timestamps_until = decoded.requests.time.max() + FAR  # as in `KafkaInput`
        pipe.send((reader.positions, replace(records, values=[]), decoded))


if __name__ == "__main__":
    with contextlib.suppress(EOFError, ConnectionError, HrsError):
        _serve(Connection(int(sys.argv[1])))
    os._exit(0)  # closing the consumer could take long, and there is nothing to save
