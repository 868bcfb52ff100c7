"""Settings from flags, the environment and a TOML file, in that order of precedence.

A group of settings is a frozen msgspec Struct. Its field `some_name` is the flag `--some-name`,
the variable `HRS_SOME_NAME` and the top-level key `some_name` of the file.
"""

import difflib
import importlib
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import Struct, inspect

from pipeline.common.text import printable
from pipeline.errors import HrsError

Group = TypeVar("Group", bound=Struct)

# One file may serve every command, so a key is unknown only if none of these modules has it.
SETTINGS_MODULES = (
    "operators.settings",
    "pipeline.edge.settings",
    "pipeline.evaluation.settings",
    "pipeline.job.settings",
    "pipeline.kafka.settings",
    "pipeline.synthetic.settings",
    "pipeline.setup.settings",
    "pipeline.traces.settings",
)
# HRS_* variables that get no warning: two of ours, and Kubernetes' for a service named "hrs...".
NO_SETTING = re.compile(r"HRS_(CONFIG=|TEST_|\w*(SERVICE_(HOST|PORT)|PORT_\d|PORT=(tcp|udp):))")
COMMAS_IN_A_PATH = 16
MAX_DEPTH = 32  # each dot of a key, as in `sasl.username`, is a level
TOO_DEEP = f"nests lists or tables more than {MAX_DEPTH} deep, which no setting does"


class MissingSettingError(HrsError):
    """A setting with no default was not given."""


def key_of(name: str) -> str:
    return name.removesuffix("_")  # as in `from_`, which Python would not take without it


def flag_of(name: str) -> str:
    return "--" + key_of(name).replace("_", "-")


def variable_of(name: str) -> str:
    return f"HRS_{key_of(name).upper()}"


class Declaration(NamedTuple):
    """A field of a group, and what `operators.settings.about` says of it."""

    field: msgspec.structs.FieldInfo
    kind: inspect.Type  # without `None`
    description: str
    needs: dict[str, bool | tuple[str, ...]]
    loud: bool


def describe(group: type[Struct]) -> list[Declaration]:
    described = []
    for field in msgspec.structs.fields(group):
        kind = inspect.type_info(field.type)
        said: dict[str, Any] = {"description": "", "needs": {}, "loud": False}
        while isinstance(kind, inspect.Metadata | inspect.UnionType):
            if isinstance(kind, inspect.UnionType):
                kind = kind.types[0]
            else:
                said |= (kind.extra_json_schema or {}) | (kind.extra or {})
                kind = kind.type
        described.append(Declaration(field, kind, **said))
    return described


def missing(name: str) -> MissingSettingError:
    return MissingSettingError(
        f"{flag_of(name)} is required (or {variable_of(name)}, or {key_of(name)} in --config FILE)"
    )


def load(
    group: type[Group], flags: Mapping[str, Any] | None = None, config: Path | None = None
) -> Group:
    """Build a group of settings. `config` defaults to the file that HRS_CONFIG names."""
    config = _config_file(config)
    check_config(config)
    stored = read_config(config) if config else {}
    values = {}
    for field, kind, *_ in describe(group):
        flag, variable, key = flag_of(field.name), variable_of(field.name), key_of(field.name)
        sources = {
            flag: (flags or {}).get(field.name),
            variable: os.environ.get(variable) or None,
            f"{key} in {config}": stored.get(key),
        }
        given = {
            place: _convert(value, field.type, kind, place)
            for place, value in sources.items()
            if value is not None
        }
        if not given and field.required:
            raise missing(field.name)
        if given and isinstance(kind, inspect.DictType):
            # Tables merge, so that a secret can come from the environment and the rest from a file.
            tables = reversed(given.values())
            values[field.name] = {key: value for table in tables for key, value in table.items()}
        elif given:
            values[field.name] = next(iter(given.values()))
    try:
        return group(**values)
    except ValueError as error:
        raise HrsError(str(error)) from None


def build(group: type[Group], stored: Mapping[str, Any], place: Path) -> Group:
    """Build a group from the keys that a settings file will have, whatever the environment says."""
    values = {
        field.name: _convert(stored[key], field.type, kind, f"{key} in {place}")
        for field, kind, *_ in describe(group)
        if (key := key_of(field.name)) in stored
    }
    return group(**values)


def split_paths(text: str) -> list[Path]:
    """Split `A,B,...`, but not at a comma within the name of a file that exists."""
    pieces, paths = text.split(","), []
    while pieces:
        longest = range(min(len(pieces), COMMAS_IN_A_PATH + 1), 1, -1)
        count = next((n for n in longest if os.path.exists(",".join(pieces[:n]))), 1)  # noqa: PTH110
        paths.append(",".join(pieces[:count]))
        del pieces[:count]
    return [Path(path) for path in paths if path]


def stored_at(name: str, config: Path | None) -> str | None:
    """Name the variable, or else the key of the file, that gives a setting."""
    if os.environ.get(variable_of(name)):
        return variable_of(name)
    config, key = _config_file(config), key_of(name)
    return f"{key} in {config}" if config and key in read_config(config) else None


def _config_file(given: Path | None) -> Path | None:
    return given or (Path(path) if (path := os.environ.get("HRS_CONFIG")) else None)


def read_config(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        stored = {key.replace("-", "_"): value for key, value in tomllib.loads(text).items()}
    except OSError as error:
        raise HrsError(f"cannot read the settings file {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise HrsError(f"{path}, line {line}, is not UTF-8: save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise HrsError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise HrsError(f"{path} {TOO_DEEP}") from None
    except ValueError as error:  # a number of thousands of digits
        raise HrsError(f"{path} is not valid TOML: {str(error).partition(';')[0]}") from None
    for key, value in stored.items():
        if _is_deeper(value, MAX_DEPTH):
            raise HrsError(f"{path}: {key!r} {TOO_DEEP}")
    return stored


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in items)


def check_config(config: Path | None, flags: Collection[str] = ()) -> None:
    """Refuse a key that no command knows. `flags` are the options that cannot be set in a file."""
    if path := _config_file(config):
        for key in sorted(read_config(path).keys() - _known()):
            raise HrsError(f"{path}: there is no setting {key!r}{_hint(key, flags, str)}")


def unknown_variables(flags: Collection[str] = ()) -> list[str]:
    """Return a warning for each HRS_* variable that no command reads. It never shows the value."""
    ours = (name for name in os.environ if name.upper().startswith("HRS_"))
    names = sorted(name for name in ours if not NO_SETTING.match(f"{name}={os.environ[name]}"))
    known = set(map(variable_of, _known())) if names else set()
    return [
        f"{printable(name)} is ignored, as there is no such setting"
        + _hint(name[4:].lower(), flags, variable_of, "config")
        for name in names
        if name not in known
    ]


def _hint(name: str, flags: Collection[str], spell: Callable[[str], str], *also: str) -> str:
    if flag_of(name) in flags and name not in (*_known(), *also):
        return f"; {flag_of(name)} can only be given as a flag"
    nearest = difflib.get_close_matches(name, [*_known(), *also], 1)
    return f"; did you mean {spell(nearest[0])}?" if nearest else ""


def _known() -> set[str]:
    return {key_of(name) for group in all_groups() for name in group.__struct_fields__}


def all_groups() -> list[type[Struct]]:
    """Return every group of settings that a command takes."""
    return [
        group
        for module in SETTINGS_MODULES
        for group in vars(importlib.import_module(module)).values()
        if isinstance(group, type) and issubclass(group, Struct) and group.__module__ == module
    ]


def _convert(value: Any, annotation: Any, kind: inspect.Type, place: str) -> Any:
    """Check one value. Lists may be written `a,b` and tables `key=value`, one a line."""
    if isinstance(kind, inspect.DictType):
        if not isinstance(value, Mapping):
            pairs = value if isinstance(value, list | tuple) else str(value).splitlines()
            if not all("=" in str(pair) for pair in pairs):
                # The value is left out of the message: it may be a secret.
                raise HrsError(f"{place}: expected KEY=VALUE")
            value = dict(str(pair).split("=", 1) for pair in pairs)
        value = {key: _as_written(item, kind.value_type) for key, item in _flatten(value).items()}
    elif isinstance(kind, inspect.VarTupleType):
        items = value if isinstance(value, list | tuple) else str(value).split(",")
        value = [_as_written(i.strip() if isinstance(i, str) else i, kind.item_type) for i in items]
    else:
        value = _as_written(value, kind)
    try:
        return msgspec.convert(value, annotation, strict=False)
    except msgspec.ValidationError as error:
        shown = "" if isinstance(kind, inspect.DictType) else f" is {value!r}"
        raise HrsError(f"{place}{shown}: {error}") from None


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Undo TOML's nesting of dotted keys, such as `sasl.username`."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        flat |= _flatten(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
    return flat


def _as_written(value: Any, kind: inspect.Type) -> Any:
    """Let TOML's bare numbers, booleans and dates stand for text, as in `capacity = 200`."""
    if isinstance(kind, inspect.StrType) and isinstance(value, int | float):
        return str(value).lower()
    if isinstance(kind, inspect.StrType) and isinstance(value, date):
        return value.isoformat()
    if isinstance(kind, inspect.FloatType) and isinstance(value, str):
        try:
            return float(value)  # msgspec takes only JSON's spellings, so not ".5"
        except ValueError:
            return value
    return value
