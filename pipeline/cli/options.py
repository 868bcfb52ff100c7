"""Flags made from groups of settings."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from msgspec import NODEFAULT, Struct, inspect

from pipeline.cli.given import remember
from pipeline.job.logs import set_up_logs
from pipeline.job.settings import LogSettings
from pipeline.settings import MissingSettingError, describe, flag_of, load

Command = Callable[..., Any]


def with_settings(*optional: str, **groups: type[Struct]) -> Callable[[Command], Command]:
    """Give a command `--config` and a flag for each field, and pass it each group by name.

    A group named in `optional` is passed as None if a field that it requires is missing. The
    field `input` may be given as arguments too, like any command's trace.
    """
    fields = {f.name: (f, kind, text) for g in groups.values() for f, kind, text in describe(g)}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_groups(config: Path | None, **arguments: Any) -> Any:
            given = {name: arguments.pop(name) for name in fields}
            if traces := arguments.pop("traces", ()):
                given["input"] = ",".join(filter(None, [*traces, given["input"]]))
            flags = {name: value for name, value in given.items() if value not in (None, ())}
            for name, group in groups.items():
                try:
                    arguments[name] = load(group, flags, config)
                except MissingSettingError:
                    if name not in optional:
                        raise
                    arguments[name] = None
            logs = [group for group in arguments.values() if isinstance(group, LogSettings)]
            if logs:
                set_up_logs(logs[0])
            remember(config, has_log=bool(logs))
            return command(**arguments)

        decorated: Command = with_groups
        for field, kind, description in reversed(fields.values()):
            decorated = _option(field.name, field.default, kind, description)(decorated)
        if "input" in fields:
            decorated = click.argument("traces", metavar="[TRACE]...", nargs=-1)(decorated)
        return click.option(
            "--config",
            type=click.Path(dir_okay=False, path_type=Path),
            help="A TOML file of settings. Flags and HRS_* variables override it.",
        )(decorated)

    return decorate


def _option(
    name: str, default: Any, kind: inspect.Type, description: str
) -> Callable[[Command], Command]:
    flag = flag_of(name)
    if default not in (NODEFAULT, None, False, "", ()):
        values = default if isinstance(default, tuple) else (default,)
        shown = ",".join(f"{v:.6g}" if isinstance(v, float) else str(v) for v in values)
        description += f"  [default: {shown}]"
    match kind:
        case inspect.BoolType():
            return click.option(f"{flag}/--no-{flag[2:]}", name, default=None, help=description)
        case inspect.DictType():
            return click.option(flag, name, multiple=True, metavar="KEY=VALUE", help=description)
        case inspect.LiteralType(values=choices):
            return click.option(flag, name, type=click.Choice(choices), help=description)
        case inspect.VarTupleType():
            metavar = "A,B,..."
        case inspect.IntType() | inspect.FloatType():
            metavar = "NUMBER"
        case _:
            metavar = "TEXT"
    if name == "output":
        return click.option("-o", flag, name, metavar="FILE", help=description)
    return click.option(flag, name, metavar=metavar, help=description)
