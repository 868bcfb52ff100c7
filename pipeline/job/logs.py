"""Log lines on standard error, plain or as JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

from pipeline.common.text import printable
from pipeline.job.settings import LogSettings

# A stream of bad records, or a long outage, must not flood the log.
BURST = 5
BURST_SECONDS = 30


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._bursts: dict[tuple[str, int], tuple[float, int]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        message = self.format(record)
        if record.levelno == logging.WARNING and not hasattr(record, "unlimited"):
            place = (record.pathname, record.lineno)
            began, count = self._bursts.get(place, (0.0, 0))
            if record.created - began > BURST_SECONDS:
                message += f" ({count - BURST} like it were not shown)" if count > BURST else ""
                began, count = record.created, 0
            self._bursts[place] = began, count + 1
            if count >= BURST:
                return
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level = record.levelname.lower()
        if self._as_json:
            line = json.dumps({"time": time, "level": level, "message": message})
        else:
            line = f"{time[:19]}Z {level}: {message if record.exc_info else printable(message)}"
        try:
            # Looked up each time, as a progress bar swaps it to keep itself below the log.
            print(line + "\n", end="", file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def set_up_logs(settings: LogSettings) -> None:
    for logger in map(logging.getLogger, ("operators", "pipeline")):
        logger.handlers = [_Handler(settings.log_format == "json")]
        logger.setLevel(settings.log_level.upper())
