"""Which settings the user gave to the running command, and warnings for those with no effect."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping

import click
from click.core import ParameterSource
from msgspec import Struct

from pipeline.common.settings import Declaration, flag_of, stored_at

log = logging.getLogger(__name__)


def given(name: str) -> str | None:
    """Return where a setting or an option was given: `--edge`, `HRS_EDGE` or `edge in FILE`."""
    config = click.get_current_context().params.get("config")
    return _flag_given(name) or stored_at(name, config)


def warn_unused(
    why: str, *settings: str | type[Struct], but: tuple[str, ...] = (), anywhere: bool = False
) -> None:
    """Warn of those `settings`, names or whole groups, that were given as flags.

    `warn_unused("with --input", KafkaSettings)` may print `--brokers has no effect with --input`.
    A settings file or the environment may serve several commands, so their settings get a warning
    only with `anywhere`. Use that if the user would otherwise misread the result.
    """
    names = [n for s in settings for n in ([s] if isinstance(s, str) else s.__struct_fields__)]
    place_of = given if anywhere else _flag_given
    told = click.get_current_context().meta.setdefault(f"{__name__}.told", set())
    found = dict.fromkeys(place_of(name) for name in names if name not in but)
    places = [place for place in found if place and place not in told]
    told.update(places)
    if len(places) == 1:
        warn(f"{places[0]} has no effect {why}")
    elif places:
        warn(f"{', '.join(places[:-1])} and {places[-1]} have no effect {why}")


def warn_inapplicable(settings: Iterable[Declaration], values: Mapping[str, object]) -> None:
    """Warn of the settings whose declared needs `values` do not meet.

    A need of something that is not in `values` belongs to another command.
    """
    unmet = defaultdict(list)
    for setting in settings:
        whys = (_why_not(n, want, values[n]) for n, want in setting.needs.items() if n in values)
        if why := next(filter(None, whys), None):
            unmet[why, setting.loud].append(setting.field.name)
    for (why, loud), names in unmet.items():
        warn_unused(why, *names, anywhere=loud)


def _why_not(name: str, want: bool | tuple[str, ...], value: object) -> str | None:
    if isinstance(want, tuple):
        return None if value in want else f"with {flag_of(name)} {value}"
    if bool(value) == want:
        return None
    if value or (value is False and _flag_given(name)):
        return f"with {_flag_given(name) or flag_of(name)}"
    return f"without {flag_of(name)}"


def warn(message: str) -> None:
    """Write one line to standard error, in the form of the command's log if it keeps one."""
    if "log_format" in click.get_current_context().params:
        log.warning("%s", message, extra={"unlimited": True})
    else:
        click.echo(f"warning: {message}", err=True)


def _flag_given(name: str) -> str | None:
    context = click.get_current_context()
    if context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
        return None
    option = next(param for param in context.command.params if param.name == name)
    negated = option.secondary_opts and context.params[name] is False
    return max(option.secondary_opts if negated else option.opts, key=len)
