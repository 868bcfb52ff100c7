"""Edits to someone else's file. Each is marked, so that taking it out restores every byte."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from pipeline.errors import HrsError

BEGIN, END = "# BEGIN hrs setup", "# END hrs setup"
DISABLED = "#hrs setup# "
DISABLED_INLINE = "#hrs setup, with the line break# "
BLOCK = re.compile(rf"[ \t]*{BEGIN}\r?\n(.*?){END}\r?\n", re.DOTALL)
REST_OF_LINE = re.compile(r"[ \t]*(?:#[^\n]*)?\r?\n")


class Edit(NamedTuple):
    start: int
    end: int
    text: str


def read_exactly(path: Path) -> str:
    try:
        return path.read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise HrsError(f"cannot read {path}: {error.strerror}") from None


def without_edits(text: str) -> str:
    r"""
    >>> text = "a { b; c; }"
    >>> changed = edited(text, [insertion(text, 3, ["new;"]), disabling(text, 4, 6)])
    >>> "new;" in changed, without_edits(changed) == text
    (True, True)
    """
    text = BLOCK.sub("", text).replace(DISABLED, "")
    return re.sub(rf"{DISABLED_INLINE}(.*)\n", r"\1", text)


def insertions_in(text: str) -> list[Edit]:
    """Return the marked lines, at their offsets in the text without edits."""
    found = (
        (len(without_edits(text[: block.start()])), block[0]) for block in BLOCK.finditer(text)
    )
    return [Edit(at, at, lines) for at, lines in found]


def marked(lines: Sequence[str], indent: str = "", newline: str = "\n") -> str:
    return "".join(f"{indent}{line}{newline}" for line in (BEGIN, *lines, END))


def insertion(text: str, after: int, lines: Sequence[str], indent: str = "") -> Edit:
    """Insert lines after the `{`, `}` or `;` that ends at an offset."""
    at = rest.end() if (rest := REST_OF_LINE.match(text, after)) else after
    return Edit(at, at, marked(lines, indent, "\r\n" if "\r\n" in text else "\n"))


def disabling(text: str, start: int, end: int) -> Edit:
    """Make a comment of one directive, but not of what follows on its line."""
    if REST_OF_LINE.match(text, end):
        return Edit(start, start, DISABLED)
    return Edit(start, end, f"{DISABLED_INLINE}{text[start:end]}\n")


def edited(text: str, edits: Iterable[Edit]) -> str:
    """Insertions at one place keep their order."""
    for start, end, new in sorted(edits, key=lambda edit: edit.start)[::-1]:
        text = text[:start] + new + text[end:]
    return text
