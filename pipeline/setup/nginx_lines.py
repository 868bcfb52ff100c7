"""The lines that nginx gets: two files of our own, and a few lines in the operator's.

Each caching location writes one more log, whose lines carry that location's cache key and slice
size. So the job and the agent name a request's part from the same text that names its file.
"""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pipeline.edge.backends.nginx import config
from pipeline.edge.backends.nginx.site import NginxSite
from pipeline.setup.directives import Directive
from pipeline.setup.edits import Edit, disabling, insertion
from pipeline.setup.survey import VARIABLE, CachingBlock, Survey, variables_in

HEAD = "# Written by `hrs setup`, which replaces this file. `hrs setup --undo` takes it out.\n"
# Nested locations inherit a log even if they cache nothing.
IS_LOGGED = 'map $upstream_cache_status $hrs_is_cached { "" 0; default $hrs_is_viewer; }'
INDENT = "    "


class LoggedKey:
    """A log format, and the variable that spells its key. Their name follows from their content."""

    def __init__(self, block: CachingBlock) -> None:
        self._slice = size = block.slice_bytes
        # A slice's range is that of a subrequest, so the log has the first slice's.
        first = f"bytes=0-{size - 1}" if size else ""
        key = _quoted(VARIABLE.sub(lambda found: _spelled(found, first), block.key))
        # A map joins the variables, as a log would show each empty one as `-`.
        maps = [f'map "" $hrs_logged {{ default {key}; }}']
        if block.expression and any(map(str.isdecimal, variables_in(block.key))):
            # By the time of logging, another expression may have replaced the location's $1.
            maps = [f"map $uri $hrs_logged {{ {_quoted(block.expression)} {key}; default {key}; }}"]
        if "$hrs_rest" in block.key:
            text, pattern, result = map(_quoted, block.rest)
            maps.append(f"map {text} $hrs_rest {{ {pattern} {result}; }}")
        self.name = f"hrs_{hashlib.sha256(repr((size, maps)).encode()).hexdigest()[:6]}"
        named = "\n".join(maps).replace("hrs_logged", self.name)
        self.maps = named.replace("hrs_rest", f"{self.name}_rest")

    def log_format(self, site: NginxSite) -> str:
        return config.log_format(site, self.name, f' slice={self._slice} key="${self.name}"')


def own_files(site: NginxSite, blocks: Sequence[CachingBlock]) -> tuple[str, str]:
    """Return what goes at the start of the http block, and what at its end.

    A log format must come before its use, and a map after any map_hash_bucket_size.
    """
    keys = {key.name: key for key in map(LoggedKey, blocks)}.values()
    start = (HEAD, *(key.log_format(site) for key in keys))
    additions = re.sub(r"\A(?:#.*\n)+", "", config.additions(site))  # its advice is for manual use
    end = (HEAD, IS_LOGGED, *(key.maps for key in keys), additions)
    return "\n".join(start) + "\n", "\n".join(end) + "\n"


class PlacedEdit(NamedTuple):
    file: Path
    directive: int  # the offset of the one that it is for
    edit: Edit


class OperatorEdits:
    """`by_block` has the edits, and `refused` the blocks that cannot get them, and why."""

    def __init__(
        self, survey: Survey, blocks: Sequence[CachingBlock], log: Path, default_log: str
    ) -> None:
        self._http, self._log, self._default_log = survey.http, log, default_log
        self.by_block = {block: list(self._of_block(block)) for block in blocks}
        self.refused: dict[CachingBlock, str] = {}
        # A file may be included in several places. An edit must then be wanted in all of them.
        uses = Counter((found.file, found.start) for found in survey.http.walk())
        wanted = Counter(edit for edits in self.by_block.values() for edit in edits)
        for block, edits in list(self.by_block.items()):
            if shared := [e.file for e in edits if wanted[e] != uses[e.file, e.directive]]:
                del self.by_block[block]
                self.refused[block] = (
                    f"{shared[0]} is included in places that differ in their logs or their cache, "
                    "so one edit cannot serve them all. Give this one a copy of its own"
                )

    def by_file(self, includes: tuple[Path, Path]) -> dict[Path, list[Edit]]:
        """Return the blocks' edits, and those that include our files."""
        http, (start, end) = self._http, (f'include "{path}";' for path in includes)
        by_file, indent = defaultdict(list), _inner_indent(http)
        by_file[http.file].append(insertion(http.source.text, http.head_end, [start], indent))
        for placed in dict.fromkeys(edit for edits in self.by_block.values() for edit in edits):
            by_file[placed.file].append(placed.edit)
        by_file[http.file].append(insertion(http.source.text, http.last_end, [end], indent))
        return by_file

    def _of_block(self, caching: CachingBlock) -> Iterator[PlacedEdit]:
        block = caching.block
        own, logs = block.own("access_log"), block.inherited("access_log")
        is_off = any(log.args == ["off"] for log in logs)
        lines = [f'access_log "{self._log}" {LoggedKey(caching).name} if=$hrs_is_cached;']
        if not (own or is_off):
            lines.append("# That line would switch off the inherited logs, so here they are again.")
            lines += [log.text for log in logs] or [f"access_log {_quoted(self._default_log)};"]
        edit = insertion(block.source.text, block.head_end, lines, _inner_indent(block))
        yield PlacedEdit(block.file, block.start, edit)
        for log in own if is_off else ():  # `off` cancels every log of its level
            yield PlacedEdit(log.file, log.start, disabling(log.source.text, log.start, log.end))


def _inner_indent(block: Directive) -> str:
    inner = (child.indent for child in block.children if child.file == block.file)
    return next((indent for indent in inner if indent != block.indent), block.indent + INDENT)


def _spelled(variable: re.Match[str], first_slice: str) -> str:
    name = variable[1] or variable[2]
    if name == "slice_range":
        return first_slice
    return variable[0] if name.isdecimal() else f"${{{name}}}"


def _quoted(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
