"""Users' regular expressions, with a time limit so that none can hang the reader."""

import functools
import re
from typing import Any

from pipeline.errors import HrsError

DIGITS = re.compile("[0-9]+")
MOST_DIGITS = 18  # that fit 64 bits
MOST_SECONDS = 0.25  # of processor time, for one text


class SlowPatternError(HrsError):
    """A pattern backtracks without end on some text."""


class GuardedPattern:
    """Has Python's syntax. `flag` names it in errors."""

    def __init__(self, text: str, flag: str) -> None:
        try:
            checked = re.compile(text)
        except (re.error, OverflowError, RecursionError) as error:
            raise HrsError(f"{flag} is not a regular expression: {error}") from None
        self.text, self.flag = text, flag
        self.group_count, self.group_names = checked.groups, checked.groupindex

    def search(self, text: str, start: int = 0) -> re.Match[str] | None:
        try:
            return self._compiled.search(text, start, timeout=MOST_SECONDS)
        except TimeoutError:
            raise SlowPatternError(
                f"{self.flag} takes too long on a text of {len(text)} characters. Avoid a "
                r"repeat inside a repeat: write (\w+) for ((\w+)+)."
            ) from None

    def number_in(self, text: str) -> tuple[int, int] | None:
        """Return the bounds of the whole run of digits in which the match's group starts.

        A group that is named `position` leaves out the digits before it.
        """
        if not (match := self.search(text)):
            return None
        start = match.start(match.lastindex or 0)
        runs = DIGITS.finditer(text, start if match.lastgroup == "position" else 0)
        spans = (run.span() for run in runs)
        return next(((a, b) for a, b in spans if a <= start < b and b - a <= MOST_DIGITS), None)

    def spans(self, text: str) -> list[tuple[int, int]]:
        """Return the bounds of each match's groups, or of the whole match if it has none."""
        spans: list[tuple[int, int]] = []
        start = 0
        while start <= len(text) and (match := self.search(text, start)):
            groups = [match.span(n + 1) for n in range(self.group_count) if match.start(n + 1) >= 0]
            for first, end in groups or [match.span()]:
                if not spans or first >= spans[-1][1]:  # not inside another group
                    spans.append((first, end))
            start = max(spans[-1][1], match.start() + 1)
        return spans

    @functools.cached_property
    def _compiled(self) -> Any:
        import regex  # unlike `re` it takes a timeout; most patterns are run by Arrow instead

        return regex.compile(self.text)
