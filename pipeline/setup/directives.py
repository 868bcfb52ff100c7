"""nginx's configuration as a tree of directives, with includes in place, and without our edits.

Parsers such as crossplane give only a directive's line, and an exact edit needs its offsets.
"""

import glob
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import HrsError
from pipeline.setup.edits import insertions_in, read_exactly, without_edits

TOKEN = re.compile(
    r"""(?:[ \t\r\n]+|\#[^\n]*)*+ (?P<token>
        [;{}] | "(?:[^"\\]|\\.)*+" | '(?:[^'\\]|\\.)*+'
        | (?!["'])(?:\\.|\$\{|[^ \t\r\n;{\\])++ | \Z )""",
    re.VERBOSE | re.DOTALL,
)
# Lua's braces, and the strings and comments in which they do not count.
LUA = re.compile(
    r"""\[(=*)\[.*?\]\1\]|--(?!\[=*\[)[^\n]*|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|[{}]""",
    re.DOTALL,
)
ESCAPES = {"t": "\t", "r": "\r", "n": "\n", '"': '"', "'": "'", "\\": "\\"}
SCOPES = ("", "http", "server", "location", "if")  # other blocks hold data, or are not about HTTP
SIZE = re.compile(r"(\d+)([kmg]?)", re.IGNORECASE)


class Source:
    """A file's text without our edits, and the lines that those had inserted."""

    def __init__(self, path: Path) -> None:
        whole = read_exactly(path)
        self.path, self.text, self.insertions = path, without_edits(whole), insertions_in(whole)

    def place(self, offset: int) -> str:
        inserted = (edit.text for edit in self.insertions if edit.start <= offset)
        line = "".join([self.text[:offset], *inserted]).count("\n") + 1
        return f"{self.path}:{line}"


@dataclass(eq=False)
class Directive:
    """Offsets are into the text of `source`. The root is a block with no name."""

    name: str
    args: list[str]
    source: Source = field(repr=False)
    start: int = 0
    head_end: int = 0  # after its `{` or `;`
    end: int = 0  # after its `}` or `;`
    last_end: int = 0  # of a block: after the last directive that it has in its own file
    parent: "Directive | None" = field(default=None, repr=False)
    children: list["Directive"] = field(default_factory=list, repr=False)

    def __str__(self) -> str:
        return f"{' '.join([self.name, *self.args])} ({self.place})"

    @property
    def place(self) -> str:
        return self.source.place(self.start)

    @property
    def file(self) -> Path:
        return self.source.path

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    @property
    def indent(self) -> str:
        line = self.source.text[: self.start].rpartition("\n")[2]
        return line[: len(line) - len(line.lstrip())]

    def own(self, name: str) -> list["Directive"]:
        return [child for child in self.children if child.name == name]

    def inherited(self, name: str) -> list["Directive"]:
        """Return the directives of the nearest level that has any, as nginx merges them."""
        return self.own(name) or (self.parent.inherited(name) if self.parent else [])

    def value(self, name: str, default: str = "") -> str:
        found = self.inherited(name)
        return found[-1].args[0] if found and found[-1].args else default

    def enclosing(self, name: str) -> "Directive | None":
        """Return this block or the nearest around it that has a name."""
        return self if self.name == name else self.parent and self.parent.enclosing(name)

    def walk(self) -> Iterator["Directive"]:
        for child in self.children:
            yield child
            if child.name in SCOPES:
                yield from child.walk()

    def size(self, text: str) -> int:
        """Read one of its arguments as bytes."""
        if not (found := SIZE.fullmatch(text)):
            raise HrsError(f"{self.place}: {text!r} is not a size, such as 120m")
        return int(found[1]) << 10 * " kmg".index(found[2].lower())


class Configuration:
    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        self.sources: dict[Path, Source] = {}  # by real path
        self.root = Directive("", [], Source(path))
        self._read(path, self.root, ())

    def _read(self, path: Path, parent: Directive, includers: tuple[Path, ...]) -> None:
        path = path.resolve()
        if path in includers:
            raise HrsError(f"{path} includes itself")
        if path not in self.sources:
            self.sources[path] = Source(path)
        source, block, at = self.sources[path], parent, 0
        while True:
            new = Directive("", [], source, parent=block)
            mark, at = _read_words(new, at)
            if mark == "" and block is parent:
                return
            if mark == "}" and block is not parent:
                block.end = at
                block = block.parent or parent
            elif mark not in (";", "{"):
                raise HrsError(f"{new.place}: unexpected {mark or 'end of file'}")
            elif new.name == "include" and block.name in SCOPES:
                for included in self._included(new):
                    self._read(included, block, (*includers, path))
            else:
                block.children.append(new)
                if new.name.endswith("_by_lua_block"):
                    new.end = at = _end_of_lua(new)
                elif mark == "{":
                    block = new
            if block is not parent:
                block.last_end = at

    def _included(self, include: Directive) -> list[Path]:
        pattern = "".join(include.args)
        if re.search(r"[*?[]", pattern):
            names = sorted(glob.glob(pattern, root_dir=self._folder))  # noqa: PTH207 (skips .names)
            return [self._folder / name for name in names]
        if not (path := self._folder / pattern).exists():
            raise HrsError(f"{include.place}: there is no file {path}")
        return [path]


def _read_words(new: Directive, at: int) -> tuple[str, int]:
    """Fill in a directive's name and arguments. Return the mark that ends them, and its end."""
    words: list[str] = []
    while found := TOKEN.match(new.source.text, at):
        token, at = found["token"], found.end()
        new.start = new.start if words else found.start("token")
        if token in (";", "{", "}", ""):
            if bool(words) != (token in (";", "{")):
                raise HrsError(f"{new.place}: unexpected {token or 'end of file'}: is a ; missing?")
            new.name, *new.args = words or [""]
            new.head_end = new.end = at
            return token, at
        text = token[1:-1] if token[0] in "\"'" else token
        words.append(re.sub(r"\\(.)", lambda escape: ESCAPES.get(escape[1], escape[0]), text))
    new.start = new.start if words else at
    raise HrsError(f"{new.place}: a quote is not closed")


def _end_of_lua(block: Directive) -> int:
    depth = 1
    for found in LUA.finditer(block.source.text, block.head_end):
        depth += (found[0] == "{") - (found[0] == "}")
        if not depth:
            return found.end()
    raise HrsError(f"{block.place}: {block.name} is not closed")
