"""`hrs edge`."""

import contextlib
import os
import signal
import threading

import click
from msgspec.structs import replace

from pipeline.cli.flag_warnings import warn_unused
from pipeline.cli.options import with_settings
from pipeline.common.settings import missing
from pipeline.edge.settings import EdgeSettings
from pipeline.errors import HrsError
from pipeline.job.settings import LogSettings
from pipeline.kafka.settings import KafkaSettings, TopicSettings
from pipeline.traces.settings import TraceSettings
from pipeline.urls.settings import NamingSettings


@click.command()
@click.option("--print-config", is_flag=True, help="Print a whole server for nginx, and stop.")
@click.option(
    "--print-additions", is_flag=True, help="Print the lines to add to your own server, and stop."
)
@click.option("--from-end", is_flag=True, help="At the first start, send none of the log's past.")
@with_settings(
    trace=TraceSettings,
    settings=EdgeSettings,
    kafka=KafkaSettings,
    topics=TopicSettings,
    logs=LogSettings,
    hidden=("per_host",),  # only there to be refused
)
def edge(
    settings: EdgeSettings,
    trace: TraceSettings,
    kafka: KafkaSettings,
    topics: TopicSettings,
    logs: LogSettings,
    print_config: bool,
    print_additions: bool,
    from_end: bool,
) -> None:
    """Make a cache hold the videos that were decided for an edge.

    With --store proxy-cache, nginx caches as it always did, and this agent removes what the job
    does not want. First put what --print-config or --print-additions prints in nginx's http block.
    """
    if print_config and print_additions:
        raise HrsError("give --print-config or --print-additions: the first includes the second")
    if print_additions and settings.store != "proxy-cache":
        raise HrsError("--print-additions needs --store proxy-cache")
    if print_config and settings.store == "purge":
        raise HrsError("--store purge has no configuration to print: docs/stores.md has the VCL")
    if trace.partial and settings.store == "files":
        raise HrsError("--partial needs --store proxy-cache or --store purge")
    if trace.part_query and settings.ignore_query and settings.store == "files":
        raise HrsError(
            "--store files keeps one copy of each path, so with --ignore-query it would serve one "
            "rendition for all values of --part-query. Drop --ignore-query"
        )
    if settings.store == "files" or not settings.send_log:
        naming = NamingSettings.__struct_fields__
        why = "with --store files" if settings.store == "files" else "without --send-log"
        warn_unused(why, TraceSettings, TopicSettings, "from_end", but=naming)
    if settings.store == "files":
        _run_files(settings, kafka, print_config)
        return

    from pipeline.edge.backends import site_of

    site = site_of(settings, trace)
    if print_config or print_additions:
        from pipeline.edge.backends.nginx import config

        assert isinstance(site, config.NginxSite)
        click.echo(config.whole_server(site) if print_config else config.additions(site))
        return
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # it keeps less that was freed

    from pipeline.edge.agent import agent
    from pipeline.edge.agent.agent_dir import LOG_POSITION
    from pipeline.edge.decisions import KafkaDecisions
    from pipeline.edge.purging.topics import KafkaInbox
    from pipeline.tailing.kafka_sink import KafkaSink

    patient = replace(kafka, kafka={"message.timeout.ms": "0", **kafka.kafka})  # in an outage
    sink = KafkaSink(patient, trace.parts, site.agent_dir / LOG_POSITION, topics.partitions)

    def on_signal(number: int, _: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)
    source, purges = KafkaDecisions(kafka), KafkaInbox(patient, settings.edge, site.agent_dir)
    agent.run(site, source, sink if settings.send_log else None, stop, from_end, purges=purges)


def _run_files(settings: EdgeSettings, kafka: KafkaSettings, print_config: bool) -> None:
    from pipeline.edge.backends.files.agent import FilesAgent
    from pipeline.edge.backends.files.site import FilesSite

    if not settings.video_paths:
        raise missing("video_paths")
    if settings.dry_run:  # a warning would come too late
        raise HrsError("--dry-run needs --store proxy-cache or --store purge")
    site = FilesSite(settings)
    os.umask(0o022)  # nginx's workers, who may be another user, must read what is made here
    site.folders.prepare(settings.edge, settings.nginx_group)
    if print_config:
        click.echo(site.nginx_config())
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        FilesAgent(site).run(kafka)
