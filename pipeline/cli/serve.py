"""`hrs serve`."""

import os

import click
from msgspec.structs import asdict, replace

from operators.settings import CacheSettings, ModelSettings
from pipeline.cli.flag_warnings import given, warn
from pipeline.cli.options import with_settings
from pipeline.common.signals import stop_on_signals
from pipeline.edge.settings import EdgeSettings
from pipeline.errors import HrsError
from pipeline.job.settings import SERVE_STATE, JobSettings, LogSettings, ServeSettings
from pipeline.traces.settings import TraceSettings


@click.command()
@with_settings(
    trace=TraceSettings,
    edge=EdgeSettings,
    job=ServeSettings,
    cache=CacheSettings,
    model=ModelSettings,
    logs=LogSettings,
    hidden=("send_log", "per_host"),
)
def serve(
    trace: TraceSettings,
    edge: EdgeSettings,
    job: ServeSettings,
    cache: CacheSettings,
    model: ModelSettings,
    logs: LogSettings,
) -> None:
    """Run the job and the agent of one server, with no Kafka.

    `hrs setup` writes its settings. It runs until Ctrl-C or SIGTERM, and the same command resumes
    from its last checkpoint. The live page is at 127.0.0.1:9464, or at --metrics-address.
    """
    if place := given("brokers"):
        warn(f"{place} has no effect here, but sends `hrs pin`, `follow` and `explain` to Kafka")
    if edge.store == "files":
        raise HrsError("`hrs serve` needs --store proxy-cache or --store purge")
    stop = stop_on_signals()
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # it keeps less that was freed

    from pipeline.edge.backends import site_of
    from pipeline.job.failures import exit_on_error
    from pipeline.job.run import print_result
    from pipeline.serve import service

    site = site_of(replace(edge, metrics_address=None), trace)
    own = replace(JobSettings(**asdict(job)), state=job.state or SERVE_STATE)
    config = service.ServeConfig(cache=cache, model=model, job=own, trace=trace, logs=logs)
    with exit_on_error():
        print_result(config, service.serve(config, site, stop))
