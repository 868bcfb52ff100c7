"""The settings that follow from the configuration, and their block in hrs.toml."""

import contextlib
import json
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

from operators.settings import parse_capacity
from pipeline.errors import HrsError
from pipeline.setup.edits import BLOCK, marked, read_exactly
from pipeline.setup.survey import CachePath, CachingBlock

Value = str | int | bool | Sequence[str]
FREE_SHARE = 0.9  # of its disk, for a zone with no max_size
ABOUT = "# `hrs setup` rewrites this block. Put your own settings below it: they take precedence."


class SettingsFile:
    """`earlier` is what a former run wrote, and `own` what the operator has added."""

    def __init__(self, path: Path) -> None:
        text = read_exactly(path).removeprefix("\ufeff") if path.exists() else ""
        self._rest = BLOCK.sub("", text)
        try:
            self.earlier = tomllib.loads("".join(BLOCK.findall(text)))
            self.own = {k.replace("-", "_"): v for k, v in tomllib.loads(self._rest).items()}
        except tomllib.TOMLDecodeError as error:
            raise HrsError(f"{path} is not valid TOML: {error}") from None

    def with_block(self, values: Mapping[str, Value]) -> str:
        lines = [f"{key} = {_toml(value)}" for key, value in values.items() if key not in self.own]
        return marked([ABOUT, *lines]) + self._rest


def of_zones(
    zones: Sequence[CachePath], blocks: Sequence[CachingBlock], earlier: Mapping[str, str]
) -> dict[str, Value]:
    """Return the settings that must follow nginx's whenever those change."""
    former = zip(
        *(earlier.get(key, "").split(",") for key in ("cache_dir", "max_size")), strict=False
    )
    known = {folder: parse_capacity(size).amount for folder, size in former if size}
    sizes = [z.size("max_size") or known.get(str(z.folder)) or _room_of(z) for z in zones]
    values: dict[str, Value] = {
        "cache_zone": ",".join(f"{zone.name}:{_nginx_size(zone.memory)}" for zone in zones),
        "cache_dir": ",".join(str(zone.folder) for zone in zones),
        "max_size": ",".join(map(_size, sizes)),
        "capacity": _size(sum(sizes)),
    }
    if (uses := max(min_uses_of(blocks))) > 1:
        values["min_uses"] = uses
    return values


def min_uses_of(blocks: Sequence[CachingBlock]) -> set[int]:
    return {block.min_uses for block in blocks if block.may_serve_video} or {1}


def listen_address(blocks: Sequence[CachingBlock]) -> str | None:
    """Return where a prefetch reaches one of these blocks over plain HTTP."""
    for server in filter(None, (block.block.enclosing("server") for block in blocks)):
        for address, *options in [found.args for found in server.own("listen")] or [["80"]]:
            found = re.fullmatch(r"(?:(.+):)?(\d+)|([\w.-]+)", address)
            if found and not {"ssl", "quic", "proxy_protocol", "http2"} & {*options}:
                host = found[1] or found[3] or "*"
                host = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host)
                return f"{host}:{found[2] or 80}"
    return None


def _room_of(zone: CachePath) -> int:
    """Estimate the size of a zone that states none."""
    existing = next(
        path for path in (zone.folder, *zone.folder.parents) if os.access(path, os.F_OK)
    )
    disk = os.statvfs(existing)
    own = 0
    for file in zone.folder.rglob("*"):
        with contextlib.suppress(OSError):  # nginx deletes files meanwhile
            own += file.lstat().st_blocks * 512
    room = FREE_SHARE * (own + disk.f_bavail * disk.f_frsize - zone.size("min_free"))
    return max(int(float(f"{room / 2**20:.2g}")), 1) << 20


def _size(size: int) -> str:
    power = next(power for power in (3, 2, 1, 0) if size % 1024**power == 0)
    return f"{size // 1024**power}{('B', 'KiB', 'MiB', 'GiB')[power]}"


def _nginx_size(size: int) -> str:
    return f"{size >> 10}k" if size % 2**20 else f"{size >> 20}m"


def _toml(value: Value) -> str:
    """JSON spells these as TOML does. A pattern reads better without doubled backslashes."""
    if isinstance(value, str) and "\\" in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False)
