"""`hrs edge`."""

import contextlib
import os
import signal

import click

from pipeline.cli.options import with_settings
from pipeline.edge.settings import EdgeSettings
from pipeline.job.logs import set_up_logs
from pipeline.job.settings import LogSettings
from pipeline.kafka.settings import KafkaSettings


@click.command()
@click.option(
    "--print-config", is_flag=True, help="Prepare --cache-dir, print nginx's configuration, stop."
)
@with_settings(settings=EdgeSettings, kafka=KafkaSettings, logs=LogSettings)
def edge(
    settings: EdgeSettings, kafka: KafkaSettings, logs: LogSettings, print_config: bool
) -> None:
    """Make nginx hold exactly the videos that were decided for an edge.

    Run it once with --print-config, and include the result in nginx's http block.
    """
    from pipeline.edge.files.agent import Agent
    from pipeline.edge.files.site import Site

    set_up_logs(logs)
    site = Site(settings)
    os.umask(0o022)  # nginx's workers, who may be another user, must read what is made here
    site.folders.prepare(settings.edge, settings.nginx_group)
    if print_config:
        click.echo(site.nginx_config())
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        Agent(site).run(kafka)
