"""Finding the column for each role, such as `time` or `video`."""

import copy
import re
from collections.abc import Container, Sequence
from typing import Self

from pipeline.common.addresses import hide_addresses
from pipeline.errors import HrsError
from pipeline.traces.diagnostics.report import FileReport, quoted
from pipeline.traces.formats.presets import NO_PRESET, plain, preset_of

# The usual names of each role, best first, as `plain` spells them. CDNs' field names are among
# them, so a CDN's log is understood as CSV, JSON or Parquet alike.
USUAL_NAMES = {
    "time": "time timestamp ts datetime eventtime requestedat timeiso8601 timelocal msec epoch "
    "unixtime edgestarttimestamp edgeendtimestamp timems timestampms tsms timeus timestampus "
    "tsus timens timestampns tsns times timeseconds timeutc timestamputc clocktime starttime dt",
    "date": "date day",
    "video": "video videoid contentid item itemid content vid assetid asset mediaid objectid "
    "objid object movieid",
    "edge": "edge edgeid edgename pop xedgelocation edgecolocode edgecoloid colo "
    "popdatacenter datacenter xservedby city region site",
    "size": "size bytes sizebytes videosize filesize objectsize objsize",
    "part": "part partid",
    "bytes": "bodybytessent bytessent scbytes edgeresponsebodybytes edgeresponsebytes "
    "responsebodysize responsebytes responsesize sentbytes downstreamcontentsize bytes size",
    "kind": "kind",
    "url": "url uri requesturi requesturl clientrequesturi csuristem clientrequestpath "
    "csuri uripath urlpath requestpath path request",
    "query": "csuriquery query querystring args uriquery",
    "client": "client clientip cip csip remoteaddr ip remoteip clientaddr requestip "
    "downstreamremoteaddress clientid",
    "forwarded": "httpxforwardedfor xforwardedfor forwardedfor xff",
    "user": "remoteuser",
    "agent": "useragent httpuseragent csuseragent clientrequestuseragent requestuseragent agent ua",
    "method": "method requestmethod csmethod clientrequestmethod httpmethod verb reqmethod request",
    "status": "status statuscode scstatus edgeresponsestatus responsestatus httpstatus "
    "responsecode httpstatuscode downstreamstatus returncode response",
    "host": "xhostheader cshost httphost clientrequesthost requesthost urihost authority vhost "
    "host servername",
    "cache": "upstreamcachestatus cachestatus cachecachestatus xedgeresulttype xcache "
    "senthttpcachestatus hitinfo cache",
    "range": "slicerange httprange csrange range",
    "content_range": "senthttpcontentrange contentrange",
    "range_start": "scrangestart rangestart",
    "range_end": "scrangeend rangeend",
    "at_edge": "fastlyisedge isedge isreceivedfromclient",
    "length": "senthttpcontentlength sccontentlen contentlength",
    "total": "totalsize",
    "sender": "hostname agenthostname",
    "whole_file": "wholefile",
    "rendition": "rendition",
    "position": "position",
    "cache_key": "",
    "slice": "",
    "zone": "",
    "event": "",
}
TABLE_ROLES = ("time", "date", "video", "edge", "size", "kind", "part", "sender")
PART_ROLES = ("bytes", "client", "whole_file", "cache", "rendition", "position")
UNUSED = ("", "-")
# Nested fields that have a usual name, but are about something else than the viewer's request.
NOT_THE_VIEWERS = re.compile(
    r"(^|\.)(upstream|origin|backend|server|destination|refer+er|geo|location)\w*\."
    r"|(^|\.)req(uest)?\.(.*\.)?(bytes|size|contentlength|time)$|\.(city|region|site|kind|day)$"
)


class NotUnderstoodError(HrsError):
    """The start of a file does not tell how to read it."""


class Roles:
    """Finds the columns of a trace: those that the user chose, and the rest by name."""

    flag = "--columns"
    example = "time=NAME,video=NAME,edge=NAME"
    example_of_a_log = " (in an access log, time=NAME,url=NAME,client=NAME,status=NAME)"
    usual_names = USUAL_NAMES
    measures: tuple[str, ...] = ()  # further roles, whose numbers the rows keep
    wants_headers = False  # keep the end of a combined line, where name="value" pairs are added

    def __init__(
        self, chosen: Sequence[str] = (), has_pattern: bool = False, parts: bool = False
    ) -> None:
        self._has_pattern, self._parts = has_pattern, parts
        # Bare names are the header that the file lacks.
        self.header = [] if any("=" in item for item in chosen) else list(chosen)
        self.chosen: dict[str, str] = {}
        for item in () if self.header else chosen:
            role, equals, column = (part.strip() for part in item.partition("="))
            if not equals or role.lower() not in self.usual_names:
                roles = ", ".join(self.usual_names)
                raise HrsError(f"{self.flag}: {item!r} is not ROLE=COLUMN; the roles are {roles}")
            self.chosen[role.lower()] = column
        if has_pattern and self.chosen.get("video", "") not in UNUSED:
            self.chosen.setdefault("url", self.chosen.pop("video"))  # it holds the id, in a URL
        if self.header and self._missing(self._match(self.header)):
            raise HrsError(f"{self.flag}: name the columns, as in {self.example}")

    @property
    def least_width(self) -> int:
        """The number of columns that the user's positions call for; 0 if all go by name."""
        return max([len(self.header), *(int(c) for c in self.chosen.values() if c.isdecimal())])

    @property
    def by_position(self) -> bool:
        return any(column.isdecimal() for column in self.chosen.values())

    def having(self, chosen: dict[str, str]) -> Self:
        others = copy.copy(self)
        others.chosen = self.chosen | chosen
        return others

    def fit(self, names: Sequence[str]) -> bool:
        """Tell whether these names include all the required columns."""
        return not self._missing(self._match(names))

    def find(self, names: Sequence[str], file: FileReport) -> dict[str, int]:
        """Return the position of each role, and record them in the file's report."""
        found = self._match(names)
        file.preset = preset_of(names)
        if missing := self._missing(found):
            listed = ", ".join(map(quoted, names[:12])) + ", ..." * (len(names) > 12)
            raise NotUnderstoodError(
                f"{file.name}: found no column for {' or '.join(missing)} among "
                f"{hide_addresses(listed)}. Name the columns with {self.flag} "
                f"{self.example}{self.example_of_a_log}, or put positions from 1 for names."
            )
        keys = [plain(name) for name in names]
        for role, at in found.items():
            is_vital = role in (*TABLE_ROLES, "url", "client", "status") and role != "sender"
            by_name = not self.chosen.get(role, "").isdecimal()
            if is_vital and by_name and keys.count(keys[at]) > 1:
                raise HrsError(
                    f"{file.name}: several columns are called {quoted(names[at])}; "
                    f"choose one by position, as in {self.flag} {role}={at + 1}"
                )
        file.columns = {role: names[at] or f"column {at + 1}" for role, at in found.items()}
        file.unused = [name for at, name in enumerate(names) if name and at not in found.values()]
        return found

    def _match(self, names: Sequence[str]) -> dict[str, int]:
        positions = {plain(name): at for at, name in reversed(list(enumerate(names)))}
        found = self._assign(names, positions)
        # A table that has what it needs at the top takes nothing from further down.
        is_open = "url" in found or self._missing(found)
        if is_open and preset_of(names) is NO_PRESET and (endings := _endings(names)):
            return self._assign(names, endings | positions, prefer=positions)
        return found

    def _assign(
        self, names: Sequence[str], positions: dict[str, int], prefer: Container[str] = ()
    ) -> dict[str, int]:
        """Give each role a column. `positions` is by plain name, and those in `prefer` go first."""
        found = {}
        for role, column in self.chosen.items():
            at = int(column) - 1 if column.isdecimal() else positions.get(plain(column), -1)
            if column not in UNUSED and 0 <= at < len(names):
                found[role] = at
        preset = preset_of(names)
        for role, usual in self.usual_names.items():
            known = map(plain, preset.columns[role]) if role in preset.columns else usual.split()
            known = sorted(known, key=lambda name: name not in prefer)
            # One column may stand for either of these, until it is known what the table is.
            taken = {at for other, at in found.items() if (role, other) != ("bytes", "size")}
            free = [positions[n] for n in known if n in positions and positions[n] not in taken]
            if free and role not in self.chosen:
                found[role] = free[0]
        return self._narrow(found, names)

    def _narrow(self, found: dict[str, int], names: Sequence[str]) -> dict[str, int]:
        """Read a table either as requests for videos or as an access log, never as a mix."""
        if "time" not in found and "date" in found:
            found["time"] = found.pop("date")
        wants_urls = self._has_pattern or "url" in self.chosen
        by_url = "url" in found and (wants_urls or "video" not in found)
        is_log = by_url or ("status" in found and ("url" in found or "method" in found))
        # Beside a video's id, a URL still tells which part was asked for.
        names_parts = self._parts and "url" in found and "part" not in found
        if is_log or names_parts or "event" in found:
            if "forwarded" in found and not {"client"} & (found.keys() | self.chosen.keys()):
                found["client"] = found["forwarded"]
            dropped = {
                "size",
                "rendition",
                "position",
            }  # what a log calls bytes is one response, not a video
        else:
            has_parts = self._parts or "part" in found
            dropped = found.keys() - {*TABLE_ROLES, *PART_ROLES * has_parts, *self.measures}
            if has_parts and "size" in found and found["size"] == found.get("bytes"):
                of_part = self._parts or plain(names[found["size"]]) == "bytes"
                dropped.add("size" if of_part else "bytes")
        dropped -= self.chosen.keys()
        dropped.add("video" if by_url else "" if names_parts else "url")
        return {role: at for role, at in found.items() if role not in dropped}

    def _required(self, found: dict[str, int]) -> list[str]:
        return ["time", "url" if "url" in found else "video"]

    def _missing(self, found: dict[str, int]) -> list[str]:
        wanted = {role: role for role in self._required(found)}
        wanted |= {r: f"{r}={column}" for r, column in self.chosen.items() if column not in UNUSED}
        return [shown for role, shown in wanted.items() if role not in found]


def _endings(names: Sequence[str]) -> dict[str, int]:
    """Find nested fields by their last names, as `properties.requestUri` is a `requestUri`."""
    endings: dict[str, int] = {}
    for at, name in sorted(enumerate(names), key=lambda item: item[1].count(".")):
        words = list(map(plain, name.split(".")))
        if not NOT_THE_VIEWERS.search(".".join(words)):
            for start in range(1, len(words)):
                endings.setdefault("".join(words[start:]), at)
    return endings


class ViewingRoles(Roles):
    """Also finds the seconds that a viewer watched, and that the video lasts."""

    measures = ("watched", "lasts")
    usual_names = USUAL_NAMES | {
        "watched": "watched watchedseconds watchtime",
        "lasts": "length lengthseconds videolength",
    }


class CatalogueRoles(Roles):
    """Finds the columns of a catalogue."""

    flag = "--catalogue-columns"
    example = "video=NAME,size=NAME"
    example_of_a_log = ""
    usual_names = {  # noqa: RUF012
        "video": USUAL_NAMES["video"] + " id path",
        "size": USUAL_NAMES["size"] + " contentlength",
    }

    def _required(self, found: dict[str, int]) -> list[str]:
        return ["video", "size"]
