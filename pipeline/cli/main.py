"""The entry point. A subcommand's module is imported only when it runs, so `--help` is quick."""

import difflib
import gc
import importlib
import logging
import os
import sys

import click

from pipeline.cli.help_texts import GUIDES
from pipeline.errors import HrsError

COMMANDS = {name: guide.summary for name, guide in GUIDES.items()}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        from pipeline.cli.help import GuidedCommand

        return GuidedCommand(getattr(importlib.import_module(f"pipeline.cli.{cmd_name}"), cmd_name))

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            for nearest in difflib.get_close_matches(args[0].lower(), COMMANDS, 1):
                ctx.fail(f"No such command {args[0]!r}. Did you mean {nearest!r}?")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except HrsError as error:
            raise click.ClickException(str(error)) from None
        except PermissionError as error:
            if not error.filename:
                raise
            raise click.ClickException(f"cannot use {error.filename}: {error.strerror}") from None


@click.group(
    cls=LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="'hrs COMMAND -h' shows examples and the common flags; --help shows them all.",
)
@click.version_option(package_name="hrs-cache")
def hrs() -> None:
    """Decide which videos an edge cache should hold.

    \b
    Start with your own log:
      hrs compare access.log --partial
    """


def main() -> None:
    if not (3, 11) <= sys.version_info[:2] <= (3, 12):
        sys.exit("hrs needs Python 3.11 or 3.12: Bytewax 0.21.1 has no wheels for other versions.")
    # The fits multiply small matrices, on which BLAS threads only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and compiling make many objects and little garbage.
    gc.set_threshold(20_000)
    if sys.stderr.isatty():  # say when a command waits for the compiler
        logging.getLogger("operators").addHandler(logging.StreamHandler())
        logging.getLogger("operators").setLevel(logging.INFO)
    try:
        hrs(prog_name="hrs")
    finally:
        gc.freeze()  # spares the exit a last collection


if __name__ == "__main__":
    main()
