"""Two kinds of help for a command: `-h` fits one screen, and `--help` has every flag by topic."""

import inspect
from collections import defaultdict

import click

from pipeline.cli.help_texts import GUIDES, SECTIONS
from pipeline.cli.options import Setting

FLAGS_ONLY = "Options (flags only)"
ABOUT_SETTINGS = (
    "Each flag that is not under 'flags only' is a setting: --some-name can also be given as the "
    "variable HRS_SOME_NAME, or as the key some_name of the --config file."
)


class GuidedCommand(click.Command):
    """Wraps a command, and lays out its help as its entry in `GUIDES` says."""

    def __init__(self, plain: click.Command) -> None:
        super().__init__(plain.name, callback=plain.callback, help=plain.help, epilog=plain.epilog)
        short = click.Option(
            ["-h"], is_flag=True, is_eager=True, expose_value=False, callback=self._show_short
        )
        self.params = [*plain.params, short]
        self._options = [param for param in plain.params if isinstance(param, click.Option)]
        self._guide = GUIDES[plain.name or ""]
        for option in self._named("--edge"):
            option.help = self._guide.edge or option.help

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        required = self._write_opening(ctx, formatter)
        sections = defaultdict(list)
        for option in self._options:
            if option not in required:
                sections[_topic_of(option), self._condition_of(option)].append(option)
        topics = list(dict.fromkeys([FLAGS_ONLY, *(t for t, _ in sections if t not in SECTIONS)]))
        topics += SECTIONS
        for topic, condition in sorted(sections, key=lambda s: (topics.index(s[0]), s[1])):
            _write_options(ctx, formatter, topic + condition, sections[topic, condition])
        if any(isinstance(option, Setting) for option in self._options):
            formatter.write_paragraph()
            formatter.write_text(ABOUT_SETTINGS)

    def _show_short(self, ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
        if not wanted or ctx.resilient_parsing:
            return
        formatter = ctx.make_formatter()
        self.format_usage(ctx, formatter)
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(inspect.cleandoc(self.help or "").partition("\n\n")[0])
        required = self._write_opening(ctx, formatter)
        usual = self._named(*self._guide.usual, "--config")
        _write_options(ctx, formatter, "Common options", usual)
        if more := len(self._options) - len(required) - len(usual):
            formatter.write_paragraph()
            formatter.write_text(f"'{ctx.command_path} --help' has {more} more, by topic.")
        click.echo(formatter.getvalue(), nl=False)
        ctx.exit()

    def _write_opening(
        self, ctx: click.Context, formatter: click.HelpFormatter
    ) -> list[click.Option]:
        """Write the examples and the required flags. Return those flags."""
        with formatter.section("Examples" if self._guide.examples[1:] else "Example"):
            for example in self._guide.examples:
                formatter.write(f"  {example}\n")
        required = self._named(*self._guide.required)
        _write_options(ctx, formatter, self._guide.heading, required)
        return required

    def _condition_of(self, option: click.Option) -> str:
        """Return ", with --model paper" for a setting that needs that choice, and so on."""
        needs = option.declared.needs if isinstance(option, Setting) else {}
        for other in self._options:
            if isinstance(choices := needs.get(other.name or ""), tuple):
                return f", with {other.opts[0]} {' or '.join(choices)}"
        return ""

    def _named(self, *flags: str) -> list[click.Option]:
        return [option for flag in flags for option in self._options if flag in option.opts]


def _topic_of(option: click.Option) -> str:
    if not isinstance(option, Setting):
        return FLAGS_ONLY
    named = (t for key in (*option.opts, option.group) for t in SECTIONS if key in SECTIONS[t])
    return next(named, option.group.removesuffix("Settings"))


def _write_options(
    ctx: click.Context, formatter: click.HelpFormatter, title: str, options: list[click.Option]
) -> None:
    rows = [row for option in options if (row := option.get_help_record(ctx))]
    if rows:
        with formatter.section(title):
            formatter.write_dl(rows, col_max=26)
