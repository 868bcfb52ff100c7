"""Fixtures for every test: a real Kafka broker, and topics of the test's own."""

import contextlib
import gc
import os
import tempfile
import uuid
from pathlib import Path

import pytest

from pipeline.job.memory import GC_ALLOCATIONS
from pipeline.kafka.settings import KafkaSettings
from tests.support.kafka_server import KafkaServer, KafkaUnavailableError

# The brokers live for minutes and idle for most of them, so Java's optimising compiler never pays.
os.environ.setdefault("JDK_JAVA_OPTIONS", "-XX:TieredStopAtLevel=1")
# As `hrs` does. The workers inherit the variable, which NumPy reads on import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(GC_ALLOCATIONS)


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Start one broker for all the workers of pytest-xdist, which inherit the variable."""
    if session.config.getoption("numprocesses", None):
        stack = contextlib.ExitStack()
        session.config.add_cleanup(stack.close)
        with contextlib.suppress(KafkaUnavailableError):  # each test that needs it says why
            os.environ["HRS_TEST_BROKERS"] = stack.enter_context(running_broker())


@pytest.fixture(scope="session")
def broker():
    with contextlib.ExitStack() as stack:
        try:
            address = stack.enter_context(running_broker())
        except KafkaUnavailableError as error:
            pytest.skip(f"no HRS_TEST_BROKERS, no Docker engine, and {error}")
        yield address


@contextlib.contextmanager
def running_broker():
    """HOST:PORT of Apache Kafka: HRS_TEST_BROKERS, else a container, else one started here."""
    if address := os.environ.get("HRS_TEST_BROKERS"):
        yield address
    elif docker_runs():
        from testcontainers.kafka import KafkaContainer

        container = KafkaContainer("confluentinc/cp-kafka:7.9.0").with_kraft()
        container.ports = dict.fromkeys(container.ports, ("127.0.0.1", None))  # not every interface
        with container:
            yield container.get_bootstrap_server()
    else:
        with tempfile.TemporaryDirectory() as folder, KafkaServer(Path(folder), heap="1g") as own:
            yield own.address


@pytest.fixture
def kafka(broker):
    """Settings for the shared broker, with a topic prefix that no other test has."""
    return KafkaSettings(brokers=broker, topic_prefix=f"test-{uuid.uuid4().hex[:12]}")


def docker_runs():
    import docker

    try:
        with contextlib.closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_skips_in_ci((yield))


def fail_skips_in_ci(report):
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"In CI a skip is a failure. {report.longrepr[2]}"
    return report
