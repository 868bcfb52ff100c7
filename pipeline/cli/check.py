"""`hrs check`."""

import sys
from pathlib import Path

import click
from msgspec.structs import replace

from pipeline.cli.decisions import decision_source
from pipeline.cli.options import with_settings
from pipeline.edge.settings import EdgeSettings
from pipeline.errors import HrsError
from pipeline.job.settings import SERVE_STATE, StateSettings
from pipeline.kafka.settings import KafkaSettings
from pipeline.setup.settings import SetupSettings
from pipeline.traces.settings import TraceSettings


@click.command()
@with_settings(
    trace=TraceSettings,
    edge=EdgeSettings,
    kafka=KafkaSettings,
    local=StateSettings,
    setup=SetupSettings,
    hidden=("send_log", "dry_run", "per_host"),
)
def check(
    trace: TraceSettings,
    edge: EdgeSettings,
    kafka: KafkaSettings,
    local: StateSettings,
    setup: SetupSettings,
) -> None:
    """Check an edge once, and say what to fix. The exit status is 1 if there is anything.

    It changes nothing, and may run beside the agent. Run it as root, or as nginx's workers.
    """
    from pipeline.edge.agent import checks
    from pipeline.edge.agent.backend import Check
    from pipeline.edge.backends import site_of
    from pipeline.edge.backends.nginx.site import NginxSite

    if edge.store == "files":
        raise HrsError("`hrs check` needs --store proxy-cache or --store purge")
    site = site_of(replace(edge, dry_run=True), trace)
    found: list[Check] = []
    if setup.nginx_conf and isinstance(site, NginxSite):
        from pipeline.setup.master import find_nginx
        from pipeline.setup.server import Server

        try:
            found += Server(find_nginx(Path(setup.nginx_conf))).check(site)
        except HrsError as error:
            found.append(Check("FIX", "config", str(error)))
    found += checks.once(
        site, decision_source(kafka, replace(local, state=local.state or SERVE_STATE))
    )
    click.echo(checks.screen(found))
    sys.exit(any(one.result == "FIX" for one in found))
