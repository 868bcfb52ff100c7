"""What a configuration caches: its zones, and the locations that use them."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pipeline.errors import HrsError
from pipeline.setup.directives import Directive
from pipeline.urls.cache_keys import split_key

VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\d|\w+))", re.ASCII)
UPSTREAM_URL = re.compile(
    r"((?:https?|\$\{?scheme\}?)://(?:unix:[^:]*:?|[^/]*))(.*)", re.IGNORECASE
)
PATH_VARIABLES = frozenset(["uri", "request_uri", "document_uri", "request"])
MEDIA_WORDS = re.compile(r"\b(?:ts|m4[sv]|mp4|webm|cmfv)\b")
OTHER_WORDS = re.compile(r"\b(?:api|login|thumb\w*|images?|jpe?g|png|css|js|m3u8|mpd)\b", re.I)
SECONDS_IN = {"y": 31_536_000, "M": 2_592_000, "w": 604_800, "d": 86_400, "h": 3600, "m": 60}


@dataclass(frozen=True)
class CachePath:
    """A proxy_cache_path."""

    directive: Directive
    prefix: Path

    @cached_property
    def options(self) -> dict[str, str]:
        return dict(arg.partition("=")[::2] for arg in self.directive.args[1:])

    @property
    def name(self) -> str:
        return self.options.get("keys_zone", "").partition(":")[0]

    @property
    def folder(self) -> Path:
        return (self.prefix / self.directive.args[0]).resolve()

    @property
    def memory(self) -> int:
        return self.directive.size(self.options.get("keys_zone", "").partition(":")[2])

    def size(self, option: str) -> int:
        return self.directive.size(self.options.get(option, "0"))

    @property
    def inactive_seconds(self) -> int:
        terms = re.findall(r"(\d+)(\w?)", self.options.get("inactive", "10m"))
        return sum(int(number) * SECONDS_IN.get(unit, 1) for number, unit in terms)


@dataclass(frozen=True)
class CachingBlock:
    """A location, or an `if` in one, that passes requests to an origin through a cache."""

    block: Directive
    location: Directive
    proxy_pass: str
    zones: tuple[str, ...]  # several if a variable chooses

    def __str__(self) -> str:
        return str(self.block)

    @property
    def slice_bytes(self) -> int:
        found = self.block.inherited("slice")
        return found[-1].size(self.block.value("slice")) if found else 0

    @property
    def min_uses(self) -> int:
        text = self.block.value("proxy_cache_min_uses", "1")
        if not text.isdecimal():
            raise HrsError(f"{self}: proxy_cache_min_uses is {text!r}, but expected a number")
        return max(int(text), 1)

    @property
    def path_prefix(self) -> str:
        """The start of every path that it serves."""
        kind, text = _match_of(self.location)
        if kind.startswith("~"):
            found = re.match(r"\^((?:\\?/[\w-]+)*\\?/)(?![?*])", text)
            return found[1].replace("\\", "") if found and "|" not in _outer(text) else "/"
        return text if text.startswith("/") else "/"

    @property
    def rewrites(self) -> bool:
        """Tell whether $uri may differ from the path that the viewer asked for."""
        levels = filter(None, (self.block, self.location, self.block.enclosing("server")))
        rules = (rule for level in levels for rule in level.own("rewrite"))
        return any(rule.args[-1] not in ("redirect", "permanent") for rule in rules)

    @property
    def may_serve_video(self) -> bool:
        """False for a location that is plainly for something else, playlists included."""
        kind, text = _match_of(self.location)
        return bool(MEDIA_WORDS.search(text)) or not (kind == "=" or OTHER_WORDS.search(text))

    @property
    def key(self) -> str:
        """Its key in nginx's variables, which may include `$hrs_rest`: see `rest`."""
        if own := self.block.value("proxy_cache_key"):
            return own
        # The default is the URL that goes to the origin, which no variable holds.
        url = self.proxy_pass
        path = found[2] if (found := UPSTREAM_URL.fullmatch(url)) else ""
        if "$" in url:
            names = variables_in(url)
            has_path = path or any(name in PATH_VARIABLES or name.isdecimal() for name in names)
            return url if has_path else f"{url}$hrs_rest"
        if any(rule.args[-1] == "break" for rule in self.location.own("rewrite")):
            return f"{url.removesuffix(path)}$uri$is_args$args"
        return url + ("$hrs_rest" if path else self._target)

    @property
    def rest(self) -> tuple[str, str, str]:
        """How to work out `$hrs_rest`: a text, a regular expression for it, and the result."""
        if "$" in self.proxy_pass:  # the target is added only if the variables hold no path
            return self.proxy_pass, "~^[^/]*//[^/]*$", self._target
        return self._target, f"~^{re.escape(self.path_prefix)}(.*)", "$1"

    @property
    def expression(self) -> str | None:
        """The location's regular expression, as a `map` spells it."""
        kind, text = _match_of(self.location)
        return kind + text if kind.startswith("~") else None

    @property
    def _target(self) -> str:
        return "$uri$is_args$args" if self.rewrites else "$request_uri"

    def key_path(self, path: str) -> str | None:
        """Return a viewer's path as the key has it, or None if only nginx can tell."""
        values = dict.fromkeys(PATH_VARIABLES - {"request"}, path)
        if self.rewrites:
            values = {"request_uri": path}
        elif "$" not in self.proxy_pass:
            values["hrs_rest"] = path.removeprefix(self.path_prefix)
        if not values.keys() & {*variables_in(self.key)}:
            return None
        key = VARIABLE.sub(lambda found: values.get(found[1] or found[2], ""), self.key)
        return split_key(key)[0].partition("?")[0]

    def serves(self, path: str) -> bool:
        server = self.block.enclosing("server")
        return server is not None and _location_for(server, path) is self.location


class Survey:
    def __init__(self, root: Directive, prefix: Path) -> None:
        if not (http := root.own("http")):
            raise HrsError(f"{root.file} has no http block: give nginx's main file")
        self.root, self.http = root, http[0]
        paths = (CachePath(found, prefix) for found in self.http.own("proxy_cache_path"))
        self.zones = {path.name: path for path in paths}
        self.blocks = list(filter(None, map(self._caching, self.http.walk())))

    def _caching(self, block: Directive) -> CachingBlock | None:
        location = block.enclosing("location")
        # Any other `if` behaves as its location does.
        differs = block.name == "if" and (block.own("proxy_pass") or block.own("access_log"))
        if not location or not (block is location or differs):
            return None
        passes = block.own("proxy_pass") or location.own("proxy_pass")
        zone = block.value("proxy_cache", "off")
        if not passes or zone == "off":
            return None
        zones = self._zones_of(zone) if "$" in zone else (zone,)
        if unknown := {*zones} - self.zones.keys():
            raise HrsError(f"{block}: no proxy_cache_path has the keys_zone {unknown.pop()!r}")
        return CachingBlock(block, location, "".join(passes[-1].args), zones)

    def _zones_of(self, variable: str) -> tuple[str, ...]:
        """Return the zones that a `map`, `split_clients` or `set` may put in a variable."""
        setters = [found for found in self.http.walk() if variable in found.args]
        words = {word for one in setters for line in (one, *one.children) for word in line.args}
        return tuple(name for name in self.zones if name in words) or tuple(self.zones)


def variables_in(text: str) -> list[str]:
    return [braced or bare for braced, bare in VARIABLE.findall(text)]


def _outer(pattern: str) -> str:
    """Return a regular expression without its groups."""
    inner = re.sub(r"\([^()]*\)", "", pattern)
    return pattern if inner == pattern else _outer(inner)


def _match_of(location: Directive) -> tuple[str, str]:
    """Return a location's modifier, which may touch its text, and that text."""
    found = re.fullmatch(r"(=|\^~|~\*|~|)(.*)", "".join(location.args), re.DOTALL)
    return (found[1], found[2]) if found else ("", "")


def _location_for(level: Directive, path: str) -> Directive | None:
    """Choose as nginx does: an exact match, else the first expression, else the longest prefix."""
    longest, length, is_final = None, -1, False
    locations = [(location, *_match_of(location)) for location in level.own("location")]
    for location, kind, text in locations:
        if kind == "=" and text == path:
            return location
        if kind in ("", "^~") and path.startswith(text) and len(text) > length:
            longest, length, is_final = location, len(text), kind == "^~"
    nested = longest and _location_for(longest, path)
    if not (is_final or (nested and _match_of(nested)[0] not in ("", "^~"))):
        for location, kind, text in locations:
            if kind.startswith("~") and _matches(f"(?i){text}" if "*" in kind else text, path):
                return _location_for(location, path) or location
    return nested or longest


def _matches(pattern: str, path: str) -> bool:
    import regex  # unlike `re` it reads PCRE's (?<name>...)

    try:
        return bool(regex.search(pattern, path, timeout=0.1))
    except (regex.error, TimeoutError):
        return False
