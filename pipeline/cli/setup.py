"""`hrs setup`."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.common.settings import flag_of
from pipeline.errors import HrsError
from pipeline.setup.settings import SYSTEM_FOLDER

if TYPE_CHECKING:
    from pipeline.setup.host import Places
    from pipeline.setup.master import Nginx
    from pipeline.setup.plan import Plan


@click.command()
@click.option(
    "--nginx-conf",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="nginx's main configuration.  [default: the running nginx's]",
)
@click.option(
    "-o",
    "--output",
    default=SYSTEM_FOLDER,
    metavar="DIR",
    show_default=True,
    help="Where our files go. Any other folder gets the log and the state too.",
)
@click.option("--apply", is_flag=True, help="Edit nginx's configuration, test it and reload.")
@click.option("--undo", is_flag=True, help="Take our lines out again, and reload.")
@click.option("--brokers", metavar="HOST:PORT", help="Set up one edge of a fleet, on this Kafka.")
@click.option("--edge", metavar="NAME", help="This edge's name.  [default: the host's]")
@click.option(
    "--removal-port",
    type=click.IntRange(1, 65_535),
    metavar="NUMBER",
    help="nginx's loopback port for removals.  [default: 8079]",
)
@click.option(
    "--cache-zone",
    metavar="A,B,...",
    help="The zones to drive, on every run.  [default: those with video]",
)
def setup(
    nginx_conf: Path | None, output: str, apply: bool, undo: bool, **stated: str | int | None
) -> None:
    """Read nginx's configuration, and write our settings and the lines that nginx needs.

    It shows what it found, and the changes to nginx's files. Only --apply makes them. Run it again
    whenever nginx's caching changes.
    """
    if apply and undo:
        raise HrsError("give --apply or --undo, not both")
    flags = {name: value for name, value in stated.items() if value is not None}
    if undo and flags:
        raise HrsError("--undo takes only --nginx-conf and --output")

    from pipeline.edge.agent.checks import screen
    from pipeline.setup import install
    from pipeline.setup.host import Places
    from pipeline.setup.master import find_nginx
    from pipeline.setup.plan import make_plan
    from pipeline.setup.server import Server
    from pipeline.setup.settings_file import SettingsFile

    os.umask(0o022)  # the service, and nginx's workers, must read what is made here
    places = Places.under(output)
    earlier = SettingsFile(places.settings).earlier.get("nginx_conf")
    nginx = find_nginx(nginx_conf or (Path(earlier) if earlier else None))
    if undo:
        _undo(places, nginx)
        return
    plan = make_plan(Server(nginx), places, flags)
    click.echo(screen(plan.findings))
    click.echo(f"\n{install.diff(install.changes(plan.edited))}")
    if apply:
        _apply(plan, places, nginx)
    elif not plan.is_applied:
        install.write_own_files(plan, places)
        click.echo(f"Wrote {places.settings}, and the lines for nginx beside it.")
        click.echo("nginx's own files are unchanged: run this again with --apply.")
    elif changed := install.changes({places.settings: plan.settings_text, **plan.included}):
        click.echo(f"{install.diff(changed)}\nNothing was written: run this again with --apply.")
    else:
        is_stale = install.changes(plan.edited)
        click.echo("Run this again with --apply." if is_stale else "All is set up already.")


def _apply(plan: "Plan", places: "Places", nginx: "Nginx") -> None:
    from pipeline.setup import install

    if not install.apply(plan, places, nginx):
        click.echo("All is set up already.")
        return
    done = "has reloaded" if nginx.pid else "accepts the changes, but is not running"
    click.echo(f"nginx {done}. The settings are in {places.settings}.")
    in_fleet, config = bool(plan.values.get("brokers")), shlex.quote(str(places.settings))
    service = "hrs-edge" if in_fleet else "hrs"
    if not places.units:
        command = f"hrs {'edge' if in_fleet else 'serve'} --config {config}"
        click.echo(f"Nothing rotates {plan.site.access_log}: add it to logrotate.")
        click.echo(f"Now run, as {plan.account.name}: {command}")
    elif plan.is_applied:
        click.echo(f"Now run: sudo systemctl daemon-reload && sudo systemctl restart {service}")
    else:
        click.echo(f"Now run: sudo systemctl enable --now {service}")
    if in_fleet:
        names = (name for name in ("capacity", "min_uses") if name in plan.values)
        edge = shlex.quote(plan.values["edge"])
        own = (f"{flag_of(f'edge_{name}')} {edge}={plan.values[name]}" for name in names)
        click.echo(f"Give the job: --partial {' '.join(own)}")


def _undo(places: "Places", nginx: "Nginx") -> None:
    from pipeline.setup import install

    if not (files := install.removal(places, nginx)):
        click.echo(f"{nginx.conf} has none of our lines.")
        return
    click.echo(install.diff({path: text for path, text in files.items() if text is not None}))
    install.undo(files, nginx)
    click.echo(
        f"Our lines are gone, and nginx {'has reloaded' if nginx.pid else 'is not running'}."
    )
    click.echo(f"Kept: {places.settings}, the backups beside it, our log, and what was learned.")
