"""Stopping on SIGTERM or Ctrl-C."""

import logging
import os
import signal
import threading
from typing import NoReturn

STOP_SECONDS = 25
CRASHED = 70  # the exit status of a crash, or of a stop that was cut short

log = logging.getLogger(__name__)


def stop_on_signals() -> threading.Event:
    """Return an event that SIGTERM and Ctrl-C set.

    The process is ended by force STOP_SECONDS after that, or at a second Ctrl-C.
    """
    stop = threading.Event()
    # Python's handlers do not run while Bytewax waits for its peers, so a thread listens instead.
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)

    def wait_for(*numbers: int) -> None:
        while os.read(reading, 1)[0] not in numbers:
            pass

    def listen() -> None:
        wait_for(signal.SIGTERM, signal.SIGINT)
        stop.set()
        deadline = threading.Timer(STOP_SECONDS, _force_exit)
        deadline.daemon = True
        deadline.start()
        wait_for(signal.SIGINT)
        _force_exit()

    threading.Thread(target=listen, name="signals", daemon=True).start()
    return stop


def _force_exit() -> NoReturn:
    log.error("stopped without a last checkpoint; a restart resumes from the one before")
    os._exit(CRASHED)
