"""Makes a command's flags from its classes of settings."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from msgspec import NODEFAULT, Struct, inspect
from msgspec.structs import asdict

from pipeline.cli.flag_warnings import warn, warn_inapplicable
from pipeline.common.settings import (
    Declaration,
    MissingSettingError,
    check_config,
    describe,
    flag_of,
    load,
    unknown_variables,
)
from pipeline.job.logs import set_up_logs
from pipeline.job.settings import LogSettings

Command = Callable[..., Any]

# The placeholder that the help shows for a text value, by how the setting's name ends.
METAVARS = {
    "SIZE": ("capacity", "size", "limit", "min_free"),
    "FILE": ("output", "init", "catalogue", "access_log", "origin_ca", "conf", "position"),
    "DIR": ("state", "dir"),
    "NAME": ("edge", "topic", "zone", "group"),
    "TRACE": ("input",),
    "PREFIX": ("prefix",),
    "HOST:PORT": ("brokers",),
    "[HOST:]PORT": ("address", "listen"),
    "REGEX": ("pattern",),
    "TIME": ("from_", "until", "start", "time_origin"),
    "URL": ("origin",),
}


class Setting(click.Option):
    """A flag that is also a variable and a key of the settings file."""

    def __init__(self, *names: Any, group: str, declared: Declaration, **attributes: Any) -> None:
        super().__init__(*names, **attributes)
        self.group, self.declared = group, declared

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        record = super().get_help_record(ctx)
        return (f"--[no-]{self.opts[0][2:]}", record[1]) if record and self.is_flag else record


def with_settings(
    *optional: str, hidden: tuple[str, ...] = (), **groups: type[Struct]
) -> Callable[[Command], Command]:
    """Give a command `--config` and a flag for each field, and pass it each group by name.

    A group named in `optional` is passed as None if one of its required fields is missing. If
    there is a field `input`, the command's arguments are added to it. If two groups have a field
    with the same name, they share a flag, which has the later group's description. The help
    leaves out the `hidden` ones.
    """
    options = {
        setting.field.name: (group, setting)
        for group in groups.values()
        for setting in describe(group)
    }

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_groups(config: Path | None, **arguments: Any) -> Any:
            given = {name: arguments.pop(name) for name in options}
            if traces := arguments.pop("traces", ()):
                given["input"] = ",".join(filter(None, [*traces, given["input"]]))
            flags = {name: value for name, value in given.items() if value not in (None, ())}
            check_config(config, _flags_only())
            if LogSettings in groups.values():
                set_up_logs(load(LogSettings, flags, config))
            # Before the groups, as a mistyped name is the likely cause of a missing setting.
            for warning in unknown_variables(_flags_only()):
                warn(warning)
            values = dict(arguments)
            for name, group in groups.items():
                try:
                    arguments[name] = load(group, flags, config)
                    values |= asdict(arguments[name])
                except MissingSettingError:
                    if name not in optional:
                        raise
                    arguments[name] = None
            warn_inapplicable((setting for _, setting in options.values()), values)
            return command(**arguments)

        decorated: Command = with_groups
        for group, setting in reversed(options.values()):
            decorated = _option(group, setting, setting.field.name in hidden)(decorated)
        if "input" in options:
            decorated = click.argument("traces", metavar="[TRACE]...", nargs=-1)(decorated)
        return click.option(
            "--config",
            type=click.Path(dir_okay=False, path_type=Path),
            help="A TOML file of settings. Flags and HRS_* variables override it.",
        )(decorated)

    return decorate


def _flags_only() -> list[str]:
    params = click.get_current_context().command.params
    return [flag for param in params if not isinstance(param, Setting) for flag in param.opts]


def _option(
    group: type[Struct], setting: Declaration, hidden: bool
) -> Callable[[Command], Command]:
    name, default, description = setting.field.name, setting.field.default, setting.description
    flag = flag_of(name)
    if default not in (NODEFAULT, None, False, "", ()):
        values = default if isinstance(default, tuple) else (default,)
        shown = ",".join(f"{v:.6g}" if isinstance(v, float) else str(v) for v in values)
        description += f"  [default: {'on' if default is True else shown}]"
    option = functools.partial(
        click.option,
        cls=Setting,
        group=group.__name__,
        declared=setting,
        hidden=hidden,
        help=description,
    )
    match setting.kind:
        case inspect.BoolType():
            return option(f"{flag}/--no-{flag[2:]}", name, default=None)
        case inspect.DictType():
            return option(flag, name, multiple=True, metavar="KEY=VALUE")
        case inspect.LiteralType(values=choices):
            return option(flag, name, type=click.Choice(choices), **_choices(choices, description))
        case inspect.VarTupleType():
            metavar = "A,B,..."
        case inspect.IntType() | inspect.FloatType():
            metavar = "NUMBER"
        case _:
            metavar = next((word for word, ends in METAVARS.items() if name.endswith(ends)), "TEXT")
    return option(*["-o"] * (name == "output"), flag, name, metavar=metavar)


def _choices(choices: tuple[Any, ...], description: str) -> dict[str, Any]:
    """Move a long list of choices into the description, where it can wrap."""
    if len("|".join(choices)) < 40:
        return {}
    return {"metavar": "NAME", "help": f"{description}  [one of: {', '.join(choices)}]"}
